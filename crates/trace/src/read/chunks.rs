//! Splits a stream of text into chunks of whole lines.

use std::io::Read;

use pcmdimm_controller::Request;

use super::parser::LinePosition;
use crate::TraceError;
use crate::compression::Input;

/// The maximum length of a line: the largest write in hex, plus its other fields.
const MAX_LINE_LEN: usize = 2 * Request::MAX_LEN as usize + 4096;

const READ_LEN: usize = 128 << 10;

pub(super) struct ChunkReader {
    pub input: Input,
    /// The current chunk, then the beginning of the line after it.
    buffer: Vec<u8>,
    chunk_len: usize,
    is_input_exhausted: bool,
}

impl ChunkReader {
    pub(super) fn new(input: Input) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            chunk_len: 0,
            is_input_exhausted: false,
        }
    }

    /// A copy that has the same buffered text, and continues with `input`.
    pub(super) fn clone_with_input(&self, input: Input) -> Self {
        Self {
            input,
            buffer: self.buffer.clone(),
            ..*self
        }
    }

    /// Returns the current chunk. Only the last line of the stream can lack a line ending.
    #[inline]
    pub(super) fn chunk(&self) -> &[u8] {
        &self.buffer[..self.chunk_len]
    }

    /// Returns whether a line is left at `position`. At the end of the current chunk, first reads
    /// the next chunk, which can block, and moves `position` to its start. Fails if a line exceeds
    /// `MAX_LINE_LEN`.
    ///
    /// The chunk boundaries do not depend on how a pipe delivers the bytes.
    pub(super) fn ensure_line(&mut self, position: &mut LinePosition) -> Result<bool, TraceError> {
        if position.offset < self.chunk_len {
            return Ok(true);
        }
        position.offset = 0;
        self.buffer.drain(..self.chunk_len);
        self.chunk_len = 0;
        while self.chunk_len == 0 && !self.is_input_exhausted {
            if self.buffer.len() > MAX_LINE_LEN {
                return Err(TraceError::LineTooLong {
                    line: position.line_count + 1,
                    max_len: MAX_LINE_LEN,
                });
            }
            let search_start = self.buffer.len().saturating_sub(1);
            self.buffer.reserve(READ_LEN);
            let read_len = self
                .input
                .by_ref()
                .take(READ_LEN as u64)
                .read_to_end(&mut self.buffer)?;
            self.is_input_exhausted = read_len < READ_LEN;
            // A CR in the last byte may be the first half of a CRLF.
            let new_text = &self.buffer[search_start..];
            let new_text = new_text.strip_suffix(b"\r").unwrap_or(new_text);
            let last_line_end = memchr::memrchr2(b'\n', b'\r', new_text);
            self.chunk_len =
                last_line_end.map_or(0, |last_line_end| search_start + last_line_end + 1);
        }
        if self.is_input_exhausted {
            self.chunk_len = self.buffer.len();
        }
        Ok(self.chunk_len > 0)
    }
}
