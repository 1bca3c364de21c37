//! Custom schedulers and wear levellers, which the `own.*` settings select by name.

use std::sync::mpsc::{self, Sender};

use pcmdimm_controller::{BankQueue, Kind, Leveller, Scheduler, Waiting, Work};
use pcmdimm_device::{Request, Time, add_leveller, add_scheduler};

use crate::{
    TempImage, assert_open_fails, open_device, parse_options, persist_bytes, read_bytes, set_all,
};

/// Serves the highest address first, and reports each queue that it chooses from.
struct HighestFirst {
    queues: Sender<Vec<Waiting>>,
}

impl Scheduler for HighestFirst {
    fn choose(&mut self, queue: &BankQueue) -> usize {
        self.queues.send(queue.waiting.to_vec()).unwrap();
        (0..queue.waiting.len())
            .max_by_key(|&index| queue.waiting[index].address)
            .unwrap()
    }
}

/// Swaps each written block with the next one.
pub(crate) struct AlwaysSwap;

impl Leveller for AlwaysSwap {
    fn wrote(&mut self, block: u64, _: u64, _: u64) -> Option<u64> {
        Some(block + 1)
    }
}

#[test]
fn scheduler_sees_addresses_and_ages_and_decides_the_order() {
    let (sender, queues) = mpsc::channel();
    add_scheduler("highest", move |_| HighestFirst {
        queues: sender.clone(),
    });
    let options = parse_options("pcm-buffered media.banks=1 own.scheduler=highest");
    let mut device = open_device(&options);
    for (ns, kind, address) in [
        (0, Kind::Read, 0),
        (10, Kind::Read, 0x1040),
        (20, Kind::Write, 0x2000),
    ] {
        let request = Request::without_data(kind, address, 64).with_tag(address);
        device.submit(Time::from_ns(ns), request).unwrap();
    }
    device.run_until_idle();
    let completions = std::iter::from_fn(|| device.take_completion());
    let tags: Vec<_> = completions.map(|completion| completion.tag).collect();
    assert_eq!(tags, [0, 0x2000, 0x1040]);
    // The bank is free again after the first read's 55 ns and its burst of 10 ns.
    let second_queue = queues.try_iter().nth(1).unwrap();
    let accesses: Vec<_> = second_queue
        .iter()
        .map(|access| (access.work, access.address.0, access.age.as_ns_f64()))
        .collect();
    assert_eq!(
        accesses,
        [(Work::Read, 0x1040, 55.0), (Work::Write, 0x2000, 45.0)]
    );
}

#[test]
fn image_written_with_a_custom_leveler_opens_without_it() {
    add_leveller("always", |_| AlwaysSwap);
    let image = TempImage::new();
    let options = set_all(image.options(), "near.mode=bypass own.leveller=always");
    let mut device = open_device(&options);
    persist_bytes(&mut device, 0, b"moved");
    assert_eq!(device.statistics().model().wear.moves, 1);
    drop(device);

    let mut device = open_device(&image.options());
    assert_eq!(device.settings().own.leveller, "");
    assert_eq!(read_bytes(&mut device, 0, 5), b"moved");
}

#[test]
fn unknown_policy_name_is_rejected_with_the_registered_names() {
    add_leveller("always", |_| AlwaysSwap);
    let options = parse_options("hybrid own.leveller=alwys");
    assert_open_fails(&options, &["always, none"]);
}
