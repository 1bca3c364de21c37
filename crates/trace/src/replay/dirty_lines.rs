//! The dirty lines of the CPU's cache and their bytes, for traces that flush and have data.

use std::collections::BTreeMap;
use std::ops::Range;

use pcmdimm_controller::Kind;
use pcmdimm_units::{LINE_LEN, LINE_SIZE};

use crate::{RecordBatch, TraceRecord};

/// The data that was stored to a line. `valid_mask` has a bit for each byte that is known.
struct StoredBytes {
    valid_mask: u64,
    bytes: [u8; LINE_LEN],
}

#[derive(Default)]
pub(super) struct DirtyLines {
    /// The bytes are `None` if no store to the line had data.
    lines: BTreeMap<u64, Option<Box<StoredBytes>>>,
}

impl DirtyLines {
    /// Marks `line` dirty, and copies the part of `data`, stored at `address`, that is in it.
    pub(super) fn record_store(&mut self, line: u64, address: u64, data: &[u8]) {
        let stored = self.lines.entry(line).or_default();
        let start = address.max(line);
        let end = (address + data.len() as u64).min(line + LINE_SIZE);
        if start < end {
            let empty = || {
                Box::new(StoredBytes {
                    valid_mask: 0,
                    bytes: [0; LINE_LEN],
                })
            };
            let stored = stored.get_or_insert_with(empty);
            let offset = (start - line) as usize;
            let len = (end - start) as usize;
            stored.bytes[offset..][..len]
                .copy_from_slice(&data[(start - address) as usize..][..len]);
            stored.valid_mask |= make_byte_mask(offset, len);
        }
    }

    /// Returns the first dirty line that starts in `range`.
    pub(super) fn find_first_in(&self, range: Range<u64>) -> Option<u64> {
        self.lines.range(range).next().map(|(&line, _)| line)
    }

    /// Marks `line` clean, and appends its write-back to `output` if it was dirty. If only some
    /// bytes are known, each contiguous run of them becomes a separate write.
    pub(super) fn write_back(&mut self, line: u64, output: &mut RecordBatch) {
        match self.lines.remove(&line) {
            None => {}
            Some(None) => output.push(TraceRecord::new(Kind::Write, line, LINE_SIZE as u32)),
            Some(Some(mut stored)) => {
                while stored.valid_mask != 0 {
                    let offset = stored.valid_mask.trailing_zeros() as usize;
                    let len = (stored.valid_mask >> offset).trailing_ones() as usize;
                    let write = TraceRecord::new(Kind::Write, line + offset as u64, len as u32);
                    output.push_with_data(write, &stored.bytes[offset..][..len]);
                    stored.valid_mask &= !make_byte_mask(offset, len);
                }
            }
        }
    }
}

/// Returns a mask of `len` bits from bit `offset` on. `len` must be from 1 to 64.
fn make_byte_mask(offset: usize, len: usize) -> u64 {
    u64::MAX >> (64 - len) << offset
}
