//! The block traces of public data sets, and the block region that they need.

use pcmdimm_controller::Kind::{self, Read, Write};
use pcmdimm_trace::{Format, TraceRecord};
use pcmdimm_units::Size;

use crate::support::{
    at_ns, collect_warnings, get_read_error, open_reader, read_all, read_records, try_read,
};

/// Where the block region begins for [`read_records`].
const BASE: u64 = 1 << 30;
const MIB: u64 = 1 << 20;

fn make_request(kind: Kind, offset: u64, size: u32, time_ns: u64) -> TraceRecord {
    TraceRecord::new(kind, BASE + offset, size).with_issue_time(at_ns(time_ns))
}

#[test]
fn every_layout_gives_the_same_requests_from_time_zero() {
    let expected = [
        make_request(Write, 1024, 4096, 0),
        make_request(Read, 512, 1536, 2_000_000_000),
    ];
    for (format, text) in [
        (
            Format::Alibaba,
            "9,W,1024,4096,1580000000000007\n9,R,512,1536,1580000002000007\n",
        ),
        (Format::Tencent, "1538500000,2,8,1,9\n1538500002,1,3,0,9\n"),
        (
            Format::Systor,
            "1456000000.25,0.001,W,4,1024,4096\n1456000002.250000000,,R,4,512,1536\n",
        ),
        (
            Format::Spc,
            "9,2,4096,w,0.5\n9, 1, 1536, R, 2.500000,optional,columns\n",
        ),
        (Format::Disksim, "10.5 9 2 8 0\n2010.500 9 1 3 41\n"),
        (Format::DisksimNs, "7000 9 2 8 0\n2000007000 9 1 3 1\n"),
        (
            Format::Blkparse,
            "8,0 0 1 1700000000.5 7 Q W 2 + 8 [a]\n8,0 0 2 1700000002.5 7 Q R 1 + 3 [a]\n",
        ),
        (
            Format::Fio,
            "fio version 3 iolog\n1700000000000000 f write 1024 4096\n1700000002000000 f read 512 1536\n",
        ),
    ] {
        assert_eq!(open_reader(text).unwrap().format(), format);
        assert_eq!(read_records(text), expected, "{format}");
        assert_eq!(
            collect_warnings(open_reader(text).unwrap()).is_empty(),
            format != Format::DisksimNs,
            "{format}"
        );
    }
}

#[test]
fn request_sizes_distinguish_alibaba_from_gem5() {
    for (text, format) in [
        ("1,R,4096,64,1000\n1,W,8192,64,2000\n", Format::Gem5),
        ("1,r,4096,4096,1000\n1,w,8192,512,2000\n", Format::Alibaba),
    ] {
        assert_eq!(open_reader(text).unwrap().format(), format);
    }
}

#[test]
fn disksim_times_without_fractions_get_a_warning_that_names_the_other_unit() {
    for (text, expected) in [
        ("0 0 8 8 0\n3 0 16 8 1\n", "may be disksim-ns "),
        ("0 0 8 8 0\n30000 0 16 8 1\n", "may be disksim "),
    ] {
        assert!(
            collect_warnings(open_reader(text).unwrap()).contains(expected),
            "{text}"
        );
    }
}

#[test]
fn systor_rows_without_an_operation_are_counted_and_its_header_is_not() {
    let text = "Timestamp,Response,IOType,LUN,Offset,Size\n5.0,,,0,0,512\n5.1,0.1,R,0,0,512\n";
    assert_eq!(read_records(text), [make_request(Read, 0, 512, 0)]);
    let expected = "requests without an operation or a size, skipped: 1";
    assert_eq!(collect_warnings(open_reader(text).unwrap()), expected);
}

#[test]
fn cloud_volumes_get_extents_on_first_access() {
    let format_row = |(volume, offset): (u64, u64)| format!("{volume},W,{offset},8192,1\n");
    let far_offset = 30 << 40;
    let rows = [
        (1, far_offset),
        (2, far_offset),
        (1, far_offset + 4 * MIB - 4096),
        (3, 4 * MIB - 4096),
    ];
    let requests = read_records(String::from_iter(rows.map(format_row)));
    let ranges = Vec::from_iter(
        requests
            .iter()
            .map(|record| (record.address - BASE, record.size)),
    );
    let expected = [
        (0, 8192),
        (4 * MIB, 8192),
        (4 * MIB - 4096, 4096),
        (8 * MIB, 4096),
        (16 * MIB - 4096, 8192),
    ];
    assert_eq!(ranges, expected);
}

#[test]
fn file_and_a_buffered_stream_have_the_demand_of_the_whole_trace() {
    // Five disks get an eighth each, and the last row, in a later chunk, ends above 3 GiB.
    let mut text =
        String::from_iter((0..20_000).map(|index| format!("{},8,512,w,0.0\n", index % 5)));
    text += "0,6291456,512,r,0.0\n";
    let demand = open_reader(&text).unwrap().measure_block_demand().unwrap();
    assert_eq!(
        demand.select_size(Size::gib(1), false).unwrap(),
        Size::gib(32)
    );
    assert_eq!(
        demand.select_size(Size::gib(25), true).unwrap(),
        Size::gib(25)
    );
    let message = demand
        .select_size(Size::gib(24), true)
        .unwrap_err()
        .to_string();
    assert!(
        message.contains("of 24GiB; set block.size to 32GiB"),
        "{message}"
    );

    let mut stream = open_reader(&text).unwrap();
    assert_eq!(
        stream
            .buffer_and_measure(tempfile::tempfile().unwrap())
            .unwrap(),
        demand
    );
    assert!(read_all(&mut stream).unwrap() == try_read(&text).unwrap());
}

#[test]
fn disks_beyond_the_largest_region_are_an_error_that_names_the_limit() {
    let text = "0,8,512,w,0.0\n1,30000000000,512,w,0.0\n";
    let message = open_reader(text)
        .unwrap()
        .measure_block_demand()
        .unwrap_err()
        .to_string();
    assert!(message.contains("more than 16TiB"), "{message}");
}

#[test]
fn bad_row_is_an_error_at_its_line() {
    for (text, expected) in [
        ("1,R,0,512,5\n1,R,0,512,6\n1,X,0,512,7\n", "R or W"),
        ("5,0,8,0,1\n5,0,8,1,1\n5,0,8,2,1\n", "0 (read) or 1 (write)"),
        (
            "5.0,0.1,R,0,0,512\n5.0,0.1,R,0,0,512\n5.0,0.1,R,0,0\n",
            "offset in bytes",
        ),
        (
            "0,0,512,r,0.1\n0,0,512,r,0.2\n0,0,512,r,1e3\n",
            "the end of the line",
        ),
        (
            "0.1 0 0 8 1\n0.2 0 0 8 1\n9999999999999.0 0 0 8 1\n",
            "70 years",
        ),
    ] {
        let message = get_read_error(text);
        assert!(
            message.starts_with("line 3:") && message.contains(expected),
            "{message}"
        );
    }
}

#[test]
fn oversized_transfer_error_names_only_the_limit() {
    let message = get_read_error("1,web,0,Read,0,512,9\n2,web,0,Read,0,5000000000,9\n");
    assert_eq!(message, "line 2: expected a read or write of at most 4 GiB");
}
