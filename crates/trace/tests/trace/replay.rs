//! The driver issues requests when the trace says, at addresses that the module has.

use std::ops::ControlFlow;

use pcmdimm_controller::{Kind, Request};
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_trace::{IteratorSource, Replay, TraceRecord, WorkloadGenerator};
use pcmdimm_units::Time;

use crate::spy::{AcceptedRequest, SpyTarget, make_small_spy, replay_on_small_spy};
use crate::support::open_reader;

fn make_trace_replay(text: &str) -> Replay {
    Replay::new(open_reader(text).unwrap())
}

fn make_workload_replay(text: &str) -> Replay {
    Replay::new(WorkloadGenerator::new(&text.parse().unwrap(), 1))
}

fn get_replay_error(replay: Replay) -> String {
    replay.run(&mut make_small_spy()).unwrap_err().to_string()
}

#[test]
fn request_is_issued_at_its_time_or_at_once() {
    let (spy, _) = replay_on_small_spy(make_trace_replay(
        "@1us R 0\nR 64\n+2us R 128\n@5ns R 192\n@1y R 0\n",
    ));
    let times: Vec<_> = spy
        .completions
        .iter()
        .map(|completion| completion.accepted.to_string())
        .collect();
    assert_eq!(times, ["1us", "1us", "3us", "3us", "1y"]);
}

#[test]
fn only_dependent_read_blocks_next_request() {
    let (spy, _) = replay_on_small_spy(make_trace_replay("D 0\nR 64\nR 128\n"));
    let completions = spy.completions;
    assert!(completions[0].completed > Time::ZERO);
    assert_eq!(
        [completions[1].accepted, completions[2].accepted],
        [completions[0].completed; 2]
    );
}

#[test]
fn max_outstanding_is_reached_and_not_exceeded() {
    let mut settings = TraceSettings::default();
    settings.max_outstanding = 3;
    let (spy, _) =
        replay_on_small_spy(make_workload_replay("random,count=200").settings(&settings));
    let completions = spy.completions;
    let in_flight = |at| {
        completions
            .iter()
            .filter(|completion| completion.accepted <= at && at < completion.completed)
            .count()
    };
    assert_eq!(
        completions
            .iter()
            .map(|completion| in_flight(completion.accepted))
            .max(),
        Some(3)
    );
}

#[test]
fn read_after_many_writes_to_its_line_completes() {
    let (spy, outcome) =
        replay_on_small_spy(make_trace_replay(&("W 0\n".repeat(5000) + "R 0\nF\nS\n")));
    assert_eq!(outcome.requests, 5003);
    assert!(
        spy.completions
            .iter()
            .map(|completion| completion.tag)
            .eq(1..=5003)
    );
}

#[test]
fn warm_up_completes_before_the_statistics_start() {
    let (spy, outcome) =
        replay_on_small_spy(make_workload_replay("random,count=5000").warmup(4500));
    assert_eq!((spy.resets, outcome.warmup), (vec![(4500, 4500)], 4500));
    assert!(
        get_replay_error(make_workload_replay("random,count=10").warmup(10))
            .contains("leaves none")
    );
}

#[test]
fn b_line_resets_statistics() {
    let (spy, outcome) = replay_on_small_spy(make_trace_replay("R 0\nR 4090 64\n@1ms B\nR 64\n"));
    assert_eq!(
        (spy.resets, outcome.warmup, outcome.requests),
        (vec![(2, 2)], 2, 3)
    );
    assert_eq!(spy.completions[2].accepted, Time::from_us(1000));
}

#[test]
fn out_of_range_pages_are_remapped_without_aliasing() {
    let (spy, outcome) = replay_on_small_spy(make_trace_replay(
        "R 0x3000\nR 0x7fff0040\nR 0x2000\nR 0x7fff0080\nR 0x1000\n",
    ));
    let addresses: Vec<_> = spy.accepted.iter().map(|request| request.address).collect();
    assert_eq!(addresses, [0x3000, 0x2040, 0, 0x2080, 0x1000]);
    assert_eq!(outcome.moved_pages, 2);
    assert!(
        get_replay_error(make_trace_replay("R 0x10000 20000\n"))
            .contains("raise the setting far.size")
    );
    assert!(
        get_replay_error(make_workload_replay("random,footprint=1MiB"))
            .contains("raise the setting far.size")
    );
}

#[test]
fn write_is_split_with_its_data_at_discontiguous_pages() {
    let (mut spy, _) = replay_on_small_spy(make_trace_replay(
        "R 0x3000\nW 0xfffffffffffffffe 4 01020304\n",
    ));
    assert_eq!(
        spy.accepted[1..],
        [
            AcceptedRequest::new(Kind::Write, 0x2ffe, 2),
            AcceptedRequest::new(Kind::Write, 0, 2)
        ]
    );
    for (address, expected) in [(0x2ffe, [1, 2]), (0, [3, 4])] {
        assert_eq!(
            spy.module.execute(Request::read(address, 2)).unwrap().data,
            expected
        );
    }
}

#[test]
fn cpu_trace_reaches_the_module_as_misses_and_write_backs() {
    let text = " L 00000008,8\n L 00000010,8\n S 0000003c,8\n";
    let (spy, outcome) = replay_on_small_spy(make_trace_replay(text));
    let read = Kind::Read;
    let write = Kind::Write;
    assert_eq!(
        spy.accepted,
        [
            AcceptedRequest::new(read, 0, 64),
            AcceptedRequest::new(read, 64, 64),
            AcceptedRequest::new(write, 0, 64),
            AcceptedRequest::new(write, 64, 64)
        ]
    );
    let counts = outcome.cpu_cache.unwrap();
    assert_eq!(
        [
            counts.loads,
            counts.stores,
            counts.misses,
            counts.write_backs
        ],
        [2, 1, 2, 2]
    );

    let mut settings = TraceSettings::default();
    settings.cpu_cache = false;
    let (spy, outcome) = replay_on_small_spy(make_trace_replay(text).settings(&settings));
    assert_eq!(
        spy.accepted,
        [
            AcceptedRequest::new(read, 8, 8),
            AcceptedRequest::new(read, 16, 8),
            AcceptedRequest::new(write, 60, 8)
        ]
    );
    assert_eq!(outcome.cpu_cache, None);
}

#[test]
fn read_ahead_does_not_change_results() {
    let replay = |read_ahead| {
        replay_on_small_spy(make_workload_replay("tpcc,count=10k").read_ahead(read_ahead))
    };
    let (threaded_spy, threaded_outcome) = replay(true);
    let (inline_spy, inline_outcome) = replay(false);
    assert!(threaded_spy.completions == inline_spy.completions);
    assert_eq!(threaded_outcome, inline_outcome);
}

#[test]
fn interrupted_replay_drains_outstanding_requests() {
    let mut spy = make_small_spy();
    let endless = IteratorSource(std::iter::repeat(TraceRecord::new(Kind::Read, 0, 64)));
    let stop = |_: &mut SpyTarget, issued| match issued {
        ..5000 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    };
    let outcome = Replay::new(endless)
        .run_with_progress(&mut spy, stop)
        .unwrap();
    assert!(outcome.interrupted && outcome.requests >= 5000);
    assert_eq!(spy.completions.len() as u64, outcome.requests);
}

#[test]
fn replay_can_be_stopped_at_any_long_pause() {
    let stop = |_: &mut SpyTarget, issued| match issued {
        ..3 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    };
    let outcome = make_workload_replay("random,gap=1s,count=100")
        .run_with_progress(&mut make_small_spy(), stop)
        .unwrap();
    assert_eq!((outcome.interrupted, outcome.requests), (true, 3));
}

#[test]
fn delays_beyond_time_limit_are_rejected() {
    assert!(
        get_replay_error(make_trace_replay("+60y R 0\n+60y R 0\n"))
            .contains("request 2 is due after")
    );
}
