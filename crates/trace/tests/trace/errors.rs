//! Bad input gets a message that names the cause, and never a panic.

use pcmdimm_trace::{Format, TraceReader};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::support::{get_read_error, read_all};

#[test]
fn invalid_line_error_has_number_and_cause() {
    for (text, line, cause) in [
        ("0x40 R\n0x80 W\n0xc", 3, "truncated"),
        ("0x40 READ 0\n0x80 WIRTE 4\n", 2, "\"WIRTE\""),
        ("0x80 WIRTE 4\n0x40 READ 0\n", 1, "\"WIRTE\""),
        ("LOAD 4096\nST 4096\n", 1, "\"LOAD\""),
        ("R 0\nfooter\n", 2, "\"footer\""),
        ("R 0\nR 0x10000000000000000\n", 2, "an address"),
        ("R 0\nR 1,024\n", 2, "commas"),
        ("R 0\nR -64\n", 2, "\"-64\""),
        ("R 0\nR 0 0\n", 2, "1 to 4194304"),
        ("R 0\nR 0 4194305\n", 2, "1 to 4194304"),
        ("R 0\nW 0 2 abcdef\n", 2, "two hex digits"),
        ("R 0\nW 0 2 abgd\n", 2, "two hex digits"),
        ("R 0\n@200 R 0\n", 2, "with a unit"),
        ("R 0\nS 0x40\n", 2, "the end of the line"),
        (
            "0x40 READ 0\n0x40 READ 18446744073709551615\n",
            2,
            "70 years",
        ),
        (" L 0402a000,4\n S 0402a0", 2, "a comma and a size"),
        ("R 0\nR 0\nLD 0x40\n", 3, "a line of a pcmdimm trace"),
        ("\naddress,op\n0x40,R\n", 2, "LD|ST ADDRESS"),
        ("\nR 0 99999999999\n", 2, "1 to 4194304"),
        ("Some title\nLD 7ffc10\nST 7ffc50\n", 2, "write 0x before"),
        ("R 7ffc10 64\n", 1, "write 0x before"),
        ("0x40 LOAD 5\n0x80 STORE 9\n", 1, "\"LOAD\""),
        ("0x40 READ 0\n0x80 WRITE\n", 2, "--format dramsim2-misc"),
        ("0x40 READ 0\n0x80 WRITE 4a\n", 2, "\"4a\""),
        ("0x40 READ 0\n0x80 WRITE 1,5 ns\n", 2, "a time with a unit"),
        ("0x40 read 30 64\n", 1, "a line of a dramsim3"),
        ("3 0x40 R\n4 0x40 W\n5 0x8", 3, "truncated"),
        ("0 0x40 R\n1 0x80 X\n", 2, "\"X\""),
        ("R 0x40 0\nW 0x80 70\nR 0xc0 150\n", 1, "look like times"),
        (
            "0: read 0x0\n1: (4) write 0x0 0x01\n",
            2,
            "each byte of the length",
        ),
        ("x,64,64,0\nr,64,64,5\n", 1, "a command"),
        ("r,n/a,64,0\nr,64,64,5\n", 1, "in decimal"),
        ("\"r\";64;64;1e3\n", 1, "nearly a line of a gem5 trace"),
        ("1.28E+17,web,0,Read,0,512,9,\n", 1, "whole digits"),
        (
            "1538400000\t16\t8\t1\t3\n",
            1,
            "nearly a line of a tencent trace",
        ),
        ("r,64,64,0\nr,64,64\n", 2, "truncated"),
        ("R 0\n\u{1b}[2J\n", 2, "\\u{1b}[2J"),
    ] {
        let message = get_read_error(text);
        let located = message.starts_with(&format!("line {line}: "));
        assert!(located && message.contains(cause), "{text:?}: {message}");
    }
}

#[test]
fn non_trace_file_error_names_its_type() {
    for (bytes, cause) in [
        (&b""[..], "no requests"),
        (b"# nothing\n\n", "no requests"),
        (b"NVMV1\n", "no requests"),
        (b"==9== Lackey\n", "--trace-mem=yes"),
        (b"\x04\x22\x4d\x18", "lz4cat"),
        (b"\x07tae\0\0\0\0", "blkparse -i"),
        (b"\x01\x02\0\0\0", "binary data"),
    ] {
        let message = get_read_error(bytes);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn wrong_format_error_names_detected_format() {
    for &format in Format::ALL
        .iter()
        .filter(|&&format| format != Format::Ramulator2)
    {
        let mut reader = TraceReader::new("LD 0x40\n".as_bytes(), Some(format)).unwrap();
        let message = read_all(&mut reader).unwrap_err().to_string();
        assert!(
            message.contains("looks like a ramulator2 trace"),
            "{message}"
        );
    }
}

#[test]
fn unterminated_line_is_rejected() {
    let error = TraceReader::new(std::io::repeat(b'7'), None).err().unwrap();
    assert!(
        error.to_string().starts_with("line 1: longer than"),
        "{error}"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_text_gives_records_or_an_error_at_a_line_that_exists(
        text in "((R|W|S|M|LD|READ|NVMV1|0x|[0-9a-f]{1,18}|@|\\+|ns|\\.|:|,|#|==|é)[ \t\n]?){0,40}",
        format in proptest::option::of(proptest::sample::select(Format::ALL)),
    ) {
        let lines = text.lines().count() as u64;
        match TraceReader::new(std::io::Cursor::new(text), format).and_then(|mut reader| read_all(&mut reader)) {
            Ok(records) => prop_assert!((1..=2 * lines).contains(&(records.len() as u64))),
            Err(pcmdimm_trace::TraceError::InvalidLine { line, .. }) => prop_assert!(line <= lines),
            Err(error) => prop_assert!(error.to_string().contains("no requests")),
        }
    }
}
