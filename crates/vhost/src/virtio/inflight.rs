//! The shared log of in-flight requests, which the front end retains across a server restart.
//!
//! Without it, a front end resubmits everything after the used index. Completions must then be
//! published in order, and a fast read waits behind a slow write. The layout is that of "Inflight
//! I/O tracking" for split rings in the vhost-user specification, followed by one byte for the
//! cache mode.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vm_memory::{AtomicAccess, Bytes, FileOffset, MmapRegion, VolatileMemory};

const ALIGNMENT: usize = 64;

// The layout of a queue's header.
const VERSION_OFFSET: usize = 8;
const DESC_NUM_OFFSET: usize = 10;
const LAST_BATCH_HEAD_OFFSET: usize = 12;
const USED_IDX_OFFSET: usize = 14;
const HEADER_SIZE: usize = 16;

// The layout of a descriptor's entry.
const INFLIGHT_OFFSET: usize = 0;
const COUNTER_OFFSET: usize = 8;
const ENTRY_SIZE: usize = 16;

/// A mapping of the in-flight logs of all queues.
#[derive(Clone)]
pub(crate) struct InflightRegion {
    mapping: Arc<MmapRegion>,
    queue_count: u16,
    queue_size: u16,
}

impl InflightRegion {
    /// The bytes of a region with `queue_count` logs of `queue_size` entries, and the cache mode.
    pub(crate) fn compute_size(queue_count: u16, queue_size: u16) -> usize {
        usize::from(queue_count) * compute_queue_stride(queue_size) + ALIGNMENT
    }

    /// Creates an empty region. Its size is sealed, so that the mapping cannot raise SIGBUS.
    pub(crate) fn create_file(queue_count: u16, queue_size: u16) -> io::Result<File> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("pcmdimm-inflight", flags)?);
        file.set_len(Self::compute_size(queue_count, queue_size) as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok(file)
    }

    /// Maps the region at `offset` in `file`, which the front end has supplied.
    pub(crate) fn map_file(
        file: File,
        offset: u64,
        queue_count: u16,
        queue_size: u16,
    ) -> io::Result<Self> {
        let size = Self::compute_size(queue_count, queue_size);
        if file.metadata()?.len().saturating_sub(offset) < size as u64 {
            return Err(io::Error::other(format!(
                "the in-flight region is smaller than the required {size} bytes"
            )));
        }
        let map = MmapRegion::from_file(FileOffset::new(file, offset), size);
        Ok(Self {
            mapping: Arc::new(map.map_err(io::Error::other)?),
            queue_count,
            queue_size,
        })
    }

    /// Whether the driver has disabled the write cache. QEMU does not repeat that after a
    /// reconnection, and the driver continues without sending flushes.
    pub(crate) fn is_write_through(&self) -> bool {
        self.load::<u8>(self.mapping.size() - ALIGNMENT) != 0
    }

    pub(crate) fn set_write_through(&self, is_write_through: bool) {
        self.store(self.mapping.size() - ALIGNMENT, u8::from(is_write_through));
    }

    /// Returns the log of `queue_index`, or `None` if the region has none for `queue_size` entries.
    pub(super) fn get_queue_log(&self, queue_index: u8, queue_size: u16) -> Option<InflightLog> {
        let offset = usize::from(queue_index) * compute_queue_stride(self.queue_size);
        (u16::from(queue_index) < self.queue_count && queue_size <= self.queue_size).then(|| {
            InflightLog {
                region: self.clone(),
                offset,
                queue_size,
                counter: 0,
            }
        })
    }

    /// Reads the value at byte `offset` in the region, or the default if that is out of range or
    /// unaligned.
    fn load<T: AtomicAccess + Default>(&self, offset: usize) -> T {
        self.mapping
            .as_volatile_slice()
            .load(offset, Ordering::Acquire)
            .unwrap_or_default()
    }

    /// Writes `value` at byte `offset` in the region. Stores take effect in program order, so the
    /// region is consistent if the process is killed at any point.
    fn store<T: AtomicAccess>(&self, offset: usize, value: T) {
        let result = self
            .mapping
            .as_volatile_slice()
            .store(value, offset, Ordering::Release);
        debug_assert!(
            result.is_ok(),
            "every offset is inside the area and aligned"
        );
    }
}

/// The distance in bytes between the logs of two queues of `queue_size` entries.
fn compute_queue_stride(queue_size: u16) -> usize {
    (HEADER_SIZE + usize::from(queue_size) * ENTRY_SIZE).next_multiple_of(ALIGNMENT)
}

/// The in-flight log of one queue. Every `head` argument must be less than the queue size.
pub(super) struct InflightLog {
    region: InflightRegion,
    offset: usize,
    queue_size: u16,
    counter: u64,
}

impl InflightLog {
    /// Returns the heads that an earlier process took and did not complete, oldest first.
    /// `used_index` is the ring's current one. A new log is initialized.
    pub(super) fn recover_heads(&mut self, used_index: u16) -> Vec<u16> {
        let region = &self.region;
        let start = self.offset;
        if region.load::<u16>(start + VERSION_OFFSET) == 0 {
            region.store(start + DESC_NUM_OFFSET, region.queue_size);
            region.store(start + USED_IDX_OFFSET, used_index);
            region.store(start + VERSION_OFFSET, 1_u16);
        }
        // The previous process may have died between `begin_publish` and `end_publish`.
        let last_head: u16 = region.load(start + LAST_BATCH_HEAD_OFFSET);
        if region.load::<u16>(start + USED_IDX_OFFSET) != used_index && last_head < self.queue_size
        {
            self.end_publish(last_head, used_index);
        }
        let mut taken: Vec<(u64, u16)> = (0..self.queue_size)
            .filter(|&head| region.load::<u8>(self.get_entry_offset(head) + INFLIGHT_OFFSET) != 0)
            .map(|head| {
                (
                    region.load(self.get_entry_offset(head) + COUNTER_OFFSET),
                    head,
                )
            })
            .collect();
        taken.sort_unstable();
        self.counter = taken.last().map_or(0, |&(counter, _)| counter);
        taken.into_iter().map(|(_, head)| head).collect()
    }

    /// Marks `head` as in flight, with a counter value that gives its submission order.
    pub(super) fn record_taken(&mut self, head: u16) {
        self.counter = self.counter.wrapping_add(1);
        self.region
            .store(self.get_entry_offset(head) + COUNTER_OFFSET, self.counter);
        self.region
            .store(self.get_entry_offset(head) + INFLIGHT_OFFSET, 1_u8);
    }

    /// Records that `head` is about to be added to the used ring. A batch is always one request.
    pub(super) fn begin_publish(&self, head: u16) {
        self.region
            .store(self.offset + LAST_BATCH_HEAD_OFFSET, head);
    }

    /// Marks `head` as complete, after the ring's used index has advanced to `used_index`.
    pub(super) fn end_publish(&self, head: u16, used_index: u16) {
        self.region
            .store(self.get_entry_offset(head) + INFLIGHT_OFFSET, 0_u8);
        self.region.store(self.offset + USED_IDX_OFFSET, used_index);
    }

    fn get_entry_offset(&self, head: u16) -> usize {
        self.offset + HEADER_SIZE + usize::from(head) * ENTRY_SIZE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recovery_after_any_publish_step_neither_loses_nor_repeats_a_request() {
        // The steps are `begin_publish`, the update of the used index, and `end_publish`.
        for (step_count, expected) in [
            (0, &[5, 1, 3][..]),
            (1, &[5, 1, 3]),
            (2, &[5, 3]),
            (3, &[5, 3]),
        ] {
            let region =
                InflightRegion::map_file(InflightRegion::create_file(2, 8).unwrap(), 0, 2, 8);
            let region = region.unwrap();
            let mut log = region.get_queue_log(1, 8).unwrap();
            assert!(log.recover_heads(u16::MAX).is_empty());
            [5, 1, 3]
                .into_iter()
                .for_each(|head| log.record_taken(head));
            if step_count >= 1 {
                log.begin_publish(1);
            }
            let used_index = if step_count >= 2 { 0 } else { u16::MAX };
            if step_count >= 3 {
                log.end_publish(1, used_index);
            }
            assert_eq!(
                region
                    .get_queue_log(1, 8)
                    .unwrap()
                    .recover_heads(used_index),
                expected,
                "{step_count} steps"
            );
            assert!(
                region
                    .get_queue_log(0, 8)
                    .unwrap()
                    .recover_heads(0)
                    .is_empty()
            );
        }
    }
}
