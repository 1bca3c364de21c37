//! The types that the levels of the data path pass to each other.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_media::line::{ALL_WORDS, is_single_line};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, Time};

use crate::RequestId;
use crate::plan::{AccessRole, Plan};
use crate::undo_log::UndoLog;

/// One read or write of a level, within one 4 KiB page.
#[derive(Clone, Copy)]
pub(crate) struct Transfer<Bytes, Role = AccessRole> {
    pub address: u64,
    pub len: usize,
    /// A slice of `len` bytes, or an empty one if the storage retains no data.
    pub bytes: Bytes,
    pub role: Role,
}

pub(crate) type ReadTransfer<'a, Role = AccessRole> = Transfer<&'a mut [u8], Role>;
pub(crate) type WriteTransfer<'a, Role = AccessRole> = Transfer<&'a [u8], Role>;

impl<Bytes, Role> Transfer<Bytes, Role> {
    #[inline(always)]
    pub(crate) fn new(address: u64, len: usize, bytes: Bytes, role: Role) -> Self {
        Self {
            address,
            len,
            bytes,
            role,
        }
    }

    #[inline(always)]
    pub(crate) fn with_role<NewRole>(self, role: NewRole) -> Transfer<Bytes, NewRole> {
        Transfer::new(self.address, self.len, self.bytes, role)
    }

    /// The addresses that the transfer covers.
    #[inline(always)]
    pub(crate) fn address_range(&self) -> Range<u64> {
        self.address..self.address + self.len as u64
    }

    /// Whether the transfer covers exactly one aligned line.
    #[inline(always)]
    pub(crate) fn is_line(&self) -> bool {
        is_single_line(self.address, self.len)
    }

    /// Rebuilds a transfer of one line with a constant length and alignment, which lets the
    /// compiler remove the loops in the code that receives it.
    #[inline(always)]
    pub(crate) fn into_line_transfer(self) -> Self {
        Self {
            address: self.address / LINE_SIZE * LINE_SIZE,
            len: LINE_LEN,
            ..self
        }
    }
}

impl<Role: Copy> ReadTransfer<'_, Role> {
    /// Returns a transfer that reads `range` of this transfer's buffer from `address`.
    #[inline(always)]
    pub(crate) fn slice_at(&mut self, address: u64, range: Range<usize>) -> ReadTransfer<'_, Role> {
        Transfer::new(
            address,
            range.len(),
            slice_or_empty_mut(self.bytes, range),
            self.role,
        )
    }
}

impl<Role: Copy> WriteTransfer<'_, Role> {
    /// Returns a transfer that writes `range` of this transfer's data to `address`.
    #[inline(always)]
    pub(crate) fn slice_at(self, address: u64, range: Range<usize>) -> Self {
        Transfer::new(
            address,
            range.len(),
            slice_or_empty(self.bytes, range),
            self.role,
        )
    }
}

/// The state that all levels share while they move the bytes of one request.
pub(crate) struct AccessContext<'a> {
    pub storage: &'a mut dyn Storage,
    pub plan: &'a mut Plan,
    pub now: Time,
    /// The transaction that is being accepted, or `None` for background work.
    pub transaction_id: Option<RequestId>,
    pub undo_log: &'a mut UndoLog,
    /// A bit for each word of a line that the current write changes, if the write covers that word.
    pub word_mask: u16,
}

impl<'a> AccessContext<'a> {
    /// Creates a context for background work, whose writes change whole lines.
    #[inline(always)]
    pub(crate) fn new(
        storage: &'a mut dyn Storage,
        undo_log: &'a mut UndoLog,
        plan: &'a mut Plan,
        now: Time,
    ) -> Self {
        Self {
            storage,
            plan,
            now,
            transaction_id: None,
            undo_log,
            word_mask: ALL_WORDS,
        }
    }
}

/// The error of a transfer whose data cannot be read or stored. It holds the module address of the
/// first poisoned line.
///
/// Far memory records a line that it could not store, and poisons later reads of it. A write that
/// no request waits for can therefore ignore this error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PoisonedLine(pub u64);

pub(crate) type TransferResult = Result<(), PoisonedLine>;

/// Returns `data[range]`, or an empty slice if `data` is empty.
#[inline(always)]
pub(crate) fn slice_or_empty(data: &[u8], range: Range<usize>) -> &[u8] {
    data.get(range).unwrap_or_default()
}

/// Returns `buffer[range]`, or an empty slice if `buffer` is empty.
#[inline(always)]
pub(crate) fn slice_or_empty_mut(buffer: &mut [u8], range: Range<usize>) -> &mut [u8] {
    buffer.get_mut(range).unwrap_or_default()
}
