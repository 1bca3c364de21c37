//! Maps each page of a trace that is outside the module to a page of far memory, on first touch.

use std::ops::Range;

use pcmdimm_media::storage::SparseArray;
use pcmdimm_units::{PAGE_SIZE, Size};
use rustc_hash::FxHashMap;

use crate::{IssueTime, RecordBatch, TraceError, TraceRecord};

/// A bitmap of far memory's pages.
struct PageSet {
    /// The dense part, for the first pages. The host allocates its memory on first touch.
    low: Vec<u64>,
    high: SparseArray<u64>,
}

impl PageSet {
    /// 2 MiB of bits, for 64 GiB.
    const MAX_LOW_WORDS: u64 = 1 << 18;

    fn new(far_size: u64) -> Self {
        let words = (far_size / PAGE_SIZE / 64).min(Self::MAX_LOW_WORDS);
        Self {
            low: vec![0; words as usize],
            high: SparseArray::default(),
        }
    }

    #[inline(always)]
    fn insert(&mut self, page: u64) {
        let low = self.low.get_mut((page / 64) as usize);
        *low.unwrap_or_else(|| self.high.get_mut(page / 64)) |= 1 << (page % 64);
    }

    #[inline]
    fn contains(&self, page: u64) -> bool {
        let low = self.low.get((page / 64) as usize).copied();
        low.unwrap_or_else(|| self.high.get(page / 64)) >> (page % 64) & 1 == 1
    }

    /// Inserts the page of each of `records`, and stops at the first record that is empty, crosses
    /// a page boundary or is beyond the dense bitmap `low`. Returns the number of records before
    /// it.
    fn insert_leading(&mut self, records: &[TraceRecord]) -> usize {
        let low = &mut self.low[..];
        let needs_slow_path = |record: &TraceRecord| {
            let page = record.address / PAGE_SIZE;
            // A size of 0 wraps around, so that the record takes the slow path.
            let last = record.address % PAGE_SIZE + u64::from(record.size.wrapping_sub(1));
            let word = low
                .get_mut((page / 64) as usize)
                .filter(|_| last < PAGE_SIZE);
            word.map(|word| *word |= 1 << (page % 64)).is_none()
        };
        records
            .iter()
            .position(needs_slow_path)
            .unwrap_or(records.len())
    }
}

/// Translates a trace's addresses so that no two of them share a byte. A page inside far memory is
/// identity-mapped, unless it was allocated to another page before its first touch.
pub(super) struct PageMapper {
    far_size: u64,
    /// Addresses that are passed through, although they are not in far memory.
    exempt_range: Range<u64>,
    /// The pages that are identity-mapped, and those that hold a remapped page.
    identity_pages: PageSet,
    allocated_pages: PageSet,
    remapped_pages: FxHashMap<u64, u64>,
    /// The number of pages that the search for a free page has passed.
    scanned_count: u64,
}

impl PageMapper {
    pub(super) fn new(far_size: u64, exempt_range: Range<u64>) -> Self {
        Self {
            far_size,
            exempt_range,
            identity_pages: PageSet::new(far_size),
            allocated_pages: PageSet::new(far_size),
            remapped_pages: FxHashMap::default(),
            scanned_count: 0,
        }
    }

    /// The number of remapped pages.
    pub(super) fn moved_pages(&self) -> u64 {
        self.remapped_pages.len() as u64
    }

    /// Rewrites `batch` with the module's addresses, and splits a record whose pages do not stay
    /// consecutive. `scratch` is overwritten. Fails if far memory has no free page left.
    pub(super) fn translate_batch(
        &mut self,
        batch: &mut RecordBatch,
        scratch: &mut RecordBatch,
    ) -> Result<(), TraceError> {
        let mut translated_count = if self.remapped_pages.is_empty() {
            self.identity_pages.insert_leading(&batch.records)
        } else {
            0
        };
        for record in &mut batch.records[translated_count..] {
            if !self.is_passed_through(record) {
                if crosses_pages(record) {
                    break;
                }
                record.address = self.translate_address(record.address)?;
            }
            translated_count += 1;
        }
        if translated_count == batch.records.len() {
            return Ok(());
        }
        std::mem::swap(batch, scratch);
        batch.clear();
        for (index, (record, data)) in scratch.iter().enumerate() {
            if index < translated_count || self.is_passed_through(&record) {
                batch.push_with_data(record, data);
            } else {
                self.split_record(record, data, batch)?;
            }
        }
        Ok(())
    }

    /// Returns whether `record` needs no translation.
    #[inline]
    fn is_passed_through(&self, record: &TraceRecord) -> bool {
        record.size == 0 || self.is_exempt(record)
    }

    /// Returns whether the record lies entirely in `exempt_range`, whose addresses are not
    /// translated.
    #[inline]
    pub(super) fn is_exempt(&self, &TraceRecord { address, size, .. }: &TraceRecord) -> bool {
        self.exempt_range.contains(&address) && address + u64::from(size) <= self.exempt_range.end
    }

    /// Translates `record` into `output`, split wherever its physical pages are not consecutive.
    fn split_record(
        &mut self,
        record: TraceRecord,
        data: &[u8],
        output: &mut RecordBatch,
    ) -> Result<(), TraceError> {
        let mut chunk = TraceRecord {
            size: 0,
            is_dependent: false,
            ..record
        };
        let mut push_chunk = |chunk: TraceRecord, end: u32| {
            let bytes = data.get((end - chunk.size) as usize..end as usize);
            output.push_with_data(chunk, bytes.unwrap_or_default());
        };
        let mut offset = 0;
        while offset < record.size {
            let address = record.address.wrapping_add(offset.into());
            let size = (record.size - offset).min((PAGE_SIZE - address % PAGE_SIZE) as u32);
            let mapped_address = self.translate_address(address)?;
            if offset == 0 {
                chunk.address = mapped_address;
            } else if mapped_address != chunk.address + u64::from(chunk.size) {
                push_chunk(chunk, offset);
                chunk = TraceRecord {
                    issue_time: IssueTime::IMMEDIATE,
                    address: mapped_address,
                    size: 0,
                    ..chunk
                };
            }
            chunk.size += size;
            offset += size;
        }
        push_chunk(chunk.with_dependent(record.is_dependent), offset);
        Ok(())
    }

    /// Returns the physical address for `address`, and allocates a page if necessary.
    #[inline(always)]
    fn translate_address(&mut self, address: u64) -> Result<u64, TraceError> {
        let page = address / PAGE_SIZE;
        if address < self.far_size
            && (self.remapped_pages.is_empty() || !self.allocated_pages.contains(page))
        {
            self.identity_pages.insert(page);
            return Ok(address);
        }
        let physical_page = match self.remapped_pages.get(&page) {
            Some(&physical_page) => physical_page,
            None => self.allocate_page(page)?,
        };
        Ok(physical_page * PAGE_SIZE + address % PAGE_SIZE)
    }

    /// Maps the trace's `page` to a free page of far memory and returns that page's number, or
    /// fails if none is free. The search starts in the middle and wraps around, so that low
    /// addresses, which most traces use, stay identity-mapped.
    #[cold]
    fn allocate_page(&mut self, page: u64) -> Result<u64, TraceError> {
        let pages = self.far_size / PAGE_SIZE;
        while self.scanned_count < pages {
            let physical_page = (pages / 2 + self.scanned_count) % pages;
            self.scanned_count += 1;
            if !self.identity_pages.contains(physical_page) {
                self.allocated_pages.insert(physical_page);
                self.remapped_pages.insert(page, physical_page);
                return Ok(physical_page);
            }
        }
        Err(TraceError::FarMemoryTooSmall {
            capacity: Size::new(self.far_size),
        })
    }
}

#[inline]
fn crosses_pages(record: &TraceRecord) -> bool {
    record.address % PAGE_SIZE + u64::from(record.size) > PAGE_SIZE
}
