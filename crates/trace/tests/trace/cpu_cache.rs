//! Any trace can go through the CPU's cache, and keeps its times, dependences, flushes and data.

use pcmdimm_controller::{Kind, Request};
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_device::statistics::document::ReplayOutcome;
use pcmdimm_trace::Replay;

use crate::spy::{AcceptedRequest, SpyTarget, make_full_spy, replay_on};
use crate::support::open_reader;

fn replay_with_cache(text: &str) -> (SpyTarget, ReplayOutcome) {
    let mut settings = TraceSettings::default();
    settings.force_cpu_cache = true;
    replay_on(
        make_full_spy(),
        Replay::new(open_reader(text).unwrap()).settings(&settings),
    )
}

#[test]
fn hit_times_carry_over_to_next_request() {
    let (spy, _) =
        replay_with_cache("@1us R 0\n+1us R 8 8\n+2us R 64\n@7us W 0\n+1us R 128\n@9us R 0\n");
    let times: Vec<_> = spy
        .completions
        .iter()
        .map(|completion| completion.accepted.to_string())
        .collect();
    assert_eq!(times, ["1us", "4us", "8us", "9us"]);
    assert_eq!(spy.accepted[3], AcceptedRequest::new(Kind::Write, 0, 64));
}

#[test]
fn dependent_read_blocks_next_request_but_not_its_own_lines() {
    let (spy, _) = replay_with_cache("D 0 128\nR 4096\n");
    let completions = spy.completions;
    assert_eq!(
        [completions[1].accepted, completions[2].accepted],
        [completions[0].accepted, completions[1].completed]
    );
}

#[test]
fn flush_writes_back_what_it_covers_once() {
    let (spy, outcome) = replay_with_cache("W 0\nW 64\nW 128\nF 72 8\nS\nF\n");
    let write = Kind::Write;
    let flush = Kind::Flush;
    assert_eq!(
        spy.accepted[3..],
        [
            AcceptedRequest::new(write, 64, 64),
            AcceptedRequest::new(flush, 72, 8),
            AcceptedRequest::new(Kind::Fence, 0, 0),
            AcceptedRequest::new(write, 0, 64),
            AcceptedRequest::new(write, 128, 64),
            AcceptedRequest::new(flush, 0, 0)
        ]
    );
    assert_eq!(outcome.cpu_cache.unwrap().write_backs, 3);
}

#[test]
fn stored_bytes_reach_the_module_in_their_order() {
    let (mut spy, _) = replay_with_cache("W 62 4 01020304\nW 67 1 05\nP 63 1 ff\nW 64 1 06\n");
    assert_eq!(
        spy.module.execute(Request::read(62, 6)).unwrap().data,
        [1, 0xff, 6, 4, 0, 5]
    );
}

#[test]
fn block_region_is_not_cached() {
    let (spy, outcome) = replay_with_cache("1,web,0,Read,0,4096,1\n2,web,0,Read,0,4096,1\n");
    assert_eq!(
        (spy.accepted.len(), outcome.cpu_cache.unwrap().loads),
        (2, 0)
    );
}

#[test]
fn cores_instructions_before_a_store_fill_its_reorder_buffer() {
    let trace = Replay::new(open_reader("0 R 0x0 0x400000\n230 W 0x4000\n").unwrap());
    let (spy, _) = replay_on(make_full_spy(), trace);
    let completions = spy.completions;
    assert!(completions[1].accepted > completions[0].completed);
}
