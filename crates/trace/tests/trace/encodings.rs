//! A trace means the same however it was saved.

use std::io::Write;

use bzip2::write::BzEncoder;
use flate2::write::GzEncoder;
use lzma_rust2::{XzOptions, XzWriter};
use pcmdimm_trace::TraceSource;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::mutations::load_seeds;
use crate::support::{
    get_read_error, make_read, make_write, open_reader, read_all, read_records, try_read,
};

const CLEAN: &str = "0x40 READ 0\n0x80 WRITE 4\n0xc0 READ 8\n";

fn compress_gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn compress_zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

fn compress_xz(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = XzWriter::new(Vec::new(), XzOptions::with_preset(0)).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn compress_bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn line_ends_spacing_and_case_do_not_matter() {
    for text in [
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', " \n\n\t"),
        CLEAN.replace(' ', "\t"),
        CLEAN.replace(' ', "\u{a0}"),
        CLEAN.to_lowercase(),
        CLEAN.to_uppercase(),
        CLEAN.trim_end().into(),
        format!("\u{feff}{CLEAN}\u{1a}"),
        "# a long preamble\n".repeat(20_000) + CLEAN,
    ] {
        assert_eq!(read_records(&text), read_records(CLEAN), "{text:?}");
    }
}

#[test]
fn every_text_format_ignores_line_endings_case_and_encoding() {
    let is_text = |text: &String| text.bytes().all(|byte| byte == b'\n' || byte >= b' ');
    let texts = load_seeds()
        .into_iter()
        .filter_map(|seed| String::from_utf8(seed).ok());
    let texts = Vec::from_iter(texts.filter(is_text));
    assert!(texts.len() >= 28, "{}", texts.len());
    for text in texts {
        let windows_text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let variants = [
            text.replace('\n', "\r").into_bytes(),
            text.replace('\n', " \n\n").into_bytes(),
            text.to_lowercase().into_bytes(),
            text.to_uppercase().into_bytes(),
            windows_text
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
            windows_text
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect(),
            windows_text.into_bytes(),
        ];
        let parse = |bytes: &[u8]| (open_reader(bytes).unwrap().format(), try_read(bytes).ok());
        for (index, variant) in variants.iter().enumerate() {
            assert_eq!(
                parse(variant),
                parse(text.as_bytes()),
                "variant {index} of {text}"
            );
        }
    }
}

#[test]
fn truncated_compressed_file_is_reported_without_debug_output() {
    for whole in [compress_gzip, compress_zstd, compress_xz, compress_bzip2]
        .map(|compress| compress(CLEAN.repeat(9).as_bytes()))
    {
        for length in 8..whole.len() {
            let message = get_read_error(&whole[..length]);
            assert!(message.contains("corrupt or truncated"), "{message}");
            assert!(
                !message.contains(['{', '"']) && !message.contains("Eof"),
                "{message}"
            );
        }
    }
}

#[test]
fn utf16_with_byte_order_mark_is_decoded() {
    let text = format!("\u{feff}# größe 🙂\r\n{CLEAN}");
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let bytes: Vec<_> = text.encode_utf16().flat_map(to_bytes).collect();
        assert_eq!(read_records(bytes), read_records(CLEAN));
    }
}

#[test]
fn utf16_without_byte_order_mark_is_rejected() {
    for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
        let message = get_read_error(Vec::from_iter(CLEAN.encode_utf16().flat_map(to_bytes)));
        assert!(
            message.contains("UTF-16 without a byte-order mark"),
            "{message}"
        );
    }
}

#[test]
fn utf32_is_rejected() {
    for text in [CLEAN.into(), format!("\u{feff}{CLEAN}")] {
        for to_bytes in [u32::to_le_bytes, u32::to_be_bytes] {
            let message = get_read_error(Vec::from_iter(
                text.chars().map(u32::from).flat_map(to_bytes),
            ));
            assert!(message.contains("UTF-32"), "{message}");
        }
    }
}

#[test]
fn title_is_skipped_with_warning() {
    for title in [
        "Address Type Cycle",
        "Trace of run 3, 2026-01-05",
        "2026-01-05 mcf on 4 cores",
    ] {
        let mut reader = open_reader(format!("{title}\n\n{CLEAN}")).unwrap();
        assert_eq!(read_all(&mut reader).unwrap().len(), 3);
        assert_eq!(
            reader.warnings(),
            [format!("line 1 is taken for a title: {title:?}")]
        );
    }
}

#[test]
fn every_member_of_a_compressed_file_is_read() {
    let skippable = [0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 9, 9].to_vec();
    let first = b"R 0x40\nW 0x";
    let second = b"80\n";
    for file in [
        [compress_gzip(first), compress_gzip(second)].concat(),
        [skippable, compress_zstd(first), compress_zstd(second)].concat(),
        [compress_xz(first), vec![0; 4], compress_xz(second)].concat(),
        [compress_bzip2(first), compress_bzip2(second)].concat(),
    ] {
        assert_eq!(read_records(file), [make_read(0x40), make_write(0x80)]);
    }
}

#[test]
fn corrupt_compressed_data_is_an_error() {
    let text: String = (0..30_000)
        .map(|line| format!("R {}\n", line * 64))
        .collect();
    for whole in [compress_gzip, compress_zstd, compress_xz, compress_bzip2]
        .map(|compress| compress(text.as_bytes()))
    {
        assert_eq!(read_records(&whole).len(), 30_000);
        let mut bad_checksum = whole.clone();
        bad_checksum[whole.len() - 3] ^= 1;
        for damaged in [&whole[..whole.len() / 2], &bad_checksum] {
            let message = get_read_error(damaged);
            assert!(message.contains("corrupt or truncated"), "{message}");
        }
    }
}

#[test]
fn oversized_zstd_window_is_rejected_only_if_used() {
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0, 21 << 3];
    let raw_block =
        |is_last: bool| [&[7 << 3 | u8::from(is_last), 0, 0], &b"R 0x40\n"[..]].concat();
    let short = [&header[..], &raw_block(true)].concat();
    assert_eq!(read_records(short.repeat(2)), [make_read(0x40); 2]);
    let long = [
        &header[..],
        &raw_block(false).repeat(5000),
        &raw_block(true),
    ]
    .concat();
    let message = get_read_error(long);
    assert!(
        message.contains("512 MiB") && message.contains("zstd -dc --long=31"),
        "{message}"
    );
}

#[test]
fn line_numbers_are_correct_across_chunk_boundaries() {
    for padding in 0..8 {
        let text = " ".repeat(padding) + &"R 0x40\r\n".repeat(20_000) + "X\r\n";
        let message = get_read_error(text);
        assert!(message.starts_with("line 20001:"), "{message}");
    }
}
