//! Implementations of [`Storage`] that need no file.

use pcmdimm_units::{LINE_SIZE, PAGE_LEN, PAGE_SIZE};

use super::sparse_groups::SparseGroups;
use super::{PageMap, Space, Storage, is_zero, prefetch_bytes, split_chunks};

/// A longer write allocates its whole page.
const MAX_SPARSE_WRITE_LEN: usize = 256;
/// To zero a range of more pages than this, only the allocated pages are visited.
const MAX_SCANNED_PAGE_COUNT: u64 = 1 << 16;

/// Storage in the process's memory, which grows with the written data.
#[derive(Clone, Debug, Default)]
pub struct MemoryStorage {
    spaces: Vec<SpaceContents>,
}

/// The data of one [`Space`]: whole pages, and single lines of the other pages.
#[derive(Clone, Debug)]
struct SpaceContents {
    pages: PageMap<Box<[u8; PAGE_LEN]>>,
    lines: SparseGroups<u8>,
}

impl MemoryStorage {
    /// Creates a storage that reads as zeros.
    pub fn new() -> Self {
        Self::default()
    }

    fn contents_mut(&mut self, space: Space) -> &mut SpaceContents {
        let index = usize::from(space.0);
        if index >= self.spaces.len() {
            self.spaces.resize_with(index + 1, || SpaceContents {
                pages: PageMap::default(),
                lines: SparseGroups::new(LINE_SIZE),
            });
        }
        &mut self.spaces[index]
    }
}

impl SpaceContents {
    fn read_within_page(&self, offset: u64, buffer: &mut [u8]) {
        if let Some(page) = self.pages.get(offset / PAGE_SIZE) {
            return buffer.copy_from_slice(&page[offset as usize % PAGE_LEN..][..buffer.len()]);
        }
        buffer.fill(0);
        let line_offsets = offset / LINE_SIZE * LINE_SIZE..offset + buffer.len() as u64;
        for (line_offset, line) in self.lines.iter_groups(line_offsets) {
            let source = &line[offset.saturating_sub(line_offset) as usize..];
            let destination = &mut buffer[line_offset.saturating_sub(offset) as usize..];
            let len = source.len().min(destination.len());
            destination[..len].copy_from_slice(&source[..len]);
        }
    }

    /// Writes `data`, which lies within one page. If that page is not allocated, zeros and short
    /// writes to a sparsely used page are stored as single lines; other writes allocate it.
    fn write_within_page(&mut self, offset: u64, data: &[u8]) {
        let page_number = offset / PAGE_SIZE;
        if self.pages.get(page_number).is_none() {
            let is_all_zero = is_zero(data);
            if is_all_zero && self.lines.is_empty() {
                return;
            }
            if is_all_zero
                || (data.len() <= MAX_SPARSE_WRITE_LEN && self.lines.should_store(offset))
            {
                return self.write_lines(offset, data);
            }
        }
        let page = self.pages.slot_mut(page_number).get_or_insert_with(|| {
            let mut page = Box::new([0; PAGE_LEN]);
            self.lines.move_to_page(page_number, &mut *page);
            page
        });
        page[offset as usize % PAGE_LEN..][..data.len()].copy_from_slice(data);
    }

    /// Writes `data` as single lines, without allocating a line for zeros.
    fn write_lines(&mut self, offset: u64, data: &[u8]) {
        for (offset, range) in split_chunks(offset, data.len(), LINE_SIZE) {
            let chunk = &data[range];
            if !is_zero(chunk) || self.lines.get(offset).is_some() {
                self.lines.get_or_insert_with(offset, |_, _| {})[..chunk.len()]
                    .copy_from_slice(chunk);
            }
        }
    }

    /// Zeroes `start..end` in the single lines, and frees those that it covers.
    fn zero_lines(&mut self, start: u64, end: u64) {
        let lines = self.lines.iter_groups(start / LINE_SIZE * LINE_SIZE..end);
        let line_offsets: Vec<_> = lines.map(|(offset, _)| offset).collect();
        for line_offset in line_offsets {
            let offset = line_offset.max(start);
            match end.min(line_offset + LINE_SIZE) - offset {
                LINE_SIZE => self.lines.remove(line_offset),
                len => self.lines.get_or_insert_with(offset, |_, _| {})[..len as usize].fill(0),
            }
        }
    }

    /// Zeroes `start..end` in the whole pages, and frees those that it covers.
    fn zero_pages(&mut self, start: u64, end: u64) {
        let range = start / PAGE_SIZE..end.div_ceil(PAGE_SIZE);
        let page_numbers: Vec<_> = if range.end - range.start > MAX_SCANNED_PAGE_COUNT {
            self.pages
                .iter_pages()
                .filter(|number| range.contains(number))
                .collect()
        } else {
            range.collect()
        };
        for page_number in page_numbers {
            let page_start = page_number * PAGE_SIZE;
            let zeroed = start.saturating_sub(page_start) as usize
                ..(end - page_start).min(PAGE_SIZE) as usize;
            if let Some(mut page) = self.pages.remove(page_number)
                && zeroed.len() < PAGE_LEN
            {
                page[zeroed].fill(0);
                *self.pages.slot_mut(page_number) = Some(page);
            }
        }
    }
}

impl Storage for MemoryStorage {
    fn read(&mut self, space: Space, offset: u64, buffer: &mut [u8]) {
        let contents = self.contents_mut(space);
        for (offset, range) in split_chunks(offset, buffer.len(), PAGE_SIZE) {
            contents.read_within_page(offset, &mut buffer[range]);
        }
    }

    fn write(&mut self, space: Space, offset: u64, data: &[u8]) {
        let contents = self.contents_mut(space);
        for (offset, range) in split_chunks(offset, data.len(), PAGE_SIZE) {
            contents.write_within_page(offset, &data[range]);
        }
    }

    fn zero_range(&mut self, space: Space, offset: u64, len: u64) {
        let contents = self.contents_mut(space);
        let end = offset.saturating_add(len);
        contents.zero_lines(offset, end);
        contents.zero_pages(offset, end);
    }

    fn list_pages(&mut self, space: Space) -> Vec<u64> {
        let SpaceContents { pages, lines } = self.contents_mut(space);
        let mut page_numbers: Vec<_> = pages.iter_pages().chain(lines.iter_pages()).collect();
        page_numbers.sort_unstable();
        page_numbers.dedup();
        page_numbers
    }

    fn prefetch(&mut self, space: Space, offset: u64, len: usize) {
        if let Some(page) = self.contents_mut(space).pages.get(offset / PAGE_SIZE) {
            let tail = &page[offset as usize % PAGE_LEN..];
            prefetch_bytes(tail.as_ptr(), len.min(tail.len()));
        }
    }
}

/// Storage that discards all writes, for traces without data. Timing, energy and wear are the same
/// as with any other storage.
#[derive(Clone, Copy, Debug, Default)]
pub struct NullStorage;

impl Storage for NullStorage {
    fn read(&mut self, _: Space, _: u64, buffer: &mut [u8]) {
        buffer.fill(0);
    }

    fn write(&mut self, _: Space, _: u64, _: &[u8]) {}

    fn zero_range(&mut self, _: Space, _: u64, _: u64) {}

    fn list_pages(&mut self, _: Space) -> Vec<u64> {
        Vec::new()
    }

    fn retains_data(&self) -> bool {
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aging::mix_hash;

    fn read_bytes(storage: &mut MemoryStorage, space: Space, offset: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![9; len];
        storage.read(space, offset, &mut bytes);
        bytes
    }

    #[test]
    fn write_across_pages_is_visible_only_in_its_space() {
        let mut storage = MemoryStorage::new();
        let offset = (1 << 45) - 2;
        storage.write(Space::CELLS, offset, b"abcd");
        assert_eq!(
            read_bytes(&mut storage, Space::CELLS, offset - 1, 6),
            b"\0abcd\0"
        );
        assert_eq!(
            read_bytes(&mut storage, Space::NEAR_DATA, offset - 1, 6),
            [0; 6]
        );
    }

    #[test]
    fn random_writes_and_zeroing_match_a_flat_array() {
        const BASE: u64 = 1 << 35;
        let mut storage = MemoryStorage::new();
        let mut expected = vec![0; 64 * PAGE_LEN];
        for step in 0..1500 {
            let random_below = |salt, limit| mix_hash(step, salt) as usize % limit;
            let offset = random_below(1, 63 * PAGE_LEN);
            let data = &mut expected[offset..][..random_below(2, 150)];
            let value = if random_below(3, 3) == 0 {
                0
            } else {
                step as u8
            };
            data.fill(value);
            if value == 0 && random_below(4, 2) == 0 {
                storage.zero_range(Space::CELLS, BASE + offset as u64, data.len() as u64);
            } else {
                storage.write(Space::CELLS, BASE + offset as u64, data);
            }
            let offset = random_below(5, 62 * PAGE_LEN);
            let len = random_below(6, 2 * PAGE_LEN);
            let actual = read_bytes(&mut storage, Space::CELLS, BASE + offset as u64, len);
            assert_eq!(actual, expected[offset..][..len]);
        }
        // Both representations must have been exercised.
        let SpaceContents { pages, lines } = &storage.spaces[0];
        assert!(!lines.is_empty() && pages.iter_pages().count() > 0);
    }

    #[test]
    fn zeroing_frees_only_the_pages_that_it_covers() {
        let mut storage = MemoryStorage::new();
        storage.write(Space::CELLS, 0, &[1; 3 * PAGE_LEN]);
        storage.zero_range(Space::CELLS, 1, 3 * PAGE_SIZE - 2);
        assert_eq!(storage.list_pages(Space::CELLS), [0, 2]);
        let expected = [&[1][..], &[0; 3 * PAGE_LEN - 2], &[1]].concat();
        assert_eq!(
            read_bytes(&mut storage, Space::CELLS, 0, 3 * PAGE_LEN),
            expected
        );
        storage.zero_range(Space::CELLS, 0, u64::MAX);
        assert!(storage.list_pages(Space::CELLS).is_empty());
    }
}
