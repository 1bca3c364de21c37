//! Each format is recognised, and its lines mean what its tool means by them.

use pcmdimm_controller::Kind;
use pcmdimm_trace::{Format, TraceRecord, TraceSource};

use crate::support::{
    after_ns, at_ns, collect_warnings, make_read, make_write, open_named_reader, open_reader,
    read_all, read_records, try_read,
};

#[track_caller]
fn assert_parses_as(format: Format, text: &str, expected: &[TraceRecord]) {
    assert_eq!(open_reader(text).unwrap().format(), format);
    assert_eq!(read_records(text), expected);
}

#[test]
fn native_format_has_every_operation_and_both_kinds_of_time() {
    assert_parses_as(
        Format::Pcmdimm,
        "# top\nR 0x41\n@200ns D 4096 8 # why\n+1.5us w 0X80\nP 0 0x100\nF 64\nF\n@1y S\nZ 0 8192",
        &[
            make_read(0x41),
            TraceRecord::new(Kind::Read, 4096, 8)
                .with_issue_time(at_ns(200))
                .with_dependent(true),
            make_write(0x80).with_issue_time(after_ns(1500)),
            TraceRecord::new(Kind::PersistentWrite, 0, 256),
            TraceRecord::new(Kind::Flush, 64, 64),
            TraceRecord::new(Kind::Flush, 0, 0),
            TraceRecord::new(Kind::Fence, 0, 0).with_issue_time(at_ns(31_557_600_000_000_000)),
            TraceRecord::new(Kind::Discard, 0, 8192),
        ],
    );
}

#[test]
fn native_data_is_in_address_order() {
    let text = "R 0\nW 0x10 3 01aBff\n";
    assert!(open_reader(text).unwrap().carries_data());
    assert_eq!(try_read(text).unwrap()[1].1, [0x01, 0xab, 0xff]);
    assert!(!open_reader("R 0\nW 0x10 3\n").unwrap().carries_data());
}

#[test]
fn ramulator_addresses_are_hex_and_name_a_line() {
    assert_parses_as(
        Format::Ramulator,
        "0x5a7f R\n1000 W\n",
        &[make_read(0x5a40), make_write(0x1000)],
    );
}

#[test]
fn vans_line_idles_after_its_request() {
    assert_parses_as(
        Format::Ramulator,
        "0x80 C\n0xc0 W:40\n0x100 R\n",
        &[
            make_read(0x80).with_dependent(true),
            make_write(0xc0),
            make_read(0x100).with_issue_time(after_ns(30)),
        ],
    );
}

#[test]
fn ramulator_cpu_line_is_a_delay_a_read_and_perhaps_a_write_back() {
    assert_parses_as(
        Format::RamulatorCpu,
        "8 140737488355200\n0 6400 12800\n",
        &[
            make_read(0x7fff_ffff_ff80).with_issue_time(after_ns(2)),
            make_read(6400),
            make_write(12800),
        ],
    );
}

#[test]
fn ramulator2_addresses_are_hex_or_decimal() {
    assert_parses_as(
        Format::Ramulator2,
        "LD 0x2000\nST 8256\n",
        &[make_read(0x2000), make_write(0x2040)],
    );
}

#[test]
fn dramsim_accepts_all_operation_names() {
    for word in ["READ", "read", "IFETCH", "P_MEM_RD", "P_FETCH"] {
        assert_parses_as(
            Format::Dramsim3,
            &format!("0xC0 {word}  40\n"),
            &[make_read(0xc0).with_issue_time(at_ns(30))],
        );
    }
    for word in ["WRITE", "write", "P_MEM_WR", "BOFF"] {
        assert_parses_as(
            Format::Dramsim3,
            &format!("0xC0 {word} 0\n"),
            &[make_write(0xc0).with_issue_time(at_ns(0))],
        );
    }
}

#[test]
fn nvmain_keeps_the_new_data_in_both_versions() {
    let new = "a5".repeat(64);
    let old = "00".repeat(64);
    for text in [
        format!("4 W 0x80 {new} 0\n8 R 0x80 {new} 3\n"),
        format!("NVMV1\n4 W 0x80 {new} {old} 0\n8 R 0x80 {new} {new} 3\n"),
    ] {
        let mut reader = open_reader(text).unwrap();
        assert_eq!(
            (reader.format(), reader.carries_data()),
            (Format::Nvmain, true)
        );
        let lines = read_all(&mut reader).unwrap();
        let (first, data) = &lines[0];
        assert_eq!(
            (first.kind, first.address, first.issue_time),
            (Kind::Write, 0x80, at_ns(3))
        );
        assert_eq!(data, &[0xa5; 64]);
        assert_eq!(
            lines[1..],
            [(make_read(0x80).with_issue_time(at_ns(6)), vec![])]
        );
    }
}

#[test]
fn lackey_skips_fetches_and_messages_and_splits_a_modify() {
    assert_parses_as(
        Format::Lackey,
        "==7== Lackey\n==7== \nI  04001090,3\n S 1ffefffe48,8\n M 0402a000,4\n--7-- note\n==7== end",
        &[
            TraceRecord::new(Kind::Write, 0x1f_feff_fe48, 8),
            TraceRecord::new(Kind::Read, 0x402_a000, 4),
            TraceRecord::new(Kind::Write, 0x402_a000, 4),
        ],
    );
}

#[test]
fn programs_output_in_a_lackey_log_is_counted_and_hides_no_access() {
    let text = "I  04001090,3\n42\nI am done\nworking... L 0402a000,4\n S 0402a040,1\n";
    let mut reader = open_reader(text).unwrap();
    let addresses: Vec<_> = read_all(&mut reader)
        .unwrap()
        .iter()
        .map(|(record, _)| record.address)
        .collect();
    assert_eq!(addresses, [0x402_a000, 0x402_a040]);
    assert_eq!(
        reader.warnings(),
        ["lines of the traced program's output, skipped: 3"]
    );
}

#[test]
fn pin_lines_may_have_a_size_and_a_value() {
    assert_parses_as(
        Format::Pin,
        "0x7f00a1: W 0x7ffc0010\n0x7f00a5: R 0x7ffc003e\n0x7f00a9: R 0x601040  4  0x2a\n#eof\n",
        &[
            TraceRecord::new(Kind::Write, 0x7ffc_0010, 8),
            TraceRecord::new(Kind::Read, 0x7ffc_003e, 2),
            TraceRecord::new(Kind::Read, 0x60_1040, 4),
        ],
    );
}

#[test]
fn ramulator_line_without_an_operation_is_a_read() {
    assert_parses_as(
        Format::Ramulator,
        "0x40\n0x80 W\n0xc0",
        &[make_read(0x40), make_write(0x80), make_read(0xc0)],
    );
    assert_parses_as(
        Format::RamulatorUnfiltered,
        "4 0x1008 W\n8 4158\n",
        &[
            TraceRecord::new(Kind::Write, 0x1008, 8).with_issue_time(after_ns(1)),
            TraceRecord::new(Kind::Read, 4158, 2).with_issue_time(after_ns(2)),
        ],
    );
}

#[test]
fn k6_has_locked_accesses_and_times_with_units() {
    assert_parses_as(
        Format::Dramsim3,
        "0x40 P_LOCK_RD 4\n0x40 P_LOCK_WR 8\n",
        &[
            make_read(0x40).with_issue_time(at_ns(3)),
            make_write(0x40).with_issue_time(at_ns(6)),
        ],
    );
    let timed = "0x40 P_FETCH 25.000 ns\n0x0 BOFF 30.000 ns\n0x0 P_INT_ACK 1 us\n0x80 P_MEM_WR 1,200.500 us\n";
    assert_parses_as(
        Format::Dramsim3,
        timed,
        &[
            make_read(0x40).with_issue_time(at_ns(25)),
            make_write(0x80).with_issue_time(at_ns(1_200_500)),
        ],
    );
    assert_eq!(
        collect_warnings(open_reader(timed).unwrap()),
        "bus events that do not reach memory, skipped: 2"
    );
}

#[test]
fn dramsim2s_misc_form_has_no_times_and_words_of_data() {
    assert_parses_as(
        Format::Dramsim2Misc,
        "0x40 read\n0x80 write\n",
        &[make_read(0x40), make_write(0x80)],
    );
    let data = &try_read("0x40 read\n0x80 write 0102030405060708ff\n").unwrap()[1].1;
    assert_eq!(
        (data.len(), &data[..10]),
        (64, &[8, 7, 6, 5, 4, 3, 2, 1, 0xff, 0][..])
    );
}

#[test]
fn dramsys_has_lengths_and_data_whose_last_byte_comes_first() {
    assert_parses_as(
        Format::Dramsys,
        "4:\tread\t0x44\n8: (128) WRITE 0x400\n",
        &[
            make_read(0x40).with_issue_time(at_ns(3)),
            TraceRecord::new(Kind::Write, 0x400, 128).with_issue_time(at_ns(6)),
        ],
    );
    let lines = try_read("0: (2) write 0x10 0x0a0b0c0d\n1: write 0x21 0x0102\n").unwrap();
    let writes: Vec<_> = lines
        .iter()
        .map(|(record, data)| (record.address, &data[..]))
        .collect();
    assert_eq!(writes, [(0x10, &[0x0d, 0x0c][..]), (0x21, &[2, 1])]);
}

#[test]
fn dramsys_cycles_are_relative_in_a_file_named_so() {
    let issues = |name| {
        let lines = read_all(&mut open_named_reader(name, "4: read 0x0\n8: read 0x40\n")).unwrap();
        [lines[0].0.issue_time, lines[1].0.issue_time]
    };
    assert_eq!(issues("a.stl"), [at_ns(3), at_ns(6)]);
    assert_eq!(issues("a.stl/b.RSTL.gz"), [after_ns(3), after_ns(6)]);
}

#[test]
fn usimm_line_has_the_instructions_before_it() {
    assert_parses_as(
        Format::Usimm,
        "12 R 0x1000 0x400100\n4 W 2040\n",
        &[
            make_read(0x1000).with_issue_time(after_ns(3)),
            make_write(0x2040).with_issue_time(after_ns(1)),
        ],
    );
}

#[test]
fn dinero_accesses_words_and_fetches_are_reads() {
    let word = |kind, address| TraceRecord::new(kind, address, 4);
    let text = "2 40a102\n0 7ffc any remark\n4 0\n1 0x7ff8\n";
    assert_parses_as(
        Format::Dinero,
        text,
        &[
            word(Kind::Read, 0x40a100),
            word(Kind::Read, 0x7ffc),
            word(Kind::Write, 0x7ff8),
        ],
    );
    assert_eq!(
        collect_warnings(open_reader(text).unwrap()),
        "copy-backs and invalidations, skipped: 1"
    );
    assert_parses_as(
        Format::DineroExtended,
        "i 400100 4\nw 0x2000 10\nv 0 0\n",
        &[
            word(Kind::Read, 0x400100),
            TraceRecord::new(Kind::Write, 0x2000, 16),
        ],
    );
}

#[test]
fn gem5s_text_may_have_an_id_flags_and_a_pc() {
    let expected = [
        make_read(4096).with_issue_time(at_ns(1)),
        TraceRecord::new(Kind::Write, 72, 8).with_issue_time(at_ns(3)),
    ];
    for text in [
        "r,4096,64,1000\nw,72,8,3000\n",
        "7,r,4096,64,256,1000\n9,u,0,0,0,2000\n8,w,72,8,2,3000\n",
        "r,4096,64,1000,4194400\nw,72,8,3000,4194304\n",
        "7,r,4096,64,0,1000,4194304\n7, w, 72, 8, 0, 3000\n",
    ] {
        assert_parses_as(Format::Gem5, text, &expected);
    }
}

#[test]
fn every_name_of_a_format_parses() {
    for &format in Format::ALL {
        for name in format.names() {
            assert_eq!(name.to_uppercase().parse(), Ok(format));
        }
    }
    assert!(
        "gem6"
            .parse::<Format>()
            .unwrap_err()
            .to_string()
            .contains("dramsim3")
    );
}
