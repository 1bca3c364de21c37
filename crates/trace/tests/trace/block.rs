//! Block traces reach the block region, with their times, flushes and discards.

use pcmdimm_controller::{Kind, Region};
use pcmdimm_trace::{Format, Replay, ReplayTarget, TraceRecord};

use crate::spy::{make_full_spy, replay_on};
use crate::support::{at_ns, collect_warnings, open_reader, read_records};

/// Where the block region begins for [`read_records`].
const BASE: u64 = 1 << 30;

fn make_request(kind: Kind, offset: u64, size: u32) -> TraceRecord {
    TraceRecord::new(kind, BASE + offset, size)
}

fn make_flush() -> TraceRecord {
    TraceRecord::new(Kind::Flush, 0, 0)
}

#[test]
fn fio_version_2_waits_and_syncs() {
    let text = "fio version 2 iolog\n/d#1 add\n/d#1 open\n/d#1 write 512 1024\n/d#1 wait 99 0\n\
                /d#1 sync 0 0\n/d#1 wait 200 0\n/d#1 wait 100 0\n/d#1 read 0 512\n/d#1 trim 0 4096\n/d#1 close\n";
    assert_eq!(open_reader(text).unwrap().format(), Format::Fio);
    assert_eq!(
        read_records(text),
        [
            make_request(Kind::Write, 512, 1024),
            make_flush().with_dependent(true),
            make_request(Kind::Read, 0, 512).with_issue_time(at_ns(300_000)),
            make_request(Kind::Discard, 0, 4096),
        ]
    );
}

#[test]
fn fio_version_3_times_continue_in_appended_run() {
    let run = "fio version 3 iolog\n2 f add\n5 f read 0 5242880\n9 f close\n";
    let make_chunks = |ns| {
        [
            make_request(Kind::Read, 0, 4 << 20).with_issue_time(at_ns(ns)),
            make_request(Kind::Read, 4 << 20, 1 << 20),
        ]
    };
    assert_eq!(
        read_records(run.repeat(2)),
        [make_chunks(5000), make_chunks(14_000)].concat()
    );
}

#[test]
fn blkparse_replays_queued_events() {
    let text = "  8,0    1        1     0.000000000   70  A  WS 10 + 8 <- (8,1) 2
  8,0    1        2     0.000000100   70  Q  WS 10 + 8 [a b]
  8,0    1        3     0.000000200   70  D  WS 10 + 8 [a b]
  8,0    1        0     0.000000250    0  m   N a message
  8,0    0        1     0.000000300   70  Q FWS [sync]
  8,0    0        2     0.000000400   70  Q FWFSM 2 + 1 [journal]
  8,0    0        3     0.000000500   70  Q   R 36 (12 00 ..) [probe]
  8,0    0        4     1.000000600   70  Q  RA 4 + 2 [cat]
  8,0    0        5     1.000000700   70  Q   D 0 + 64 [fstrim]
CPU0 (sda):
 Reads Queued:           1,        1KiB\t Writes Queued:           3,        4KiB
 IO unplugs:             0        \t Timer unplugs:           0

Throughput (R/W): 0KiB/s / 0KiB/s
Events (sda): 9 entries
Skips: 0 forward (0 -   0.0%)
";
    assert_eq!(
        read_records(text),
        [
            make_request(Kind::Write, 5120, 4096).with_issue_time(at_ns(100)),
            make_flush().with_issue_time(at_ns(300)),
            make_flush()
                .with_issue_time(at_ns(400))
                .with_dependent(true),
            make_request(Kind::PersistentWrite, 1024, 512).with_issue_time(at_ns(400)),
            make_request(Kind::Read, 2048, 1024).with_issue_time(at_ns(1_000_000_600)),
            make_request(Kind::Discard, 0, 32768).with_issue_time(at_ns(1_000_000_700)),
        ]
    );
    assert_eq!(
        collect_warnings(open_reader(text).unwrap()),
        "requests that transfer no blocks, skipped: 1"
    );
}

#[test]
fn blkparse_falls_back_to_issued_events() {
    let text = "8,0 0 1 0.000000000 7 D R 2 + 1 [a]\n8,0 0 2 0.000000900 0 C R 2 + 1 [0]\n";
    assert_eq!(
        read_records(text),
        [make_request(Kind::Read, 1024, 512).with_issue_time(at_ns(0))]
    );
    assert!(collect_warnings(open_reader(text).unwrap()).contains("the D events"));
}

#[test]
fn msr_times_count_from_the_first_line() {
    assert_eq!(
        read_records(
            "128166000000000007,web,0,Write,8192,4096,30\n128166000000000019,web,0,Read,512,512,9\n"
        ),
        [
            make_request(Kind::Write, 8192, 4096).with_issue_time(at_ns(0)),
            make_request(Kind::Read, 512, 512).with_issue_time(at_ns(1200))
        ]
    );
}

#[test]
fn disks_share_the_region_and_an_offset_beyond_a_share_names_the_remedy() {
    let make_trace_replay = |offsets: &[u64]| {
        let line = |(disk, offset)| format!("1,web,{disk},Read,{offset},512,1\n");
        Replay::new(open_reader(offsets.iter().enumerate().map(line).collect::<String>()).unwrap())
    };
    let (spy, outcome) = replay_on(make_full_spy(), make_trace_replay(&[512; 3]));
    let block = spy.region_range(Region::Block);
    let size = block.end - block.start;
    let offsets: Vec<_> = spy
        .accepted
        .iter()
        .map(|request| request.address - block.start)
        .collect();
    assert_eq!(
        (offsets, outcome.moved_pages),
        (vec![512, size / 2 + 512, size / 4 + 512], 0)
    );
    assert_eq!(
        replay_on(make_full_spy(), make_trace_replay(&[size - 512]))
            .1
            .requests,
        1
    );
    // The size is that for the whole trace, not for the first request that does not fit.
    for (offsets, expected) in [
        (&[size - 511][..], "block.size to 2GiB"),
        (&[size / 2, 0], "block.size to 2GiB"),
        (&[size, 0, 3 * size], "block.size to 16GiB"),
    ] {
        let message = make_trace_replay(offsets)
            .run(&mut make_full_spy())
            .unwrap_err()
            .to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn blkparse_write_zeroes_and_zone_appends_are_writes() {
    for (flags, kind) in [
        ("NS", Kind::Write),
        ("WZS", Kind::Write),
        ("ZAS", Kind::Write),
        ("WZF", Kind::PersistentWrite),
    ] {
        let text = format!("8,0 0 1 0.000000000 7 Q {flags} 4 + 16 [mkfs]\n");
        assert_eq!(
            read_records(text),
            [make_request(kind, 2048, 8192).with_issue_time(at_ns(0))],
            "{flags}"
        );
    }
}

#[test]
fn every_sync_action_of_fio_is_a_flush() {
    for action in ["sync", "datasync", "sync_file_range", "syncfs"] {
        let text = format!("fio version 3 iolog\n4 f {action} 0 0\n");
        assert_eq!(
            read_records(text),
            [make_flush()
                .with_issue_time(at_ns(4000))
                .with_dependent(true)],
            "{action}"
        );
    }
}
