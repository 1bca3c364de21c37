//! Buffered and optionally compressed output files.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::compression;

/// An output file: gzip if its name ends in `.gz`, zstd if it ends in `.zst`, and otherwise plain.
///
/// It has no buffer, so the writes should be large.
pub struct TraceFile {
    encoder: FileEncoder,
}

enum FileEncoder {
    Plain(File),
    Gzip(Box<GzEncoder<File>>),
    /// Each write is a frame of its own.
    Zstd(File),
}

impl TraceFile {
    /// Creates or replaces the file.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let file = File::create(&path)?;
        let encoder = match path
            .as_ref()
            .extension()
            .and_then(|extension| extension.to_str())
        {
            Some("gz") => FileEncoder::Gzip(Box::new(GzEncoder::new(file, Compression::fast()))),
            Some("zst") => FileEncoder::Zstd(file),
            _ => FileEncoder::Plain(file),
        };
        Ok(Self { encoder })
    }

    /// Returns up to 64 bytes of the content of a file that starts with `prefix`, and may be
    /// compressed.
    ///
    /// For zstd, `prefix` must hold all of the first frame.
    pub fn decompress_prefix(prefix: &[u8]) -> Vec<u8> {
        let mut text = Vec::new();
        if let Ok(input) = compression::decompress(Box::new(io::Cursor::new(prefix.to_vec()))) {
            // `prefix` is truncated, so an error is expected.
            let _ = input.take(64).read_to_end(&mut text);
        }
        text
    }

    /// Writes the compressor's last bytes.
    pub fn finish(self) -> io::Result<()> {
        match self.encoder {
            FileEncoder::Gzip(encoder) => encoder.finish().map(drop),
            FileEncoder::Plain(_) | FileEncoder::Zstd(_) => Ok(()),
        }
    }
}

impl Write for TraceFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.encoder {
            FileEncoder::Plain(file) => file.write(bytes),
            FileEncoder::Gzip(encoder) => encoder.write(bytes),
            FileEncoder::Zstd(file) => {
                file.write_all(&compress_to_vec(bytes, CompressionLevel::Fastest))?;
                Ok(bytes.len())
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match &mut self.encoder {
            FileEncoder::Plain(file) | FileEncoder::Zstd(file) => file.flush(),
            FileEncoder::Gzip(encoder) => encoder.flush(),
        }
    }
}

/// A buffered writer that stores its first error, and returns it from `into_inner`.
pub(crate) struct DeferredErrorWriter<W> {
    output: W,
    buffer: Vec<u8>,
    status: io::Result<()>,
}

impl<W: Write> DeferredErrorWriter<W> {
    const BUFFER_LEN: usize = 1 << 18;

    /// Writes and flushes `header` at once, so that a prefix of a compressed file contains it. An
    /// error is deferred to `into_inner`.
    pub(crate) fn new(mut output: W, header: &str) -> Self {
        let status = output
            .write_all(header.as_bytes())
            .and_then(|()| output.flush());
        Self {
            output,
            buffer: Vec::new(),
            status,
        }
    }

    /// Calls `format_entry` to append to the buffer, and writes the buffer to the output once it
    /// reaches `BUFFER_LEN`. Does nothing after an error.
    pub(crate) fn append(&mut self, format_entry: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) {
        if self.status.is_ok() {
            self.status = format_entry(&mut self.buffer);
        }
        if self.status.is_ok() && self.buffer.len() >= Self::BUFFER_LEN {
            self.status = self.output.write_all(&self.buffer);
            self.buffer.clear();
        }
    }

    /// Writes the buffer, and returns the output or the first error.
    pub(crate) fn into_inner(mut self) -> io::Result<W> {
        self.status?;
        self.output.write_all(&self.buffer)?;
        Ok(self.output)
    }
}
