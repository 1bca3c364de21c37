//! Random requests, mode changes, link errors and power cycles through random configurations,
//! against a flat reference memory.

use std::collections::HashMap;

use fastrand::Rng;
use pcmdimm_controller::{
    Controller, Kind, MemoryStorage, Region, Request, RequestId, Status, SubmitError, Time,
};
use pcmdimm_units::PAGE_SIZE;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::random_settings::{MODES, choose_one, random_config, random_page_range};
use crate::timing_checker;

/// Submits random requests to a module, and checks it against a flat reference memory.
struct Harness {
    module: Controller,
    rng: Rng,
    reference: Vec<u8>,
    /// By tag: the ID, and the bytes that a read must return.
    in_flight: HashMap<u64, (RequestId, Vec<u8>)>,
    submitted: u64,
    latest_completion: Time,
}

impl Harness {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut module = Controller::new(random_config(&mut rng), MemoryStorage::new()).unwrap();
        module.take_log();
        let reference = vec![0; module.region_range(Region::Scratchpad).end as usize];
        Self {
            module,
            rng,
            reference,
            in_flight: HashMap::new(),
            submitted: 0,
            latest_completion: Time::ZERO,
        }
    }

    fn check_completions(&mut self) {
        while let Some(completion) = self.module.take_completion() {
            let (id, expected) = self
                .in_flight
                .remove(&completion.tag)
                .expect("a request completes once");
            assert_eq!((completion.id, completion.status), (id, Status::Ok));
            assert!(
                completion.data == expected,
                "request {} read the wrong bytes",
                completion.tag
            );
            assert!(completion.completed >= completion.accepted.max(self.latest_completion));
            assert!(completion.completed <= self.module.now());
            self.latest_completion = completion.completed;
        }
    }

    /// Submits `request` as soon as there is a credit, and applies it to the reference memory.
    fn submit(&mut self, request: Request) {
        let request = request.with_tag(self.submitted).privileged();
        let mut now = self.module.now();
        let id = loop {
            match self.module.submit(now, request) {
                Err(SubmitError::Busy) => {
                    now = self.module.next_event_time().unwrap_or(now);
                    let waiting = self.in_flight.len();
                    self.check_completions();
                    assert!(
                        self.module.next_event_time().is_some() || self.in_flight.len() < waiting,
                        "deadlock: no event is pending and no request completed"
                    );
                }
                other => break other.unwrap(),
            }
        };
        assert!(
            self.in_flight.values().all(|(other, _)| *other != id),
            "an ID is used twice at once"
        );
        let bytes = &mut self.reference[request.address() as usize..][..request.size() as usize];
        match request.kind() {
            Kind::Discard => bytes.fill(0),
            _ if !request.data().is_empty() => bytes.copy_from_slice(request.data()),
            _ => {}
        }
        let expected = if request.kind() == Kind::Read {
            bytes.to_vec()
        } else {
            Vec::new()
        };
        self.in_flight.insert(self.submitted, (id, expected));
        self.submitted += 1;
        self.check_credits();
    }

    /// Checks that each open transaction holds exactly one ID and one credit.
    fn check_credits(&self) {
        let link = &self.module.config().link;
        let mut held = 0;
        for free in self.module.credits() {
            let classes = [
                (link.read_credits, Kind::Read),
                (link.write_credits, Kind::Write),
                (link.persistent_credits, Kind::Flush),
            ];
            assert_eq!(
                classes
                    .iter()
                    .map(|&(all, kind)| all - free.free_credits(kind))
                    .sum::<u32>(),
                link.ids - free.free_ids()
            );
            held += (link.ids - free.free_ids()) as usize;
        }
        assert!(held >= self.in_flight.len());
    }

    /// Returns the address and length of a random range within one region.
    fn choose_range(&mut self) -> (u64, u64) {
        let regions = [
            Region::Far,
            Region::Far,
            Region::Far,
            Region::Far,
            Region::Block,
            Region::Bios,
            Region::Scratchpad,
        ];
        let region = self
            .module
            .region_range(choose_one(&mut self.rng, &regions));
        let region = if region.is_empty() {
            0..PAGE_SIZE
        } else {
            region
        };
        let alignment = choose_one(&mut self.rng, &[1, 64, 64, 1024, PAGE_SIZE]);
        let address = self.rng.u64(region.clone()) / alignment * alignment;
        let max_len = choose_one(&mut self.rng, &[8, 200, 200, 6000]);
        let len = self
            .rng
            .u64(1..=max_len)
            .next_multiple_of(alignment.min(64));
        (address, len.min(region.end - address))
    }

    fn run_random_step(&mut self) {
        let (address, len) = self.choose_range();
        let mut data = vec![0; len as usize];
        self.rng.fill(&mut data);
        match self.rng.u8(..100) {
            0..25 => self.submit(Request::read(address, len)),
            25..35 => self.submit(Request::read(address, len).speculative()),
            35..60 => self.submit(Request::write(address, &data)),
            60..70 => self.submit(Request::persistent_write(address, &data)),
            70..72 => self.submit(Request::without_data(Kind::Write, address, len)),
            72..76 => self.submit(Request::flush_range(address, len)),
            76..77 => self.submit(Request::flush()),
            77..81 => self.submit(Request::fence()),
            81..84 => self.submit(Request::discard(address, len)),
            84..87 => {
                let pages =
                    random_page_range(&mut self.rng, self.module.config().capacity().bytes());
                self.module
                    .set_mode(pages, choose_one(&mut self.rng, &MODES))
                    .unwrap();
            }
            87..89 => self.module.inject_link_error(),
            89..91 => {
                self.module.write_untimed(address, &data).unwrap();
                self.reference[address as usize..][..data.len()].copy_from_slice(&data);
            }
            91..93 => {
                self.module.read_untimed(address, &mut data).unwrap();
                assert!(
                    data == self.reference[address as usize..][..data.len()],
                    "read_untimed returned the wrong bytes"
                );
            }
            _ => {
                self.module
                    .advance(self.module.now() + Time::from_ns(self.rng.u64(..2000)));
                self.check_completions();
            }
        }
    }

    /// Keeps the queues full of reads of one line until everything older has completed.
    fn check_no_starvation(&mut self) {
        let older = self.submitted;
        while self.in_flight.keys().any(|&tag| tag < older) {
            assert!(self.submitted - older < 100_000, "a request starves");
            self.submit(Request::read(11 * PAGE_SIZE, 64));
        }
    }

    fn check_all_complete(&mut self) {
        self.module.run_until_idle();
        self.check_completions();
        assert!(self.in_flight.is_empty(), "requests never completed");
        assert!(
            self.module
                .credits()
                .iter()
                .all(|free| free.free_ids() == self.module.config().link.ids)
        );
        self.check_credits();
    }

    fn assert_matches_reference(&self, module: &mut Controller, regions: &[Region]) {
        for range in regions
            .iter()
            .map(|&region| self.module.region_range(region))
            .filter(|range| !range.is_empty())
        {
            let read = module
                .execute(Request::read(range.start, range.end - range.start).privileged())
                .unwrap();
            assert!(
                read.data == self.reference[range.start as usize..range.end as usize],
                "{range:?} differs"
            );
        }
    }

    /// Opens another controller on a copy of the storage.
    fn reopen_module(&self) -> Controller {
        Controller::new(self.module.config().clone(), self.module.storage().clone()).unwrap()
    }
}

const DURABLE_REGIONS: [Region; 3] = [Region::Far, Region::Block, Region::Bios];

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn every_configuration_behaves_as_flat_memory_within_the_timing_rules(seed: u64) {
        let mut harness = Harness::new(seed);
        (0..250).for_each(|_| harness.run_random_step());
        harness.check_no_starvation();
        harness.check_all_complete();

        let requests = harness.module.statistics().requests;
        let counted = [requests.read, requests.write, requests.flush, requests.fence, requests.discard];
        prop_assert_eq!(counted.iter().map(|kind| kind.count).sum::<u64>(), harness.submitted);
        let commands = timing_checker::extract_commands(&harness.module.take_log());
        prop_assert_eq!(timing_checker::check_timing(harness.module.config(), &commands), Ok(()));

        harness.module.write_checkpoint();
        harness.assert_matches_reference(&mut harness.reopen_module(), &[Region::Far, Region::Block, Region::Scratchpad]);
        if seed % 2 == 0 {
            harness.module.shut_down();
        } else {
            harness.module.execute(Request::flush()).unwrap();
            harness.module.power_cut();
        }
        harness.assert_matches_reference(&mut harness.reopen_module(), &DURABLE_REGIONS);
    }
}

#[test]
fn the_same_seed_gives_the_same_statistics() {
    let run = |seed| {
        let mut harness = Harness::new(seed);
        (0..300).for_each(|_| harness.run_random_step());
        harness.module.statistics()
    };
    assert!((0..5).all(|seed| run(seed) == run(seed)));
    assert_ne!(run(0), run(1));
}
