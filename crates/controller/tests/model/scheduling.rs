//! The order in which banks serve accesses, and what that does to energy and wear.

use pcmdimm_controller::{
    Candidates, Controller, PartialWrites, Request, Scheduler, SchedulerPolicy, Time,
};

use crate::support::{
    collect_tags, create_module, execute_concurrently, measure_idle_latency_ns, read_bytes,
};

/// Rows this far apart share a bank.
const STRIDE: u64 = 4 * 512;

/// Keeps the bank busy with request 0, while a write miss, a read miss and a write hit queue up.
/// Returns the four tags in order of completion.
fn measure_service_order(module: &mut Controller) -> Vec<u64> {
    read_bytes(module, 0, 64);
    let requests = [
        Request::read(STRIDE, 64),
        Request::write(2 * STRIDE, &[1; 64]),
        Request::read(3 * STRIDE, 64),
        Request::write(0, &[1; 64]),
    ];
    collect_tags(&execute_concurrently(module, &requests))
}

#[test]
fn each_policy_has_its_own_order() {
    for (policy, expected) in [
        (SchedulerPolicy::Fcfs, [0, 1, 2, 3]),
        (SchedulerPolicy::FrFcfs, [0, 3, 1, 2]),
        (SchedulerPolicy::ReadsFirst, [0, 2, 3, 1]),
    ] {
        assert_eq!(
            measure_service_order(&mut create_module(|config| config.scheduler.policy = policy)),
            expected,
            "{policy:?}"
        );
    }
}

/// A scheduler that calls a function.
struct FnScheduler(fn(Candidates) -> u32);

impl Scheduler for FnScheduler {
    fn pick(&mut self, candidates: Candidates) -> u32 {
        self.0(candidates)
    }
}

#[test]
fn a_custom_scheduler_is_followed_unless_its_choice_is_invalid() {
    let order_with = |pick| {
        let mut module = create_module(|_| {});
        module.set_scheduler(FnScheduler(pick));
        measure_service_order(&mut module)
    };
    assert_eq!(
        order_with(|candidates| candidates.ready.ilog2()),
        [0, 3, 2, 1]
    );
    assert_eq!(order_with(|_| u32::MAX), [0, 1, 2, 3]);
}

#[test]
fn a_miss_is_bypassed_at_most_max_bypasses_times() {
    let mut module = create_module(|config| config.scheduler.max_bypasses = 5);
    let mut requests = vec![Request::read(0, 64); 40];
    requests[1] = Request::read(STRIDE, 64);
    assert_eq!(
        collect_tags(&execute_concurrently(&mut module, &requests))[6],
        1
    );
}

#[test]
fn writes_to_a_buffered_row_coalesce_and_only_their_part_is_programmed() {
    for (partial, bytes, lines) in [
        (PartialWrites::None, 512, 8),
        (PartialWrites::Line, 128, 2),
        (PartialWrites::Word, 12, 2),
    ] {
        let mut module = create_module(|config| config.media.partial_writes = partial);
        execute_concurrently(
            &mut module,
            &[
                Request::write(0, &[1; 4]),
                Request::write(2, &[2; 4]),
                Request::write(256, &[3; 4]),
            ],
        );
        module.shut_down();
        let statistics = module.statistics();
        assert_eq!(
            (
                statistics.media.array_writes,
                statistics.media.coalesced_writes
            ),
            (1, 2)
        );
        assert_eq!(
            (
                statistics.media.bytes_written,
                statistics.wear.lines_written
            ),
            (bytes, lines),
            "{partial:?}"
        );
    }
}

fn write_line_repeatedly(module: &mut Controller, address: u64, write_count: u32) {
    for _ in 0..write_count {
        module
            .execute(Request::persistent_write(address, &[1; 64]))
            .unwrap();
    }
}

#[test]
fn wear_accumulates_across_controllers_and_resets() {
    let mut first = create_module(|_| {});
    write_line_repeatedly(&mut first, 640, 5);
    first.shut_down();
    let mut second = Controller::new(first.config().clone(), first.into_storage()).unwrap();
    write_line_repeatedly(&mut second, 640, 1);
    second.reset_statistics();
    let wear = second.statistics().wear;
    assert_eq!(wear.max_writes, 6);
    assert_eq!(wear.most_worn[0].address, 640);
}

#[test]
fn a_reset_clears_the_request_and_media_counters() {
    let mut module = create_module(|_| {});
    write_line_repeatedly(&mut module, 640, 1);
    module.reset_statistics();
    let statistics = module.statistics();
    assert_eq!(statistics.requests.write.count, 0);
    assert_eq!(statistics.media.bytes_written, 0);
}

#[test]
fn prefetching_buffers_the_next_row_of_a_stream() {
    let measure_fourth_row = |prefetch| {
        let mut module = create_module(|config| config.media.prefetch = prefetch);
        (0..24).for_each(|line| drop(read_bytes(&mut module, line * 64, 64)));
        measure_idle_latency_ns(&mut module, Request::read(24 * 64, 64))
    };
    assert_eq!(
        (measure_fourth_row(false), measure_fourth_row(true)),
        (77.5, 22.5)
    );
}

#[test]
fn fetching_an_indirection_entry_delays_the_first_read_of_its_block() {
    let mut module = create_module(|config| {
        config.translation.entries = 2;
        config.translation.miss_latency = Time::from_ns(70);
    });
    let latencies = [0, 512, 8192, 1024]
        .map(|address| measure_idle_latency_ns(&mut module, Request::read(address, 64)));
    assert_eq!(latencies, [147.5, 77.5, 147.5, 147.5]);
}
