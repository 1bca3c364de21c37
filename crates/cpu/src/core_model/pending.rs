//! Results whose time is not known yet.
//!
//! The latency of a load from far memory is unknown when the load executes. Its result is therefore
//! *pending*, and so is that of every dependent operation. The core continues, and waits for the
//! module only when it needs the actual time.

use super::time::CoreTime;

/// The ID of the first pending result. Every [`CoreTime`] is below it.
const FIRST_PENDING_ID: u64 = 1 << 62;
/// How many pending results are retained. An older one has completed long ago.
const TABLE_LEN: u64 = 1 << 17;

/// When a value is ready: a [`CoreTime`], or the ID of a pending result. A pending result compares
/// as later than any time, so a maximum is pending if any of its inputs is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub(crate) struct ReadyTime(u64);

impl ReadyTime {
    pub(crate) const ZERO: Self = Self(0);

    #[inline(always)]
    pub(crate) fn is_pending(self) -> bool {
        self.0 >= FIRST_PENDING_ID
    }

    /// The time, or `None` if the result is pending: it still depends on a read of far memory.
    #[inline(always)]
    pub(crate) fn to_time(self) -> Option<CoreTime> {
        (!self.is_pending()).then_some(CoreTime::from_units(self.0))
    }

    /// The time of a result that the caller knows not to be pending.
    #[inline(always)]
    pub(crate) fn assume_known(self) -> CoreTime {
        debug_assert!(!self.is_pending());
        CoreTime::from_units(self.0)
    }

    /// The later of `self` and `other`, by the cheaper signed comparison of
    /// [`CoreTime::max_signed`].
    #[inline(always)]
    pub(crate) fn max_signed(self, other: Self) -> Self {
        Self((self.0 as i64).max(other.0 as i64) as u64)
    }
}

impl From<CoreTime> for ReadyTime {
    #[inline(always)]
    fn from(time: CoreTime) -> Self {
        Self(time.units())
    }
}

/// The table that allocates pending results and stores their times.
pub(super) struct PendingResults {
    /// Indexed by ID. An entry holds its own ID until the result completes.
    times: Box<[ReadyTime]>,
    next_id: u64,
    /// The value of `next_id` at which the next check for stale results is due.
    next_stale_check: u64,
}

impl PendingResults {
    pub(super) fn new() -> Self {
        Self {
            times: vec![ReadyTime::ZERO; TABLE_LEN as usize].into(),
            next_id: FIRST_PENDING_ID,
            next_stale_check: FIRST_PENDING_ID,
        }
    }

    /// Returns a new pending result: a placeholder for a time that `set_time` supplies later.
    pub(super) fn allocate_result(&mut self) -> ReadyTime {
        let result = ReadyTime(self.next_id);
        self.next_id += 1;
        self.times[get_index(result)] = result;
        result
    }

    #[inline]
    pub(super) fn set_time(&mut self, result: ReadyTime, time: CoreTime) {
        self.times[get_index(result)] = time.into();
    }

    /// Returns the time of `result` if it has completed, and otherwise `result` itself. A result so
    /// old that its entry has been reused gives time zero.
    #[inline]
    pub(super) fn try_resolve(&self, result: ReadyTime) -> ReadyTime {
        if !result.is_pending() {
            result
        } else if self.next_id - result.0 > TABLE_LEN {
            ReadyTime::ZERO
        } else {
            self.times[get_index(result)]
        }
    }

    /// Whether `result` must complete soon, because its entry is about to be reused.
    #[inline]
    pub(super) fn is_stale(&self, result: ReadyTime) -> bool {
        self.next_id - result.0 > TABLE_LEN / 2
    }

    /// Returns whether it is time to look for results whose entries will soon be reused, and if so
    /// schedules the next check. That is once in `TABLE_LEN / 8` allocations.
    #[inline]
    pub(super) fn take_stale_check(&mut self) -> bool {
        let is_due = self.next_id >= self.next_stale_check;
        if is_due {
            self.next_stale_check = self.next_id + TABLE_LEN / 8;
        }
        is_due
    }
}

/// The index of the pending `result` in `PendingResults::times`.
#[inline]
fn get_index(result: ReadyTime) -> usize {
    (result.0 % TABLE_LEN) as usize
}
