//! Next-row prefetching for sequential reads.

use pcmdimm_units::PAGE_SIZE;

/// Tracks the address range of the latest run of consecutive reads in a channel.
#[derive(Debug, Default)]
pub(crate) struct StreamDetector {
    start: u64,
    end: u64,
}

impl StreamDetector {
    /// Records a read within one row, and returns whether the next row should be prefetched.
    ///
    /// A run counts as a stream once it crosses a row boundary. Prefetching stops at each page
    /// boundary, where large random reads end.
    pub(crate) fn record_read(&mut self, address: u64, len: u64, row_size: u64) -> bool {
        if address != self.end {
            self.start = address;
        }
        self.end = address + len;
        let enters_row = address.is_multiple_of(row_size) && address > self.start;
        enters_row && !(address + row_size).is_multiple_of(PAGE_SIZE)
    }
}
