//! The output of drmemtrace's `view` tool.

use pcmdimm_controller::Kind;
use pcmdimm_trace::{Format, IssueTime, Replay, TraceRecord};
use pcmdimm_units::Time;

use crate::spy::{make_full_spy, replay_on};
use crate::support::{after_ns, collect_warnings, get_read_error, open_reader, read_records};

const LISTING: &str = include_str!("../../../../fuzz/seeds/trace/drmemtrace");

#[test]
fn accesses_are_delayed_by_the_instructions_between_them() {
    assert_eq!(open_reader(LISTING).unwrap().format(), Format::Drmemtrace);
    let one_instruction = IssueTime::After(Time::from_ns_f64(0.25));
    let expected = [
        TraceRecord::new(Kind::Write, 0x7ffd_0000_0040, 4),
        TraceRecord::new(Kind::Flush, 0x7ffd_0000_0040, 64).with_issue_time(one_instruction),
        TraceRecord::new(Kind::Read, 0x60_3000, 8).with_issue_time(after_ns(1)),
        TraceRecord::new(Kind::Read, 0x60_4010, 16),
    ];
    assert_eq!(read_records(LISTING), expected);
    assert_eq!(collect_warnings(open_reader(LISTING).unwrap()), "");
}

#[test]
fn flush_writes_its_line_back_from_the_cache() {
    let (spy, _) = replay_on(make_full_spy(), Replay::new(open_reader(LISTING).unwrap()));
    let kinds = Vec::from_iter(spy.accepted.iter().map(|request| request.kind));
    assert_eq!(
        kinds,
        [Kind::Read, Kind::Write, Kind::Flush, Kind::Read, Kind::Read]
    );
}

#[test]
fn unknown_or_truncated_record_is_an_error() {
    let first_line = "1 1: 55 read 8 byte(s) @ 0x1000 by PC 0x40\n";
    for last_line in [
        "2 1: 55 <entry type 99>",
        "2 1: 55 write 8 byte(s) @ 0x10",
        "2 1: 55",
    ] {
        let message = get_read_error(format!("{first_line}{last_line}"));
        assert!(message.starts_with("line 2:"), "{message}");
    }
}
