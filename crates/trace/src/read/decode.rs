//! Decodes text, and rejects files that are not text.

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::TraceError;
use crate::compression::{Input, peek_prefix};

/// The number of decoded bytes that must not contain NUL.
const TEXT_CHECK_LEN: u64 = 264;

/// Fails if `prefix`, the start of a file, has the magic number of a type that is not a trace.
pub(super) fn reject_known_file_types(prefix: &[u8]) -> Result<(), TraceError> {
    const TAR_MAGIC_RANGE: std::ops::Range<usize> = 257..262;
    const EXTRACT: &str = "extract the trace from it";
    let (kind, remedy) = match prefix.first_chunk() {
        Some(b"\x04\x22\x4d\x18") => (
            "an lz4 file",
            "pipe it in with `lz4cat FILE | pcmdimm replay -`",
        ),
        Some(b"PK\x03\x04") => ("a zip archive", EXTRACT),
        _ if prefix.get(TAR_MAGIC_RANGE) == Some(b"ustar") => ("a tar archive", EXTRACT),
        Some(b"\x7fELF") => (
            "a program",
            "record it with `pcmdimm run --record`, or with Valgrind",
        ),
        Some(b"\x07tae") => (
            "blktrace's binary output",
            "pipe it in with `blkparse -i NAME | pcmdimm replay -`",
        ),
        _ => return Ok(()),
    };
    Err(TraceError::WrongFileType { kind, remedy })
}

/// Transcodes `input` to UTF-8 if it starts with a UTF-16 byte-order mark. Fails if the result
/// starts with binary data, which is also what other wide encodings yield.
pub(super) fn decode_text(input: Input) -> Result<Input, TraceError> {
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(input);
    let (prefix, text) = peek_prefix(Box::new(decoder), TEXT_CHECK_LEN)?;
    if prefix.contains(&0) {
        return Err(TraceError::NotText);
    }
    Ok(text)
}
