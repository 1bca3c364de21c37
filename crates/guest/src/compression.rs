//! Decompression of kernels and kernel modules.

use std::io::{self, Read};

use flate2::read::GzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::StreamingDecoder;

/// Decompresses xz, zstd or gzip data. Returns `None` if `bytes` are in none of these formats.
///
/// Data after the first stream is ignored: a bzImage has the uncompressed size there.
pub(crate) fn decompress(bytes: &[u8]) -> io::Result<Option<Vec<u8>>> {
    let mut output = Vec::new();
    match bytes {
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            XzReader::new(bytes, false).read_to_end(&mut output)?
        }
        [0x1f, 0x8b, ..] => GzDecoder::new(bytes).read_to_end(&mut output)?,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => decompress_zstd(bytes, &mut output)?,
        _ => return Ok(None),
    };
    Ok(Some(output))
}

/// Decodes one frame and verifies its checksum, which ruzstd only computes. Returns its length.
fn decompress_zstd(bytes: &[u8], output: &mut Vec<u8>) -> io::Result<usize> {
    let mut reader = StreamingDecoder::new(bytes).map_err(io::Error::other)?;
    let len = reader.read_to_end(output)?;
    let frame = reader.into_frame_decoder();
    let expected = frame.get_checksum_from_data();
    if expected.is_some() && expected != frame.get_calculated_checksum() {
        return Err(io::Error::other("zstd checksum mismatch"));
    }
    Ok(len)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tools::{create_memory_file, create_tool_command, run_to_completion};

    /// The commands with which Linux's build compresses a kernel, with smaller xz tables.
    const COMPRESSORS: [&str; 3] = [
        "xz --check=crc32 --x86 --lzma2=dict=1MiB",
        "zstd -1 --long=27",
        "gzip -n -9",
    ];

    fn create_data() -> Vec<u8> {
        (0..5000_u32)
            .flat_map(|number| (number * 0xe8).to_le_bytes())
            .collect()
    }

    fn compress_data(script: &str) -> Vec<u8> {
        let input = create_memory_file("input", &create_data()).unwrap();
        let mut shell = create_tool_command("sh", "dash").unwrap();
        run_to_completion(shell.args(["-c", &format!("cat | {script}")]).stdin(input)).unwrap()
    }

    #[test]
    fn each_format_is_decompressed_with_or_without_a_size_suffix() {
        for script in COMPRESSORS {
            for suffix in [&[][..], &[0x20, 0x4e, 0, 0]] {
                let output = decompress(&[&compress_data(script), suffix].concat()).unwrap();
                assert!(output == Some(create_data()), "{script}");
            }
        }
    }

    #[test]
    fn corrupt_data_is_rejected() {
        for script in COMPRESSORS {
            let mut bytes = compress_data(script);
            *bytes.last_mut().unwrap() ^= 1;
            assert!(decompress(&bytes).is_err(), "{script}");
        }
    }
}
