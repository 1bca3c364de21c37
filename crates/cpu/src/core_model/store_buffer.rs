//! The store buffer: store-to-load forwarding, and stores that wait for their lines.

use std::collections::VecDeque;

use super::Core;
use super::pending::ReadyTime;
use super::port::FarMemoryPort;
use super::time::CoreTime;

const FORWARDING_ENTRY_COUNT: usize = 256;

/// The latest store to an address.
#[derive(Clone, Copy)]
struct ForwardingEntry {
    address: u64,
    /// The low bits of its operation's sequence number.
    sequence: u32,
    len: u32,
}

/// A store that has missed.
#[derive(Clone, Copy)]
struct MissedStore {
    /// The value of `store_count` at which the buffer is full behind this store.
    full_at_count: u64,
    arrival: ReadyTime,
}

pub(super) struct StoreBuffer {
    forwarding_table: [ForwardingEntry; FORWARDING_ENTRY_COUNT],
    capacity: u64,
    /// How many stores have entered the buffer.
    store_count: u64,
    /// Oldest first.
    missed_stores: VecDeque<MissedStore>,
    /// That of the oldest missed store, or `u64::MAX`.
    full_at_count: u64,
}

impl StoreBuffer {
    pub(super) fn new(capacity: u64) -> Self {
        let empty_entry = ForwardingEntry {
            address: u64::MAX,
            sequence: 0,
            len: 0,
        };
        Self {
            forwarding_table: [empty_entry; _],
            capacity,
            store_count: 0,
            missed_stores: VecDeque::new(),
            full_at_count: u64::MAX,
        }
    }

    /// Records that the next store stays in the buffer until its line's `arrival`.
    #[inline]
    pub(super) fn record_miss(&mut self, arrival: ReadyTime) {
        let full_at_count = self.store_count + self.capacity;
        self.missed_stores.push_back(MissedStore {
            full_at_count,
            arrival,
        });
        self.full_at_count = self.full_at_count.min(full_at_count);
    }

    /// Returns the direct-mapped entry for `address`. It may hold a store to another address.
    #[inline(always)]
    fn get_forwarding_entry(&mut self, address: u64) -> &mut ForwardingEntry {
        &mut self.forwarding_table[(address >> 3 ^ address << 5) as usize % FORWARDING_ENTRY_COUNT]
    }
}

impl<M: FarMemoryPort> Core<'_, M> {
    /// If a store in the window has written to `address`, returns when its data reaches the load at
    /// `slot`. The result excludes the first-level latency, which the load's operation adds.
    #[inline(always)]
    pub(super) fn try_forward_store(
        &mut self,
        slot: u16,
        address: u64,
        len: u64,
    ) -> Option<ReadyTime> {
        let store = *self.store_buffer.get_forwarding_entry(address);
        if store.address != address {
            return None;
        }
        let distance = self.get_sequence_number(slot).wrapping_sub(store.sequence);
        if u64::from(distance) >= self.window.capacity {
            return None;
        }
        let get_age =
            |dispatched_count: u64| (dispatched_count as u32).wrapping_sub(store.sequence) as i32;
        if get_age(self.window.dispatched_count) <= 0 {
            self.execute_up_to_cold(slot);
        }
        let age = get_age(self.window.dispatched_count).max(1) as u64;
        let store_result = self.window.get_result(age.min(self.window.capacity));
        let Some(store_time) = store_result.to_time() else {
            return Some(store_result);
        };
        let latency = self.latencies.forward[usize::from(len > store.len.into())];
        Some(
            (store_time + latency)
                .saturating_sub(self.latencies.l1)
                .into(),
        )
    }

    /// Adds the store at `slot` to the buffer, so that later loads of `address` depend on it.
    #[inline(always)]
    pub(super) fn buffer_store(&mut self, slot: u16, address: u64, len: u64) {
        let sequence = self.get_sequence_number(slot);
        *self.store_buffer.get_forwarding_entry(address) = ForwardingEntry {
            address,
            sequence,
            len: len as u32,
        };
        self.allocate_store_entries(1);
    }

    /// Takes `entry_count` entries of the buffer, and stalls dispatch if it is full.
    #[inline(always)]
    pub(super) fn allocate_store_entries(&mut self, entry_count: u64) {
        self.store_buffer.store_count += entry_count;
        if self.store_buffer.store_count >= self.store_buffer.full_at_count {
            self.stall_for_full_store_buffer();
        }
    }

    /// Returns when the buffered stores that missed have been written to the first-level cache, or
    /// zero if there are none. It waits for the module if a line's arrival is pending.
    pub(super) fn get_store_completion_time(&mut self) -> CoreTime {
        let mut completion_time = CoreTime::ZERO;
        for index in 0..self.store_buffer.missed_stores.len() {
            let arrival = self.store_buffer.missed_stores[index].arrival;
            completion_time.advance_to(self.resolve_time(arrival) + self.latencies.l1);
        }
        completion_time
    }

    /// Delays the youngest operation until every store has its line.
    pub(super) fn drain_stores(&mut self) {
        while let Some(store) = self.store_buffer.missed_stores.pop_front() {
            let time = self.resolve_time(store.arrival);
            self.window.delay_retirement(time);
        }
        self.store_buffer.full_at_count = u64::MAX;
    }

    /// Returns the low 32 bits of the position, among all operations that the core dispatches, of
    /// the running block's operation at `slot`.
    #[inline(always)]
    fn get_sequence_number(&self, slot: u16) -> u32 {
        (self.window.dispatched_count + u64::from(slot)).wrapping_sub(self.executed_count as u64)
            as u32
    }

    /// [`Self::execute_up_to`], kept out of the fast path of loads.
    #[inline(never)]
    fn execute_up_to_cold(&mut self, slot: u16) {
        self.execute_up_to(slot);
    }

    /// Stalls dispatch until the missed stores that fill the buffer have their lines.
    #[inline(never)]
    fn stall_for_full_store_buffer(&mut self) {
        let store_count = self.store_buffer.store_count;
        let is_blocking = |store: &mut MissedStore| store.full_at_count <= store_count;
        while let Some(store) = self.store_buffer.missed_stores.pop_front_if(is_blocking) {
            self.stall_dispatch_for(store.arrival);
        }
        let oldest = self.store_buffer.missed_stores.front();
        self.store_buffer.full_at_count = oldest.map_or(u64::MAX, |store| store.full_at_count);
    }
}
