//! Decompresses gzip, zstd, xz and bzip2 streams in bounded memory.

use std::io::{self, BufRead, BufReader, ErrorKind, Read};

use bzip2::read::MultiBzDecoder;
use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

/// A stream of bytes that can move to the reader thread.
pub(crate) type Input = Box<dyn Read + Send>;

/// The maximum size of a decompressor's history.
const MAX_WINDOW_SIZE: u64 = 512 << 20;
const MAX_ZSTD_BLOCK_SIZE: u64 = 128 << 10;

/// Returns the first `len` bytes of `input`, and a stream that still starts with them.
pub(crate) fn peek_prefix(mut input: Input, len: u64) -> io::Result<(Vec<u8>, Input)> {
    let mut prefix = Vec::new();
    input.by_ref().take(len).read_to_end(&mut prefix)?;
    Ok((
        prefix.clone(),
        Box::new(io::Cursor::new(prefix).chain(input)),
    ))
}

/// Wraps `input` in the decompressor that its magic number selects, if any.
pub(crate) fn decompress(input: Input) -> io::Result<Input> {
    let (magic, input) = peek_prefix(input, 8)?;
    let (tool, decoder): (_, Input) = match magic[..] {
        [0x1f, 0x8b, ..] => ("gzip", Box::new(MultiGzDecoder::new(input))),
        // A normal frame, or a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            ("zstd", Box::new(MultiZstdDecoder::new(input)))
        }
        [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            // The decoder's own tables count against the limit.
            let limit_kib = (MAX_WINDOW_SIZE >> 10) as u32 + 1024;
            (
                "xz",
                Box::new(XzReader::new_mem_limit(
                    BufReader::new(input),
                    true,
                    limit_kib,
                )),
            )
        }
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => ("bzip2", Box::new(MultiBzDecoder::new(input))),
        _ => return Ok(input),
    };
    Ok(Box::new(Decompressor { tool, decoder }))
}

/// Adds the cause and a remedy to the errors of `decoder`.
struct Decompressor {
    /// The command-line program for this compression format.
    tool: &'static str,
    decoder: Input,
}

impl Read for Decompressor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let tool = self.tool;
        self.decoder
            .read(buffer)
            .map_err(|error| match error.raw_os_error() {
                Some(_) => error,
                None if error.kind() == ErrorKind::OutOfMemory => io::Error::other(format!(
                    "its {tool} window is over the limit of {} MiB; \
                 pipe it in with `{tool} -dc{} FILE | pcmdimm replay -`",
                    MAX_WINDOW_SIZE >> 20,
                    if tool == "zstd" { " --long=31" } else { "" },
                )),
                None => io::Error::other(format!(
                    "its {tool} data is corrupt or truncated ({error}); copy or compress it again"
                )),
            })
    }
}

/// Decodes every frame of a zstd stream, and verifies the checksums.
struct MultiZstdDecoder {
    input: BufReader<Input>,
    frame: FrameDecoder,
    is_in_frame: bool,
    /// Whether the frame's window exceeds the limit. That is harmless unless its content does too.
    has_oversized_window: bool,
}

impl MultiZstdDecoder {
    fn new(input: Input) -> Self {
        Self {
            input: BufReader::new(input),
            frame: FrameDecoder::new(),
            is_in_frame: false,
            has_oversized_window: false,
        }
    }

    /// Reads a frame header (RFC 8878, section 3.1.1.1) and starts a new decoder, or consumes all
    /// of a skippable frame. Fails with `OutOfMemory` if the decoder rejects the window size.
    fn start_frame(&mut self) -> io::Result<()> {
        const SINGLE_SEGMENT: u8 = 0x20;
        let mut header = [0; 6];
        self.input.read_exact(&mut header)?;
        let [.., descriptor, window] = header;
        let window = (8 + u64::from(window & 7)) << (7 + (window >> 3));
        self.has_oversized_window = descriptor & SINGLE_SEGMENT == 0 && window > MAX_WINDOW_SIZE;
        // A decoder that is used again reserves the whole window at once.
        self.frame = FrameDecoder::new();
        self.frame
            .set_max_window_size(if self.has_oversized_window {
                window
            } else {
                MAX_WINDOW_SIZE
            });
        match self.frame.reset(header.chain(&mut self.input)) {
            Ok(()) => self.is_in_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                io::copy(
                    &mut self.input.by_ref().take(length.into()),
                    &mut io::sink(),
                )?;
            }
            Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
                return Err(ErrorKind::OutOfMemory.into());
            }
            Err(_) => return Err(io::Error::other("incomplete or invalid frame header")),
        }
        Ok(())
    }
}

impl Read for MultiZstdDecoder {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.is_in_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.frame.can_collect() > 0 {
                return self.frame.read(buffer);
            } else if self.frame.is_finished() {
                self.is_in_frame = false;
                let checksum = self.frame.get_checksum_from_data();
                if checksum.is_some() && checksum != self.frame.get_calculated_checksum() {
                    return Err(io::Error::other("wrong checksum"));
                }
            } else if self.has_oversized_window
                && self.frame.blocks_decoded() as u64 >= MAX_WINDOW_SIZE / MAX_ZSTD_BLOCK_SIZE
            {
                return Err(ErrorKind::OutOfMemory.into());
            } else {
                self.frame
                    .decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1))
                    // The decoder's messages contain the `Debug` output of their causes.
                    .map_err(|_| io::Error::other("incomplete or invalid block"))?;
            }
        }
    }
}
