//! A bounded buffer for the end of a command's output.

use std::collections::VecDeque;
use std::io::{self, Write};

/// A writer that retains only the last `CAPACITY` bytes.
#[derive(Default)]
pub struct TailBuffer<const CAPACITY: usize> {
    bytes: VecDeque<u8>,
}

impl<const CAPACITY: usize> TailBuffer<CAPACITY> {
    /// Returns up to `max_len` of the last bytes, decoded lossily as UTF-8.
    pub fn to_text(&self, max_len: usize) -> String {
        let start = self.bytes.len().saturating_sub(max_len);
        let bytes: Vec<u8> = self.bytes.range(start..).copied().collect();
        String::from_utf8_lossy(&bytes).into()
    }

    /// Returns this buffer's bytes, followed by those of `other`.
    pub fn concat(self, other: Self) -> Vec<u8> {
        self.bytes.into_iter().chain(other.bytes).collect()
    }
}

impl<const CAPACITY: usize> Write for TailBuffer<CAPACITY> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.bytes.extend(bytes);
        self.bytes
            .drain(..self.bytes.len().saturating_sub(CAPACITY));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_end_of_a_long_output_is_retained() {
        const CAPACITY: usize = 64 << 10;
        let mut buffer = TailBuffer::<CAPACITY>::default();
        for number in 0..CAPACITY {
            writeln!(buffer, "{number}").unwrap();
        }
        assert_eq!(buffer.bytes.len(), CAPACITY);
        assert_eq!(buffer.to_text(7), "\n65535\n");
    }
}
