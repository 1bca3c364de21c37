//! Reads a descriptor chain as one readable and one writable byte sequence, independent of how the
//! driver has split them into buffers (2.7.4, 2.7.5).
//!
//! virtio-queue's iterator is not used, because it does not distinguish a broken chain from a
//! complete one, and cannot start at a head that was taken before a restart.

use std::ops::Range;

use pcmdimm_units::LINE_LEN;
use virtio_queue::desc::split::Descriptor;
use vm_memory::{Address, ByteValued, Bytes, GuestAddress, GuestMemoryBackend};

use super::error::RequestError;
use super::{GuestRam, MAX_QUEUE_SIZE};

const DESCRIPTOR_SIZE: u32 = size_of::<Descriptor>() as u32;

/// The guest buffers of one direction, addressed as one contiguous byte sequence.
#[derive(Default)]
pub(super) struct BufferList {
    /// The address and length of each buffer.
    buffers: Vec<(GuestAddress, u32)>,
    len: u64,
}

impl BufferList {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    /// Fills `output` from the bytes at `offset` in the sequence.
    pub(super) fn read(
        &self,
        memory: &GuestRam,
        offset: u64,
        output: &mut [u8],
    ) -> Result<(), RequestError> {
        self.for_each_chunk(offset, output.len(), |address, range| {
            copy_from_guest(memory, address, &mut output[range])
        })
    }

    /// Copies `bytes` to `offset` in the sequence.
    pub(super) fn write(
        &self,
        memory: &GuestRam,
        offset: u64,
        bytes: &[u8],
    ) -> Result<(), RequestError> {
        self.for_each_chunk(offset, bytes.len(), |address, range| {
            copy_to_guest(memory, address, &bytes[range])
        })
    }

    /// Prefetches `len` bytes at `offset` into the host's cache.
    pub(super) fn prefetch(&self, memory: &GuestRam, offset: u64, len: usize) {
        let _ = self.for_each_chunk(offset, len, |address, range| {
            memory
                .get_host_address(address)
                .map(|start| prefetch_bytes(start, range.len()))
                .is_ok()
        });
    }

    /// Returns the guest-physical ranges of the `len` bytes at `offset`, up to the first invalid
    /// one.
    pub(super) fn list_ranges(&self, offset: u64, len: usize) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        let _ = self.for_each_chunk(offset, len, |GuestAddress(start), range| {
            start
                .checked_add(range.len() as u64)
                .inspect(|&end| ranges.push(start..end))
                .is_some()
        });
        ranges
    }

    /// Splits the `len` bytes at `offset` by buffer, and calls `visit` with each chunk's guest
    /// address and its range within those bytes. `visit` returns false for an invalid address.
    fn for_each_chunk(
        &self,
        mut offset: u64,
        len: usize,
        mut visit: impl FnMut(GuestAddress, Range<usize>) -> bool,
    ) -> Result<(), RequestError> {
        let mut position = 0;
        for &(start, size) in &self.buffers {
            let skipped = offset.min(size.into());
            offset -= skipped;
            let chunk_len = ((u64::from(size) - skipped) as usize).min(len - position);
            if chunk_len > 0
                && !start
                    .checked_add(skipped)
                    .is_some_and(|address| visit(address, position..position + chunk_len))
            {
                return Err(RequestError::BufferOutsideMemory {
                    address: start.raw_value(),
                });
            }
            position += chunk_len;
            if position == len {
                return Ok(());
            }
        }
        Err(RequestError::BuffersTooShort)
    }

    fn push(&mut self, descriptor: &Descriptor) {
        self.buffers.push((descriptor.addr(), descriptor.len()));
        self.len += u64::from(descriptor.len());
    }

    fn clear(&mut self) {
        self.buffers.clear();
        self.len = 0;
    }
}

/// A table of descriptors in guest memory.
#[derive(Clone, Copy)]
pub(super) struct DescriptorTable {
    pub start: GuestAddress,
    /// The number of descriptors.
    pub len: u32,
}

impl DescriptorTable {
    /// Returns the table that the indirect `descriptor`, which is at `index`, refers to.
    fn from_indirect(descriptor: &Descriptor, index: u16) -> Result<Self, RequestError> {
        let len = descriptor.len();
        if len == 0 || !len.is_multiple_of(DESCRIPTOR_SIZE) {
            return Err(RequestError::InvalidIndirectLength { index, len });
        }
        if descriptor.has_next() {
            return Err(RequestError::IndirectWithNext { index });
        }
        Ok(Self {
            start: descriptor.addr(),
            len: len / DESCRIPTOR_SIZE,
        })
    }

    /// Copies the descriptor at `index` from guest `memory`. Fails if that is outside the table or
    /// the memory.
    fn read_descriptor(self, memory: &GuestRam, index: u16) -> Result<Descriptor, RequestError> {
        if u32::from(index) >= self.len {
            return Err(RequestError::DescriptorIndexOutOfRange {
                index,
                table_len: self.len,
            });
        }
        let address = self
            .start
            .checked_add(u64::from(index) * u64::from(DESCRIPTOR_SIZE));
        let mut descriptor = Descriptor::default();
        let is_read = address
            .is_some_and(|address| copy_from_guest(memory, address, descriptor.as_mut_slice()));
        is_read
            .then_some(descriptor)
            .ok_or(RequestError::DescriptorOutsideMemory { index })
    }
}

#[derive(Default)]
pub(super) struct DescriptorChain {
    /// The device-readable buffers: the header, then the data of a write.
    pub readable: BufferList,
    /// The device-writable buffers: the data of a read, then the status byte.
    pub writable: BufferList,
}

impl DescriptorChain {
    /// Reads the chain that starts at `head`, accessing each descriptor once.
    ///
    /// After an error the lists hold all buffers that could be reached, so that the status can
    /// still be written if it has one.
    pub(super) fn read_descriptors(
        &mut self,
        memory: &GuestRam,
        mut table: DescriptorTable,
        head: u16,
    ) -> Result<(), RequestError> {
        self.readable.clear();
        self.writable.clear();
        let mut index = head;
        let mut remaining_count = table.len;
        let mut is_indirect = false;
        let mut result = Ok(());
        loop {
            remaining_count = remaining_count
                .checked_sub(1)
                .ok_or(RequestError::ChainTooLong)?;
            let descriptor = table.read_descriptor(memory, index)?;
            if descriptor.refers_to_indirect_table() {
                if is_indirect {
                    return Err(RequestError::NestedIndirectTable { index });
                }
                table = DescriptorTable::from_indirect(&descriptor, index)?;
                index = 0;
                // Linux fills an indirect table up to seg_max, even on a shorter ring.
                remaining_count = table.len.min(MAX_QUEUE_SIZE.into());
                is_indirect = true;
                continue;
            }
            result = result.and(self.push_descriptor(memory, &descriptor));
            if !descriptor.has_next() {
                return result;
            }
            index = descriptor.next();
        }
    }

    /// Appends the buffer of `descriptor` to the list of its direction, then validates it.
    fn push_descriptor(
        &mut self,
        memory: &GuestRam,
        descriptor: &Descriptor,
    ) -> Result<(), RequestError> {
        if descriptor.is_write_only() {
            self.writable.push(descriptor);
        } else if self.writable.buffers.is_empty() {
            self.readable.push(descriptor);
        } else {
            return Err(RequestError::ReadableAfterWritable);
        }
        if self.readable.len + self.writable.len > u32::MAX.into() {
            Err(RequestError::BuffersTooLarge)
        } else if !is_in_guest_memory(memory, descriptor.addr(), descriptor.len() as usize) {
            Err(RequestError::BufferOutsideMemory {
                address: descriptor.addr().raw_value(),
            })
        } else {
            Ok(())
        }
    }
}

// A buffer is nearly always within one region, so these functions try `get_slice` first.

fn is_in_guest_memory(memory: &GuestRam, start: GuestAddress, len: usize) -> bool {
    memory.get_slice(start, len).is_ok() || memory.check_range(start, len)
}

/// Fills `output` from the guest-physical address `start`. Returns false if the range is not
/// entirely in guest memory.
fn copy_from_guest(memory: &GuestRam, start: GuestAddress, output: &mut [u8]) -> bool {
    memory
        .get_slice(start, output.len())
        .map(|slice| slice.copy_to(output))
        .is_ok()
        || memory.read_slice(output, start).is_ok()
}

/// Copies `bytes` to the guest-physical address `start`. Returns false if the range is not entirely
/// in guest memory.
fn copy_to_guest(memory: &GuestRam, start: GuestAddress, bytes: &[u8]) -> bool {
    memory
        .get_slice(start, bytes.len())
        .map(|slice| slice.copy_from(bytes))
        .is_ok()
        || memory.write_slice(bytes, start).is_ok()
}

/// Prefetches `len` bytes at `start` into the host's cache.
#[expect(unsafe_code, reason = "the prefetch intrinsic is unsafe to call")]
fn prefetch_bytes(start: *const u8, len: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for offset in (0..len).step_by(LINE_LEN) {
        // SAFETY: every x86-64 processor has the instruction, and it accepts any address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.wrapping_add(offset).cast()) }
    }
}
