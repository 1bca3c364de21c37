//! Which writes a power cut retains, loses and tears.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use pcmdimm_controller::{
    Controller, Energy, MemoryStorage, PersistenceDomain, Request, Size, Status, SubmitError, Time,
};

use crate::random_settings::{choose_one, for_each_seed, random_full_config};
use crate::support::{create_cached_module, create_module, read_bytes};

const LINE_COUNT: usize = (96 << 10) / 64;

/// Submits writes that fill their lines with their sequence number, and tracks which are durable.
struct DurabilityTracker {
    module: Controller,
    /// By line: the numbers written to it, and the latest that is known to be durable.
    history: Vec<Vec<u64>>,
    durable: Vec<u64>,
    /// By tag: the lines and numbers that its completion makes durable.
    pending_durable: HashMap<u64, Vec<(usize, u64)>>,
}

impl DurabilityTracker {
    fn take_completions(&mut self) {
        while let Some(completion) = self.module.take_completion() {
            for (line, number) in self
                .pending_durable
                .remove(&completion.tag)
                .unwrap_or_default()
            {
                self.durable[line] = self.durable[line].max(number);
            }
        }
    }

    /// Submits `request`, whose completion makes the latest writes to `durable_lines` durable.
    fn submit(&mut self, request: Request, tag: u64, durable_lines: Range<usize>) {
        let latest = |line: usize| (line, *self.history[line].last().unwrap());
        self.pending_durable
            .insert(tag, durable_lines.map(latest).collect());
        while self.module.submit(self.module.now(), request.with_tag(tag)) == Err(SubmitError::Busy)
        {
            self.module.wait();
            self.take_completions();
        }
    }
}

#[test]
fn after_a_cut_at_any_moment_each_line_holds_its_last_durable_value_or_a_later_one() {
    let lost = AtomicU64::new(0);
    let early_survivors = AtomicU64::new(0);
    for_each_seed(600, |rng| {
        let mut config = random_full_config(rng);
        // A block of half a line is evicted, and so lost, alone.
        config.near.block_size = config.near.block_size.max(Size::new(64));
        let Ok(module) = Controller::new(config, MemoryStorage::new()) else {
            return;
        };
        let history = vec![vec![0]; LINE_COUNT];
        let durable = vec![0; LINE_COUNT];
        let mut tracker = DurabilityTracker {
            module,
            history,
            durable,
            pending_durable: HashMap::new(),
        };
        for number in 1..=rng.u64(1..400) {
            let line_limit = choose_one(rng, &[12, 200, LINE_COUNT]);
            let first = rng.usize(..line_limit);
            let lines = first..(first + choose_one(rng, &[1, 1, 1, 3, 70])).min(LINE_COUNT);
            let address = first as u64 * 64;
            let len = lines.len() as u64 * 64;
            let data = number.to_le_bytes().repeat(lines.len() * 8);
            let choice = rng.u8(..20);
            if choice < 10 {
                tracker.history[lines.clone()]
                    .iter_mut()
                    .for_each(|numbers| numbers.push(number));
            }
            match choice {
                0..7 => tracker.submit(Request::write(address, &data), number, 0..0),
                7..10 => tracker.submit(Request::persistent_write(address, &data), number, lines),
                10..12 => tracker.submit(Request::flush_range(address, len), number, lines),
                12 if rng.u8(..8) == 0 => tracker.submit(Request::flush(), number, 0..LINE_COUNT),
                12..14 => tracker.submit(Request::fence(), number, 0..0),
                14..17 => tracker.submit(Request::read(address, len), number, 0..0),
                _ => tracker
                    .module
                    .advance(tracker.module.now() + Time::from_ns(rng.u64(..1500))),
            }
        }
        tracker
            .module
            .advance(tracker.module.now() + Time::from_ns(rng.u64(..600)));
        tracker.module.power_cut();
        tracker.take_completions();
        let contents = read_bytes(&mut tracker.module, 0, LINE_COUNT as u64 * 64);
        for (line, bytes) in contents.chunks(64).enumerate() {
            let number = u64::from_le_bytes(bytes.as_chunks().0[0]);
            let history = &tracker.history[line];
            let durable = tracker.durable[line];
            assert!(
                bytes == number.to_le_bytes().repeat(8),
                "line {line} is torn"
            );
            assert!(
                history.contains(&number) && number >= durable,
                "line {line}: {number} of {history:?}, {durable} durable"
            );
            lost.fetch_add((Some(&number) != history.last()).into(), Ordering::Relaxed);
            early_survivors.fetch_add((number > durable).into(), Ordering::Relaxed);
        }
    });
    // Keeping everything, or only the durable writes, would pass the checks above.
    assert!(lost.into_inner() > 1000 && early_survivors.into_inner() > 1000);
}

#[test]
fn a_write_is_lost_until_it_reaches_the_edge_of_its_domain() {
    use PersistenceDomain::{Array, Buffer, Queue};
    // It arrives at 20 ns, is in a buffer by 95 ns, and is programmed from 110 to 260 ns.
    for (domain, lost_at, kept_at) in [(Queue, 19, 20), (Buffer, 74, 95), (Array, 110, 260)] {
        let read_after_cut_at = |ns| {
            let mut module = create_module(|config| {
                config.persistence.domain = domain;
                config.link.latency = Time::from_ns(20);
            });
            module
                .submit(Time::ZERO, Request::persistent_write(0, &[1; 64]))
                .unwrap();
            module.advance(Time::from_ns(ns));
            module.power_cut();
            read_bytes(&mut module, 0, 1)[0]
        };
        assert_eq!(
            [lost_at, kept_at].map(read_after_cut_at),
            [0, 1],
            "{domain:?}"
        );
    }
}

#[test]
fn a_row_that_is_being_programmed_is_torn_between_its_lines() {
    let count_surviving_lines = |ns| {
        let mut module = create_module(|config| config.media.write_latency = Time::from_us(1));
        module
            .submit(Time::ZERO, Request::persistent_write(0, &[1; 512]))
            .unwrap();
        module.advance(Time::from_ns(ns));
        module.power_cut();
        let lost = module.backup_status().last_restore.unwrap().lost_bytes;
        let kept = read_bytes(&mut module, 0, 512)
            .iter()
            .filter(|&&byte| byte == 1)
            .count() as u64;
        assert_eq!((kept + lost, kept % 64), (512, 0));
        kept / 64
    };
    let counts: BTreeSet<_> = (0..=24)
        .map(|step| count_surviving_lines(50 * step))
        .collect();
    assert!(
        counts.len() > 5 && counts.contains(&0) && counts.contains(&8),
        "{counts:?}"
    );
}

#[test]
fn backup_energy_does_not_save_a_write_that_is_still_on_the_link() {
    let mut module = create_cached_module(|config| {
        config.backup.energy = Energy::from_joules(1.0);
        config.link.latency = Time::from_ns(20);
    });
    module.write_untimed(64, &[5; 64]).unwrap();
    module.execute(Request::write(0, &[1; 64])).unwrap();
    module
        .submit(module.now(), Request::write(0, &[2; 128]))
        .unwrap();
    module.power_cut();
    assert_eq!(read_bytes(&mut module, 63, 2), [1, 5]);
    let restore = module.backup_status().last_restore.unwrap();
    assert_eq!((restore.lost_bytes, restore.undelivered_bytes), (0, 128));
}

#[test]
fn a_lost_write_leaves_a_poisoned_line_poisoned() {
    let mut module = create_module(|_| {});
    module.inject_error(0, 9).unwrap();
    assert_eq!(module.poisoned_lines(), [0]);
    module.execute(Request::write(0, &[1; 64])).unwrap();
    module.power_cut();
    assert_eq!(
        module.execute(Request::read(0, 1)).unwrap().status,
        Status::Poisoned { address: 0 }
    );
}

#[test]
fn an_interrupted_timed_restore_restarts_from_the_same_image() {
    let mut module = create_module(|config| {
        config.backup.volatile_media = true;
        config.backup.timed_restore = true;
        config.backup.energy = Energy::from_joules(45.0);
    });
    module
        .execute(Request::persistent_write(0, &[1; 64]))
        .unwrap();
    module.power_cut();
    // 2 MiB at 600 MB/s.
    let restore = module.backup_status().restore_ns;
    assert!((3.49e6..3.7e6).contains(&restore), "{restore}");

    module
        .submit(module.now(), Request::persistent_write(0, &[2; 64]))
        .unwrap();
    module.advance(module.now() + Time::from_us(1000));
    module.power_cut();
    let status = module.backup_status();
    assert_eq!(
        (status.restores_cut_short, status.last_save.unwrap().number),
        (1, 1)
    );
    let first = module.execute(Request::read(0, 1)).unwrap();
    assert!((restore..restore + 100.0).contains(&first.latency().as_ns_f64()));
    assert_eq!(first.data, [1]);
}
