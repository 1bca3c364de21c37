//! The last-level cache, with its coherence directory.
//!
//! The last level is inclusive, and records which cores may have each line. A line counts as dirty
//! from when a core acquires ownership of it. It has one owner at a time: a transfer between cores
//! starts only when the previous one, and the owner's store, have completed.

use std::cell::{Cell, RefCell};

use pcmdimm_units::{LINE_SIZE, Time};

use super::lru_table::{LruTable, SetIndexing};
use super::ram_bandwidth::RamBandwidth;
use crate::Parameters;
use crate::core_model::address::LineId;
use crate::core_model::time::CoreTime;

#[derive(Clone, Copy, Default)]
struct DirectoryEntry {
    /// A bit for each core that may have the line.
    sharer_mask: u64,
    /// When its latest transfer between cores, or its latest contended store, completes.
    busy_until: Time,
    is_dirty: bool,
    /// Whether its only sharer may store to it.
    is_owned: bool,
}

/// A coherence message to a core that may have a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Snoop {
    Invalidate,
    /// The core may keep the line, but must acquire ownership before it stores again.
    Downgrade,
}

#[derive(Default)]
struct SnoopQueue {
    has_snoops: Cell<bool>,
    /// Each snoop removes a sharer or an owner from an entry, so there are at most two per entry.
    snoops: RefCell<Vec<(LineId, Snoop)>>,
}

/// The access to a line that a core requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Permission {
    Read,
    /// Exclusive ownership.
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FillSource {
    LastLevel,
    OtherCore,
    Memory,
}

/// The response to a request for a line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LineFill {
    pub source: FillSource,
    /// The delay before the source's latency begins.
    pub queue_time: CoreTime,
}

/// A line that a request has evicted from the last level.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Victim {
    pub line: LineId,
    pub is_dirty: bool,
    /// Whether the requesting core may have the line. That core gets no snoop for it.
    pub is_held_by_requester: bool,
}

/// The last-level cache and the bandwidth of RAM, which all cores share.
pub struct SharedCache {
    lines: RefCell<LruTable<DirectoryEntry>>,
    ram_bandwidth: RefCell<RamBandwidth>,
    /// One for each core.
    snoop_queues: Box<[SnoopQueue]>,
    coherence_latency: Time,
}

impl SharedCache {
    /// An empty cache. `core_count` is at most 64.
    pub fn new(cpu: &Parameters, core_count: u32) -> Self {
        Self {
            lines: LruTable::new(
                cpu.cache_size / LINE_SIZE,
                cpu.cache_ways,
                SetIndexing::Hashed,
            )
            .into(),
            ram_bandwidth: RamBandwidth::new(cpu).into(),
            snoop_queues: (0..core_count).map(|_| SnoopQueue::default()).collect(),
            coherence_latency: Time::from_ticks(cpu.coherence_latency),
        }
    }

    /// Empties all caches, and returns the addresses of far memory's dirty lines in ascending
    /// order.
    pub fn take_dirty_lines(&self) -> Vec<u64> {
        let mut addresses = Vec::new();
        self.lines.borrow_mut().drain(|key, entry| {
            let line = LineId::from_key(key);
            self.send_snoop(entry.sharer_mask, line, Snoop::Invalidate);
            if entry.is_dirty {
                addresses.extend(line.far_address());
            }
        });
        addresses.sort_unstable();
        addresses
    }

    /// Removes `line` from all caches without a write-back, because a device has overwritten it.
    pub fn invalidate_line(&self, line: LineId) {
        let lines = &mut *self.lines.borrow_mut();
        if let Some(way) = lines.find(line.to_key()) {
            self.send_snoop(lines[way].sharer_mask, line, Snoop::Invalidate);
            lines.remove(way);
        }
    }

    /// The flag that is set while snoops are queued for `core`.
    #[inline]
    pub fn get_snoop_flag(&self, core: u8) -> &Cell<bool> {
        &self.snoop_queues[usize::from(core)].has_snoops
    }

    /// Makes other cores' requests for `line` wait until `time`. It does nothing if the line is not
    /// cached.
    pub(crate) fn reserve_until(&self, line: LineId, time: Time) {
        let lines = &mut *self.lines.borrow_mut();
        if let Some(way) = lines.find(line.to_key()) {
            lines[way].busy_until = lines[way].busy_until.max(time);
        }
    }

    /// Gives `core` the `permission` for `line` at `time`, allocating the line on a miss and
    /// queueing snoops for other cores. Returns the data's source and queueing delay, and any
    /// evicted line. The caller must write back a dirty victim in far memory.
    pub(crate) fn request_line(
        &self,
        core: u8,
        line: LineId,
        permission: Permission,
        time: Time,
    ) -> (LineFill, Option<Victim>) {
        let requester_bit = 1 << core;
        let is_write = permission == Permission::Write;
        let lines = &mut *self.lines.borrow_mut();
        if let Some(way) = lines.find_and_touch(line.to_key()) {
            return (
                self.handle_hit(&mut lines[way], core, line, permission, time),
                None,
            );
        }
        let fill = LineFill {
            source: FillSource::Memory,
            queue_time: if line.is_far() {
                CoreTime::ZERO
            } else {
                self.reserve_ram_bandwidth(time)
            },
        };
        let entry = DirectoryEntry {
            sharer_mask: requester_bit,
            busy_until: Time::ZERO,
            is_dirty: is_write,
            is_owned: is_write,
        };
        let victim = lines.insert(line.to_key(), entry).map(|evicted| {
            let line = LineId::from_key(evicted.key);
            let entry = evicted.value;
            self.send_snoop(entry.sharer_mask & !requester_bit, line, Snoop::Invalidate);
            if entry.is_dirty && !line.is_far() {
                self.reserve_ram_bandwidth(time);
            }
            Victim {
                line,
                is_dirty: entry.is_dirty,
                is_held_by_requester: entry.sharer_mask & requester_bit != 0,
            }
        });
        (fill, victim)
    }

    pub(crate) fn contains_line(&self, line: LineId) -> bool {
        self.lines.borrow().find(line.to_key()).is_some()
    }

    /// Whether a core other than `core` may have `line`.
    pub(crate) fn has_other_sharer(&self, core: u8, line: LineId) -> bool {
        let lines = self.lines.borrow();
        lines
            .find(line.to_key())
            .is_some_and(|way| lines[way].sharer_mask & !(1 << core) != 0)
    }

    /// Marks `line` as clean and unowned, and removes it if `snoop` invalidates. Sharers other than
    /// `core` get `snoop`, unless it is a downgrade of an unowned line. Returns whether the line
    /// was dirty; the caller writes it back.
    pub(crate) fn flush_line(&self, core: u8, line: LineId, snoop: Snoop) -> bool {
        let lines = &mut *self.lines.borrow_mut();
        let Some(way) = lines.find(line.to_key()) else {
            return false;
        };
        let entry = &mut lines[way];
        let was_dirty = std::mem::take(&mut entry.is_dirty);
        let was_owned = std::mem::take(&mut entry.is_owned);
        if was_owned || snoop == Snoop::Invalidate {
            self.send_snoop(entry.sharer_mask & !(1 << core), line, snoop);
        }
        if snoop == Snoop::Invalidate {
            lines.remove(way);
        }
        was_dirty
    }

    /// Reserves RAM's bandwidth for one line at `time`, and returns the queueing delay.
    pub(crate) fn reserve_ram_bandwidth(&self, time: Time) -> CoreTime {
        self.ram_bandwidth.borrow_mut().reserve_line(time)
    }

    /// Removes the snoops that are queued for `core`, and passes each to `apply`.
    pub(crate) fn drain_snoops(&self, core: u8, mut apply: impl FnMut(LineId, Snoop)) {
        let queue = &self.snoop_queues[usize::from(core)];
        queue.has_snoops.set(false);
        for (line, snoop) in queue.snoops.borrow_mut().drain(..) {
            apply(line, snoop);
        }
    }

    /// Grants `core` the `permission` for a cached `line` at `time`: updates its directory `entry`,
    /// and snoops the other sharers if this is a write or one of them owns the line. Returns the
    /// data's source, and the wait for the line's previous transfer between cores.
    #[inline]
    fn handle_hit(
        &self,
        entry: &mut DirectoryEntry,
        core: u8,
        line: LineId,
        permission: Permission,
        time: Time,
    ) -> LineFill {
        let requester_bit = 1 << core;
        let is_write = permission == Permission::Write;
        let other_sharers = entry.sharer_mask & !requester_bit;
        let start = if other_sharers == 0 {
            time
        } else {
            entry.busy_until.max(time)
        };
        let mut source = FillSource::LastLevel;
        if other_sharers != 0 && (is_write || entry.is_owned) {
            source = FillSource::OtherCore;
            entry.busy_until = start + self.coherence_latency;
            entry.is_owned = false;
            let snoop = if is_write {
                Snoop::Invalidate
            } else {
                Snoop::Downgrade
            };
            self.send_snoop(other_sharers, line, snoop);
        }
        entry.sharer_mask = if is_write {
            requester_bit
        } else {
            other_sharers | requester_bit
        };
        entry.is_owned |= is_write;
        entry.is_dirty |= is_write;
        LineFill {
            source,
            queue_time: CoreTime::from_ticks((start - time).ticks()),
        }
    }

    /// Queues `snoop` for each core in `core_mask`.
    #[inline]
    fn send_snoop(&self, mut core_mask: u64, line: LineId, snoop: Snoop) {
        while core_mask != 0 {
            let queue = &self.snoop_queues[core_mask.trailing_zeros() as usize];
            queue.snoops.borrow_mut().push((line, snoop));
            queue.has_snoops.set(true);
            core_mask &= core_mask - 1;
        }
    }
}
