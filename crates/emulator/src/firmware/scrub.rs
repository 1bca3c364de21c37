//! ACPI's address range scrub, which finds the poisoned lines of far memory.

use std::ops::Range;

use pcmdimm_device::Device;
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_LEN, PAGE_SIZE};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::mailbox::MAX_PAYLOAD_SIZE;

/// The number of bytes that are scanned between two polls of the module's interfaces.
const STEP_SIZE: u64 = 64 * PAGE_SIZE;
const MAX_RECORD_COUNT: usize =
    (MAX_PAYLOAD_SIZE - size_of::<StatusHeader>()) / size_of::<ErrorRecord>();

// The status words.
const COMPLETE: u32 = 0;
const IN_PROGRESS: u32 = 1 << 16;
const STOPPED_EARLY: u32 = 3 << 16;

const PERSISTENT_MEMORY: u16 = 2;
const OVERFLOW_FLAG: u16 = 1;
/// The NFIT device handle of QEMU's first NVDIMM.
const DEVICE_HANDLE: u32 = 1;

/// A range of guest-physical addresses in a `_DSM` structure.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub(super) struct AddressSpan {
    pub address: U64,
    pub len: U64,
}

/// `struct nd_cmd_ars_status` without its records.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct StatusHeader {
    status: U32,
    /// The size of the output without `status`.
    output_len: U32,
    span: AddressSpan,
    restart_span: AddressSpan,
    memory_type: U16,
    flags: U16,
    record_count: U32,
}

/// `struct nd_ars_record`.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct ErrorRecord {
    device_handle: U32,
    reserved: U32,
    span: AddressSpan,
}

const _: () = assert!(size_of::<StatusHeader>() == 48 && size_of::<ErrorRecord>() == 24);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ScrubKind {
    /// Completes immediately, and reports only the lines that are already known to be poisoned.
    Short,
    /// Reads every line of the range.
    Full,
}

/// Returns the addresses of the poisoned lines in the page at `page`.
pub(super) fn iter_poisoned_lines(
    device: &mut Device,
    page: u64,
) -> impl Iterator<Item = u64> + use<> {
    let mask = device.get_poison_mask(page);
    let indices = (0..LINES_PER_PAGE).filter(move |index| mask >> index & 1 != 0);
    indices.map(move |index| page + index * LINE_SIZE)
}

/// The progress and results of one scrub. Its ranges are offsets into far memory.
pub(crate) struct AddressRangeScrub {
    range: Range<u64>,
    next_offset: u64,
    poisoned_ranges: Vec<Range<u64>>,
    /// Whether the scrub has stopped at `next_offset` because the records fill the output.
    has_overflowed: bool,
}

impl AddressRangeScrub {
    /// Starts a scrub of `range`. A full scrub of an undamaged device also completes immediately.
    pub(super) fn start(device: &mut Device, range: Range<u64>, kind: ScrubKind) -> Self {
        let mut scrub = Self {
            next_offset: range.start,
            range,
            poisoned_ranges: Vec::new(),
            has_overflowed: false,
        };
        if kind == ScrubKind::Short || device.damage_generation() == 0 {
            let mut pages: Vec<_> = device
                .poisoned_lines()
                .iter()
                .map(|line| line - line % PAGE_SIZE)
                .collect();
            pages.dedup();
            for page in pages {
                scrub.scan_page(device, page);
            }
            if !scrub.has_overflowed {
                scrub.next_offset = scrub.range.end;
            }
        }
        scrub
    }

    pub(crate) fn is_running(&self) -> bool {
        self.next_offset < self.range.end && !self.has_overflowed
    }

    /// Scans the next `STEP_SIZE` bytes of the range for poisoned lines, and advances
    /// `next_offset`.
    pub(crate) fn scan_next_chunk(&mut self, device: &mut Device) {
        let first_page = self.next_offset - self.next_offset % PAGE_SIZE;
        for page in (first_page..first_page + STEP_SIZE).step_by(PAGE_LEN) {
            self.scan_page(device, page);
        }
    }

    /// Records the poisoned lines of the page at `page` that are in the unscanned part of the
    /// range. Advances `next_offset` past the page or, if the record list is full, stops the scrub
    /// at the first line that does not fit.
    fn scan_page(&mut self, device: &mut Device, page: u64) {
        if self.has_overflowed || page + PAGE_SIZE <= self.next_offset || page >= self.range.end {
            return;
        }
        let remaining = self.next_offset..self.range.end;
        for line in iter_poisoned_lines(device, page).filter(|line| remaining.contains(line)) {
            let is_full = self.poisoned_ranges.len() == MAX_RECORD_COUNT;
            match self.poisoned_ranges.last_mut() {
                Some(last) if last.end == line => last.end += LINE_SIZE,
                _ if is_full => {
                    self.next_offset = line;
                    self.has_overflowed = true;
                    return;
                }
                _ => self.poisoned_ranges.push(line..line + LINE_SIZE),
            }
        }
        self.next_offset = remaining.end.min(page + PAGE_SIZE);
    }

    /// Encodes `struct nd_cmd_ars_status`, for far memory at the guest-physical `base_address`.
    pub(crate) fn encode_status(&self, base_address: u64) -> Vec<u8> {
        let to_span = |range: &Range<u64>| AddressSpan {
            address: (base_address + range.start).into(),
            len: (range.end - range.start).into(),
        };
        let to_record = |range| ErrorRecord {
            device_handle: DEVICE_HANDLE.into(),
            reserved: U32::ZERO,
            span: to_span(range),
        };
        let mut records = Vec::new();
        let mut status = IN_PROGRESS;
        if !self.is_running() {
            records.extend(self.poisoned_ranges.iter().map(to_record));
            status = if self.has_overflowed {
                STOPPED_EARLY
            } else {
                COMPLETE
            };
        }
        let output_len = size_of::<StatusHeader>() - size_of::<U32>() + records.as_bytes().len();
        let header = StatusHeader {
            status: status.into(),
            output_len: (output_len as u32).into(),
            span: to_span(&self.range),
            restart_span: to_span(&(self.next_offset..self.range.end)),
            memory_type: PERSISTENT_MEMORY.into(),
            flags: (if self.has_overflowed {
                OVERFLOW_FLAG
            } else {
                0
            })
            .into(),
            record_count: (records.len() as u32).into(),
        };
        [header.as_bytes(), records.as_bytes()].concat()
    }
}

#[cfg(test)]
mod tests {
    use pcmdimm_device::DeviceOptions;

    use super::*;

    #[test]
    fn status_has_the_layout_of_nd_cmd_ars_status() {
        let mut device = Device::open(&DeviceOptions::new().set("far.size=16MiB")).unwrap();
        device.inject_error(128, 9).unwrap();
        let scrub = AddressRangeScrub::start(&mut device, 0..4096, ScrubKind::Short);
        let header: [u32; 12] = [0, 68, 0, 1, 4096, 0, 4096, 1, 0, 0, 2, 1];
        let record: [u32; 6] = [1, 0, 128, 1, 64, 0];
        assert_eq!(
            scrub.encode_status(1 << 32),
            [header.as_bytes(), record.as_bytes()].concat()
        );
    }

    #[test]
    fn restarted_scrubs_report_each_poisoned_line_once() {
        let mut device = Device::open(&DeviceOptions::new().set("far.size=16MiB")).unwrap();
        let poisoned_lines: Vec<u64> = (0..400)
            .map(|index| (index * 37 + index % 2 * 36) * LINE_SIZE)
            .collect();
        poisoned_lines
            .iter()
            .for_each(|&line| device.inject_error(line, 9).unwrap());
        for kind in [ScrubKind::Short, ScrubKind::Full] {
            let mut found = Vec::new();
            let mut next = 0;
            let mut scrub_count = 0;
            while next < 16 << 20 {
                let mut scrub = AddressRangeScrub::start(&mut device, next..16 << 20, kind);
                while scrub.is_running() {
                    scrub.scan_next_chunk(&mut device);
                }
                assert!(scrub.encode_status(0).len() <= MAX_PAYLOAD_SIZE);
                found.extend(
                    scrub
                        .poisoned_ranges
                        .into_iter()
                        .flat_map(|range| range.step_by(pcmdimm_units::LINE_LEN)),
                );
                next = scrub.next_offset;
                scrub_count += 1;
            }
            assert_eq!(found, poisoned_lines);
            assert_eq!(scrub_count, 2);
        }
    }
}
