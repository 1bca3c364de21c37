//! Loads, stores and prefetch instructions, as far as the first-level cache.

use pcmdimm_units::LINE_SIZE;

use super::access::{MemoryAccess, MemoryAccessKind};
use super::address::AddressMapping;
use super::caches::lru_table::WayId;
use super::operation::{Operation, get_load_data_cell};
use super::pending::ReadyTime;
use super::port::FarMemoryPort;
use super::time::CoreTime;
use super::{Core, CoreKind};

/// A string instruction moves this many bytes in a cycle.
const STRING_BYTES_PER_CYCLE: u64 = 32;
/// The start-up cost of a string instruction's loads, and again of its stores.
const STRING_STARTUP_HALF_CYCLES: u64 = 20;

impl<M: FarMemoryPort> Core<'_, M> {
    /// The fast path of a load of `len` bytes at `address`, by the block's operation with the index
    /// `slot`. It times a first-level hit that has a hint. Otherwise it does nothing and returns
    /// false: then call [`Self::execute_access`].
    #[inline(always)]
    pub fn try_load(&mut self, slot: u16, address: u64, len: u64) -> bool {
        let Some(&hint) = self.caches.find_hint(address, len, MemoryAccessKind::Load) else {
            return false;
        };
        self.counters.loads += u64::from(hint.is_far);
        if self.kind == CoreKind::Flat {
            self.stall_flat_core(hint.arrival);
        } else {
            let arrival = self
                .try_forward_store(slot, address, len)
                .unwrap_or(hint.arrival);
            self.set_load_arrival(slot, arrival);
        }
        true
    }

    /// Like [`Self::try_load`], for a store: adds it to the store buffer if the core owns the line
    /// and has a hint for it. If it returns false, call `execute_access`.
    #[inline(always)]
    pub fn try_store(&mut self, slot: u16, address: u64, len: u64) -> bool {
        let Some(&hint) = self.caches.find_hint(address, len, MemoryAccessKind::Store) else {
            return false;
        };
        self.counters.stores += u64::from(hint.is_far);
        self.buffer_store(slot, address, len);
        true
    }

    /// Adds the execution time of one `access` of the string instruction at `slot`. It precedes
    /// [`Self::execute_access`]. `is_first` adds the instruction's start-up cost.
    pub fn execute_string_chunk(&mut self, slot: u16, access: MemoryAccess, is_first: bool) {
        self.execute_up_to(slot);
        let step_count = (access.address + access.len).div_ceil(STRING_BYTES_PER_CYCLE)
            - access.address.div_ceil(STRING_BYTES_PER_CYCLE);
        for index in 0..step_count.max(is_first.into()) {
            // The loads and the stores each take half of a step's cycle.
            let half_cycles = if is_first && index == 0 {
                STRING_STARTUP_HALF_CYCLES
            } else {
                1
            };
            let duration = CoreTime::from_units(half_cycles * self.latencies.cycle.units() / 2);
            self.counters.instructions += u64::from(access.kind == MemoryAccessKind::Store);
            self.cpi_stack.ideal_time += duration;
            self.execute_operations(&[Operation::NOP], duration);
        }
    }

    /// Times a load or a store through the TLBs, the caches and memory, which may wait for the
    /// module. `mapping` is the translation of its address. Call it once for each line that
    /// `access` touches.
    pub fn execute_access(&mut self, access: MemoryAccess, mapping: AddressMapping) {
        let is_store = access.kind == MemoryAccessKind::Store;
        let counter = if is_store {
            &mut self.counters.stores
        } else {
            &mut self.counters.loads
        };
        *counter += u64::from(mapping.line.is_far());

        let is_tlb_hit = self.hits_tlb(mapping.page_entry);
        let cached_way = self.caches.l1.find_and_touch(mapping.line.to_key());
        let hit_way = cached_way.filter(|&way| {
            is_tlb_hit && (!access.kind.needs_ownership() || self.caches.l1[way].is_owned)
        });
        let is_miss = hit_way.is_none();
        let way = hit_way.unwrap_or_else(|| {
            let mut start = self.compute_address_time(access.slot);
            if !is_tlb_hit {
                start = self.handle_tlb_miss(mapping.page_entry, start);
            }
            self.handle_l1_miss(access, mapping, start, cached_way)
        });
        let arrival = self.refresh_l1_line(access.address, way);

        if is_store && is_miss && arrival > self.window.dispatch_time.into() {
            self.store_buffer.record_miss(arrival);
        }
        if access.kind == MemoryAccessKind::ExclusiveLoad && is_miss {
            // No later instruction passes a locked one.
            self.stall_dispatch_for(arrival);
        }
        match access.slot {
            Some(slot) if is_store => self.buffer_store(slot, access.address, access.len),
            None if is_store && is_miss => {
                self.allocate_store_entries(LINE_SIZE / STRING_BYTES_PER_CYCLE);
            }
            _ if !is_store && self.kind == CoreKind::Flat => self.stall_flat_core(arrival),
            Some(slot) => {
                // If another core has taken the line, this core's earlier store has left the
                // buffer.
                let can_forward =
                    cached_way.is_some() && (access.kind == MemoryAccessKind::Load || !is_miss);
                let forwarded =
                    can_forward.then(|| self.try_forward_store(slot, access.address, access.len));
                self.set_load_arrival(slot, forwarded.flatten().unwrap_or(arrival));
                // A later part of a wide load must not overwrite the arrival of this miss.
                if is_miss {
                    self.execute_slot(slot);
                }
            }
            None if is_miss => {
                self.set_load_arrival(0, arrival);
                let wait = Operation::wait_for_cell(get_load_data_cell(0));
                self.execute_operations(&[wait], CoreTime::ZERO);
            }
            None => {}
        }
    }

    /// Executes a prefetch instruction, after its [`Self::begin_instruction`].
    pub fn execute_prefetch(&mut self, mapping: AddressMapping) {
        let mut start = self.window.dispatch_time.into();
        if !self.hits_tlb(mapping.page_entry) {
            start = self.handle_tlb_miss(mapping.page_entry, start);
        }
        self.prefetch_line(mapping.line, start);
    }

    /// Updates and returns the time at which the data of the first-level line in `way` arrives. If
    /// that time is known, it adds a hint, so that later accesses to `address` take the fast path.
    #[inline]
    fn refresh_l1_line(&mut self, address: u64, way: WayId) -> ReadyTime {
        let arrival = self.window.try_resolve(self.caches.l1[way].arrival);
        self.caches.l1[way].arrival = arrival;
        if !arrival.is_pending() {
            self.caches.add_hint(address, way);
        }
        arrival
    }

    /// Records `arrival` as the time at which the data is ready for the load operation at `slot`.
    #[inline(always)]
    fn set_load_arrival(&mut self, slot: u16, arrival: ReadyTime) {
        self.window.cells[usize::from(get_load_data_cell(slot))] = arrival;
    }

    /// Stalls a flat core until a load's `arrival`, less the time of one window of instructions.
    #[inline]
    fn stall_flat_core(&mut self, arrival: ReadyTime) {
        if arrival > self.window.latest_result.into() {
            let time = self.resolve_time(arrival);
            self.window.delay_retirement(time);
        }
    }

    /// Executes the block up to the access at `slot`, waits for a free reorder buffer entry, and
    /// returns when the access's address registers are ready. Without a `slot` that is the dispatch
    /// time, and in a flat core it is when all earlier work has completed.
    fn compute_address_time(&mut self, slot: Option<u16>) -> ReadyTime {
        if self.kind == CoreKind::Flat {
            self.wait_for_window_entry();
            return self.window.get_drain_time().into();
        }
        if let Some(slot) = slot {
            self.execute_up_to(slot);
        }
        self.wait_for_window_entry();
        let operation = slot.and_then(|slot| self.block.operations.get(usize::from(slot)));
        let [base, index, _] = operation.unwrap_or(&Operation::NOP).inputs;
        let cells = &self.window.cells;
        self.window
            .join_results(cells[usize::from(base)], cells[usize::from(index)])
    }
}
