//! A core's two private cache levels.
//!
//! Most accesses take the fast path through a *hint*: an entry of a direct-mapped table that leads
//! from an address to a first-level line. A hint does not update the LRU order. It sets a
//! referenced bit instead, which gives its line a second chance at eviction.

use pcmdimm_units::LINE_SIZE;

use super::lru_table::{LruTable, SetIndexing, WayId};
use super::shared::Snoop;
use crate::Parameters;
use crate::core_model::access::MemoryAccessKind;
use crate::core_model::address::LineId;
use crate::core_model::pending::ReadyTime;

const HINT_COUNT: usize = 2048;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(crate) struct Hint {
    /// The tag that a load must match, or 0.
    load_tag: u64,
    /// The tag that a store must match, or 0 if the core does not own the line.
    store_tag: u64,
    pub arrival: ReadyTime,
    /// The low bits of the line's key.
    short_key: u32,
    pub is_far: bool,
    is_referenced: bool,
}

/// The state of a line in a private cache.
#[derive(Clone, Copy, Default)]
pub(crate) struct CachedLine {
    /// When its data arrives.
    pub arrival: ReadyTime,
    /// Whether the core may store to it.
    pub is_owned: bool,
    /// In the second level: whether it was prefetched and has not been accessed since.
    pub is_prefetched: bool,
    /// In the first level: the index of the only hint that may lead to it.
    pub hint_index: u16,
}

pub(crate) struct PrivateCaches {
    hints: [Hint; HINT_COUNT],
    pub l1: LruTable<CachedLine>,
    pub l2: LruTable<CachedLine>,
}

impl PrivateCaches {
    pub(crate) fn new(cpu: &Parameters) -> Self {
        Self {
            hints: [Hint::default(); _],
            l1: LruTable::new(cpu.l1_size / LINE_SIZE, cpu.l1_ways, SetIndexing::Modulo),
            l2: LruTable::new(cpu.l2_size / LINE_SIZE, cpu.l2_ways, SetIndexing::Hashed),
        }
    }

    /// Looks up the hint (the direct-mapped shortcut to a first-level line) for `len` bytes at
    /// `address`, and marks it as referenced. Returns `None` if there is none, the access crosses a
    /// line, or `kind` needs an ownership that the core lacks.
    #[inline(always)]
    pub(crate) fn find_hint(
        &mut self,
        address: u64,
        len: u64,
        kind: MemoryAccessKind,
    ) -> Option<&Hint> {
        // An access that crosses into the next line gets that line's tag, which never matches here.
        let tag = get_tag(address.wrapping_add(len - 1));
        let hint = &mut self.hints[get_hint_index(address)];
        let expected_tag = if kind.needs_ownership() {
            hint.store_tag
        } else {
            hint.load_tag
        };
        if tag != expected_tag {
            return None;
        }
        hint.is_referenced = true;
        Some(hint)
    }

    /// Adds a hint, so that later accesses to `address` find the first-level line in `way` on the
    /// fast path. It replaces the line's previous hint, and any other at the same index.
    pub(crate) fn add_hint(&mut self, address: u64, way: WayId) {
        self.remove_hint(way);
        let tag = get_tag(address);
        let index = get_hint_index(address);
        let key = self.l1.get_key(way);
        let cached = &mut self.l1[way];
        cached.hint_index = index as u16;
        self.hints[index] = Hint {
            load_tag: tag,
            store_tag: if cached.is_owned { tag } else { 0 },
            arrival: cached.arrival,
            short_key: key as u32,
            is_far: LineId::from_key(key).is_far(),
            is_referenced: false,
        };
    }

    /// Inserts `line` into the first level with a default state, and returns its way. If the set is
    /// full, it evicts the least recently used line, but gives a second chance to one that was
    /// accessed through its hint.
    pub(crate) fn allocate_l1_way(&mut self, line: LineId) -> WayId {
        loop {
            let victim = self.l1.select_victim(line.to_key());
            if let Some(hint) = self.get_hint_of_way(victim.way)
                && victim.is_occupied
            {
                if std::mem::take(&mut hint.is_referenced) {
                    self.l1.touch(victim.way);
                    continue;
                }
                *hint = Hint::default();
            }
            self.l1
                .replace(victim.way, line.to_key(), CachedLine::default());
            return victim.way;
        }
    }

    /// Removes `line` from both private levels, or only revokes its ownership, as `snoop` says. It
    /// does nothing if the line is not cached.
    pub(crate) fn apply_snoop(&mut self, line: LineId, snoop: Snoop) {
        if let Some(way) = self.l1.find(line.to_key()) {
            match (snoop, self.get_hint_of_way(way)) {
                (Snoop::Downgrade, Some(hint)) => hint.store_tag = 0,
                _ => self.remove_hint(way),
            }
            apply_snoop_to_level(&mut self.l1, way, snoop);
        }
        if let Some(way) = self.l2.find(line.to_key()) {
            apply_snoop_to_level(&mut self.l2, way, snoop);
        }
    }

    pub(crate) fn clear(&mut self) {
        self.hints.fill(Hint::default());
        self.l1.drain(|_, _| {});
        self.l2.drain(|_, _| {});
    }

    /// Disables the fast path to the first-level line in `way`, by clearing its hint if it has one.
    fn remove_hint(&mut self, way: WayId) {
        if let Some(hint) = self.get_hint_of_way(way) {
            *hint = Hint::default();
        }
    }

    /// The hint that leads to the first-level line in `way`, unless another line has replaced it.
    #[inline]
    fn get_hint_of_way(&mut self, way: WayId) -> Option<&mut Hint> {
        let hint = &mut self.hints[usize::from(self.l1[way].hint_index) % HINT_COUNT];
        (hint.short_key == self.l1.get_key(way) as u32).then_some(hint)
    }
}

fn apply_snoop_to_level(level: &mut LruTable<CachedLine>, way: WayId, snoop: Snoop) {
    match snoop {
        Snoop::Invalidate => level.remove(way),
        Snoop::Downgrade => level[way].is_owned = false,
    }
}

#[inline(always)]
fn get_hint_index(address: u64) -> usize {
    (address / LINE_SIZE) as usize % HINT_COUNT
}

/// Returns the hint tag for `address`: the address of its line's last byte, which is never 0.
#[inline(always)]
fn get_tag(address: u64) -> u64 {
    address | (LINE_SIZE - 1)
}
