//! gem5's packets and ChampSim's instructions.

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_device::statistics::document::ReplayOutcome;
use pcmdimm_trace::{Format, Replay, TraceReader, TraceRecord};
use pcmdimm_units::Time;

use crate::spy::{make_full_spy, replay_on};
use crate::support::{
    at_ns, collect_warnings, get_read_error, make_read, make_write, open_named_reader, open_reader,
    read_records,
};

fn encode_varint(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

/// Encodes a message of the raw bytes `start`, then `values` as integer fields numbered from
/// `first`.
fn encode_message(start: &[u8], first: u64, values: &[u64]) -> Vec<u8> {
    let fields = (first..)
        .zip(values)
        .flat_map(|(number, &value)| [encode_varint(number << 3), encode_varint(value)]);
    let body: Vec<_> = start.iter().copied().chain(fields.flatten()).collect();
    [encode_varint(body.len() as u64), body].concat()
}

/// Encodes a trace. Each packet is a tick, a command, an address, a size and optional other fields.
pub(crate) fn encode_gem5_trace(frequency: u64, packets: &[&[u64]]) -> Vec<u8> {
    let packets = packets
        .iter()
        .flat_map(|packet| encode_message(&[], 1, packet));
    [
        b"gem5".to_vec(),
        encode_message(b"\x0a\x03mon", 2, &[0, frequency]),
        packets.collect(),
    ]
    .concat()
}

#[test]
fn gem5_packets_use_header_frequency_and_command_numbers() {
    let packets: [&[u64]; 5] = [
        &[2, 1, 64, 64],
        &[3, 4, 128, 64, 256, 7],
        &[4, 10, 0, 64],
        &[5, 25, 192, 64],
        &[6, 7, 0, 64],
    ];
    let file = encode_gem5_trace(1_000_000, &packets);
    let expected = [
        (make_read(64), 2),
        (make_write(128), 3),
        (make_read(192), 5),
        (make_write(0), 6),
    ];
    assert_eq!(
        read_records(&file),
        expected.map(|(record, us)| record.with_issue_time(at_ns(us * 1000)))
    );
    assert!(collect_warnings(open_reader(file).unwrap()).ends_with("skipped: 1"));
}

#[test]
fn gem5_packets_are_read_across_buffers() {
    let packets: Vec<_> = (0..30_000)
        .map(|index| [index * 1000, 1, index * 64, 64])
        .collect();
    let packets: Vec<_> = packets.iter().map(|packet| &packet[..]).collect();
    let expected = (0..30_000).map(|index| make_read(index * 64).with_issue_time(at_ns(index)));
    assert!(
        read_records(encode_gem5_trace(1_000_000_000_000, &packets))
            .into_iter()
            .eq(expected)
    );
}

#[test]
fn text_with_gem5_in_its_title_stays_text() {
    assert_eq!(read_records("gem5 \nR 0\n"), [make_read(0)]);
}

/// Encodes a ChampSim record. A `load` or `store` address of 0 means none.
fn encode_instruction(inputs: &[u8], output: u8, load: u64, store: u64) -> Vec<u8> {
    // The instruction's address resembles UTF-16 text.
    let mut record = [0x40_0041, 0, store, 0, load, 0, 0, 0]
        .map(u64::to_le_bytes)
        .concat();
    record[10] = output;
    record[12..12 + inputs.len()].copy_from_slice(inputs);
    record
}

/// Replays 200 iterations, each given a distinct line address, and returns the last completion
/// time.
fn replay_loop(
    make_iteration: impl Fn(u64) -> Vec<Vec<u8>>,
    is_cached: bool,
) -> (Time, ReplayOutcome) {
    let file: Vec<_> = (1..=200)
        .flat_map(|index| make_iteration(index * 4160).concat())
        .collect();
    let mut settings = TraceSettings::default();
    settings.cpu_cache = is_cached;
    let (spy, outcome) = replay_on(
        make_full_spy(),
        Replay::new(open_reader(file).unwrap()).settings(&settings),
    );
    (
        spy.completions
            .iter()
            .map(|completion| completion.completed)
            .max()
            .unwrap(),
        outcome,
    )
}

#[test]
fn load_waits_for_its_address_producer() {
    let load = |from: &[u8], to, address| encode_instruction(from, to, address, 0);
    for is_cached in [true, false] {
        let (free, _) = replay_loop(|line| vec![load(&[1], 2, line)], is_cached);
        let (chase, _) = replay_loop(|line| vec![load(&[1], 1, line)], is_cached);
        assert!(chase > free * 3, "{chase} against {free}");
        let (moved, _) = replay_loop(
            |line| vec![load(&[1], 2, line), load(&[2], 1, 0)],
            is_cached,
        );
        assert!(moved >= chase, "{moved} against {chase}");
        let (popped, _) = replay_loop(|line| vec![load(&[6], 6, line)], is_cached);
        assert_eq!(popped, free);
    }
}

#[test]
fn dependency_propagates_through_cache_hits() {
    let load = |from: &[u8], to, address| encode_instruction(from, to, address, 0);
    let (chase, _) = replay_loop(|line| vec![load(&[1], 1, line)], true);
    // The pointer is in a line that another load has asked for; the base is a later load, and a hit.
    let (same_line, _) = replay_loop(
        |line| vec![load(&[1], 2, line), load(&[1], 1, line + 8)],
        true,
    );
    let (indexed, _) = replay_loop(|line| vec![load(&[1, 3], 1, line), load(&[6], 3, 64)], true);
    assert!(
        same_line >= chase && indexed >= chase,
        "{same_line} and {indexed} against {chase}"
    );
}

#[test]
fn each_instruction_is_timed_once() {
    let plain = encode_instruction(&[], 0, 0, 0);
    let modify = encode_instruction(&[], 0, 64, 64);
    let (_, outcome) = replay_loop(
        |line| {
            [
                vec![plain.clone(); 7],
                vec![modify.clone(), encode_instruction(&[], 0, line, 0)],
            ]
            .concat()
        },
        true,
    );
    let counts = outcome.cpu_cache.unwrap();
    assert_eq!(
        [
            counts.loads,
            counts.stores,
            counts.misses,
            counts.write_backs
        ],
        [400, 200, 201, 1]
    );
    // Eight instructions of 0.25 ns between misses, less the one that missed in the first round.
    assert_eq!(outcome.own_ns, 399);
    // All but the first hit, and the line is written back after the last.
    assert_eq!(
        replay_loop(|_| vec![plain.clone(), modify.clone()], true)
            .1
            .own_ns,
        99
    );
}

#[test]
fn champsim_layout_is_detected_from_content_and_file_name() {
    let mut wide = [0; 12];
    wide[0] = 0x40_0000;
    wide[3] = 0x2000;
    wide[7] = 0x1000;
    let wide = wide.map(u64::to_le_bytes).concat().repeat(2);
    assert_eq!(
        open_reader(&wide).unwrap().format(),
        Format::ChampsimCloudsuite
    );
    assert_eq!(
        read_records(wide)[..2],
        [
            TraceRecord::new(Kind::Read, 0x1000, 8),
            TraceRecord::new(Kind::Write, 0x2000, 8)
        ]
    );
    let mut odd = encode_instruction(&[], 0, 0x1234 << 48, 0);
    odd[1] = 1;
    assert!(get_read_error(&odd).contains("binary data"));
    assert_eq!(
        open_named_reader("a.champsimtrace.xz", odd).format(),
        Format::Champsim
    );
}

#[test]
fn invalid_record_error_has_number_and_cause() {
    let packets = encode_gem5_trace(1, &[&[0, 1, 0, 64], &[0, 1, 0, 64]]);
    let instructions = encode_instruction(&[], 0, 64, 0).repeat(50);
    for (file, start) in [
        (packets[..packets.len() - 1].to_vec(), "record 2: truncated"),
        (
            [&packets[..], &[0xff; 20]].concat(),
            "record 3: not a packet",
        ),
        (
            encode_gem5_trace(1, &[&[0, 1, 0]]),
            "record 1: not a packet",
        ),
        (
            encode_gem5_trace(1, &[&[0, 1, 0, 1 << 30]]),
            "record 1: has 1073741824 bytes",
        ),
        (
            encode_gem5_trace(1, &[&[1 << 60, 1, 0, 64]]),
            "record 1: is due after",
        ),
        (encode_gem5_trace(0, &[]), "record 0: the header lacks"),
        (encode_gem5_trace(1, &[]), "holds no requests"),
        (
            [
                b"gem5".to_vec(),
                encode_message(b"\x0a\x01a", 2, &[0, 1, 1]),
            ]
            .concat(),
            "this is an instruction trace",
        ),
        (instructions[..3199].to_vec(), "record 50: truncated"),
        (
            [&instructions[..], &[9; 64]].concat(),
            "record 51: not an instruction",
        ),
    ] {
        let message = get_read_error(file);
        assert!(message.starts_with(start), "{message}");
    }
    let error = TraceReader::new(std::io::Cursor::new(packets), Some(Format::Champsim))
        .err()
        .unwrap();
    assert!(
        error.to_string().contains("looks like a gem5 trace"),
        "{error}"
    );
}
