//! gem5's command numbers, which differ between its releases.

use std::io::Cursor;

use pcmdimm_controller::Kind;
use pcmdimm_trace::{Format, TraceError, TraceReader, TraceSource};

use crate::binary::encode_gem5_trace;
use crate::support::{at_ns, get_read_error, make_read, read_all, read_records};

/// The kinds of the requests of packets with these commands and sizes, which must be the same for
/// protobuf and for text.
fn decode_kinds(packets: &[(u64, u64)], format: Option<Format>) -> Result<Vec<Kind>, String> {
    let packets = Vec::from_iter(
        packets
            .iter()
            .map(|&(command, size)| [5, command, 4096, size]),
    );
    let protobuf = encode_gem5_trace(
        1_000_000,
        &Vec::from_iter(packets.iter().map(|packet| &packet[..])),
    );
    let format_line = |[tick, command, address, size]: &[u64; 4]| {
        format!("{tick},{command},{address},{size},0,NULL,NULL\n")
    };
    let text = String::from_iter(packets.iter().map(format_line));
    let [from_protobuf, from_text] = [protobuf, text.into_bytes()].map(|bytes| {
        let lines = TraceReader::new(Cursor::new(bytes), format)
            .and_then(|mut reader| read_all(&mut reader));
        let kinds = lines.map(|lines| Vec::from_iter(lines.iter().map(|(record, _)| record.kind)));
        kinds.map_err(|error| match error {
            TraceError::InvalidLine {
                line: index,
                problem,
            }
            | TraceError::InvalidRecord {
                record: index,
                problem,
            } => format!("{index}: {problem}"),
            other => other.to_string(),
        })
    });
    assert_eq!(from_protobuf, from_text);
    from_text
}

#[test]
fn same_traffic_gives_the_same_requests_in_every_numbering() {
    use Kind::{Read, Write};
    // WriteLineReq, ReadSharedReq, ReadExReq, ReadCleanReq, WritebackDirty, CleanEvict, and
    // either LoadLockedReq and StoreCondReq, or LockedRMWReadReq and LockedRMWWriteReq.
    for (format, commands) in [
        (Format::Gem5V19, [15, 24, 21, 23, 6, 9, 25, 26]),
        (Format::Gem5V21, [16, 25, 22, 24, 7, 10, 26, 27]),
        (Format::Gem5V25, [16, 25, 22, 24, 7, 10, 30, 32]),
        (Format::Gem5V26, [20, 29, 26, 28, 7, 14, 34, 36]),
    ] {
        let packets = Vec::from_iter(commands.into_iter().zip([64, 64, 64, 64, 64, 64, 8, 8]));
        for selected_format in [None, Some(format)] {
            let kinds = decode_kinds(&packets, selected_format).unwrap();
            assert_eq!(
                kinds,
                [Write, Read, Read, Read, Write, Read, Write],
                "{format}"
            );
        }
    }
}

#[test]
fn command_waits_for_the_packet_that_determines_the_numbering() {
    // 20 is WriteLineReq in release 26, and SCUpgradeFailReq in release 25.
    let mut packets = vec![(20, 64); 40_000];
    for (last_command, expected_kind) in [(29, Kind::Write), (25, Kind::Read)] {
        packets.push((last_command, 64));
        assert_eq!(
            decode_kinds(&packets, None).unwrap()[..40_000],
            [expected_kind; 40_000]
        );
        packets.pop();
    }
}

#[test]
fn commands_that_mean_the_same_in_every_candidate_need_no_version() {
    let kinds = decode_kinds(&[(1, 64), (4, 8), (7, 64)], None).unwrap();
    assert_eq!(kinds, [Kind::Read, Kind::Write, Kind::Write]);
}

#[test]
fn ambiguous_command_is_an_error_that_names_the_formats() {
    let packets = [(1, 64), (20, 64)];
    let message = decode_kinds(&packets, None).unwrap_err();
    assert!(
        message.starts_with("command 20 at tick 5 is ambiguous"),
        "{message}"
    );
    assert!(
        message.ends_with("--format gem5-21 or gem5-25 or gem5-26"),
        "{message}"
    );
    assert_eq!(
        decode_kinds(&packets, Some(Format::Gem5V26)).unwrap(),
        [Kind::Read, Kind::Write]
    );
}

#[test]
fn unknown_command_is_an_error_at_its_packet() {
    // Beyond the table, a response, and a mixture of two numberings.
    for packets in [
        [(1, 64), (200, 64)],
        [(1, 64), (2, 64)],
        [(29, 64), (25, 64)],
    ] {
        let message = decode_kinds(&packets, None).unwrap_err();
        let expected = format!("2: command {} with size 64 is not a request", packets[1].0);
        assert!(message.starts_with(&expected), "{message}");
    }
    let message = get_read_error("r,0,64,1000\nu,64,64,2000\n");
    assert!(
        message.starts_with("line 2: command u") && message.contains("protobuf"),
        "{message}"
    );
}

#[test]
fn text_takes_its_tick_frequency_from_the_header() {
    let row = "3000,1,64,64,NULL,NULL,NULL\n";
    assert_eq!(read_records(row), [make_read(64).with_issue_time(at_ns(3))]);
    let with_header =
        format!("Trace of a run\n# header {{\n#   tick_freq: 1000000000\n# }}\n{row}");
    assert_eq!(
        read_records(with_header),
        [make_read(64).with_issue_time(at_ns(3000))]
    );
}

#[test]
fn packets_without_data_are_counted_in_warning() {
    let text = "1,29,0,64,0,0,0\n2,14,0,64,0,0,0\n";
    let mut reader = TraceReader::new(text.as_bytes(), None).unwrap();
    assert_eq!(read_all(&mut reader).unwrap().len(), 1);
    assert!(reader.warnings()[0].ends_with("skipped: 1"));
}
