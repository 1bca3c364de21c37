//! Misses in the first level: the TLBs, the outer caches, RAM and far memory.

use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_SIZE};

use super::access::MemoryAccess;
use super::address::{AddressMapping, LineId};
use super::buffer_pool::BufferPool;
use super::caches::lru_table::{LruTable, SetIndexing, WayId};
use super::caches::private::CachedLine;
use super::caches::shared::{FillSource, LineFill, Permission, Snoop};
use super::cpi_stack::StallCause;
use super::far_transfers::ReadKind;
use super::pending::ReadyTime;
use super::port::{FarMemoryPort, TransferKind};
use super::time::CoreTime;
use super::{Core, CoreKind};
use crate::Parameters;

const HUGE_PAGE_SIZE: u64 = 2 << 20;
const L1_TLB_WAY_COUNT: u64 = 4;
const L2_TLB_WAY_COUNT: u64 = 12;

/// The TLBs are keyed by page-table entry. Like TLBs with address-space tags, they need no flushes.
pub(super) struct Tlbs {
    l1: LruTable<()>,
    l2: LruTable<()>,
    walkers: BufferPool,
}

impl Tlbs {
    pub(super) fn new(cpu: &Parameters) -> Self {
        Self {
            l1: LruTable::new(cpu.tlb_entries, L1_TLB_WAY_COUNT, SetIndexing::Modulo),
            l2: LruTable::new(cpu.l2_tlb_entries, L2_TLB_WAY_COUNT, SetIndexing::Modulo),
            walkers: BufferPool::new(cpu.page_walkers),
        }
    }
}

impl<M: FarMemoryPort> Core<'_, M> {
    /// Returns whether the first-level TLB has `page_entry`, and makes a hit the most recently
    /// used. A flat core always hits.
    #[inline]
    pub(super) fn hits_tlb(&mut self, page_entry: u64) -> bool {
        self.kind == CoreKind::Flat || self.tlbs.l1.find_and_touch(page_entry).is_some()
    }

    /// Fills the first-level TLB with `page_entry` after a miss at `start`, from the second-level
    /// TLB or else by a page walk. Returns when the translation is ready.
    pub(super) fn handle_tlb_miss(&mut self, page_entry: u64, start: ReadyTime) -> ReadyTime {
        self.tlbs.l1.insert(page_entry, ());
        if self.tlbs.l2.find_and_touch(page_entry).is_some() {
            return self.add_latency(StallCause::Cache, start, self.latencies.l2_tlb);
        }
        self.tlbs.l2.insert(page_entry, ());
        self.counters.page_walks += 1;
        // Only the last level of the page tables is loaded. The others are assumed to be cached.
        let request_time = self.estimate_time(start);
        let walk_start = self.tlbs.walkers.acquire_at(request_time);
        let line = LineId::from_page_entry(page_entry);
        let walk_end = self.fetch_code_or_page_entry(line, line, walk_start + self.latencies.walk);
        self.tlbs.walkers.release_at(walk_end);
        // The wait for a walker counts only if the time of the request is exact.
        let counted_from = if start.is_pending() {
            walk_start
        } else {
            request_time
        };
        self.add_latency(StallCause::Cache, start, walk_end - counted_from)
    }

    /// Brings the line of `access` into the first level from `start` on, with ownership if it needs
    /// that, and returns its way. `cached_way` is the line's way before the address translation, or
    /// `None` if it was not cached.
    #[inline]
    pub(super) fn handle_l1_miss(
        &mut self,
        access: MemoryAccess,
        mapping: AddressMapping,
        start: ReadyTime,
        cached_way: Option<WayId>,
    ) -> WayId {
        let key = mapping.line.to_key();
        // The page walk, and then the fill, may each have evicted the line.
        let way = cached_way.and_then(|_| self.caches.l1.find(key));
        let acquired = self.acquire_line(access, mapping, start, way);
        let way = cached_way.and_then(|_| self.caches.l1.find(key));
        let way = way.unwrap_or_else(|| self.caches.allocate_l1_way(mapping.line));
        let cached = &mut self.caches.l1[way];
        cached.arrival = acquired.arrival;
        cached.is_owned = acquired.is_owned;
        way
    }

    /// Reads `line` into the second level from `start` on, unless it is there already or lies
    /// beyond the end of far memory.
    pub(super) fn prefetch_line(&mut self, line: LineId, start: ReadyTime) {
        if self.caches.l2.find(line.to_key()).is_none() && !self.far.is_out_of_range(line) {
            self.fetch_into_l2(line, start, ReadKind::Prefetch, Permission::Read);
        }
    }

    /// Fetches a `line` of code or of the page tables through the second level at `start`, and
    /// returns when it arrives. The caches know it as `line`, and `home` is the physical line that
    /// a miss reads. The core waits at once for a miss in far memory.
    pub(super) fn fetch_code_or_page_entry(
        &mut self,
        line: LineId,
        home: LineId,
        start: CoreTime,
    ) -> CoreTime {
        if self.caches.l2.find_and_touch(line.to_key()).is_some() {
            return self.record_latency(StallCause::Cache, start, self.latencies.l2);
        }
        let fill = self.request_from_last_level(line, Permission::Read, start);
        self.caches.l2.insert(line.to_key(), CachedLine::default());
        if fill.source != FillSource::Memory {
            self.record_latency(StallCause::Cache, start, self.latencies.last_level)
        } else if home.is_far() && !self.far.is_out_of_range(home) {
            self.counters.misses += 1;
            let arrival = self.read_far(home, start.into(), ReadKind::Demand);
            self.resolve_time(arrival).max(start)
        } else {
            self.count_ram_read();
            self.record_latency(StallCause::Ram, start, self.latencies.ram + fill.queue_time)
        }
    }

    /// Finds the line of `access` in the nearest level that has it, acquires ownership if
    /// necessary, and trains the prefetchers. `l1_way` is the line's way if it is in the first
    /// level. Returns the line's state, with the time at which an access from `start` on has it.
    fn acquire_line(
        &mut self,
        access: MemoryAccess,
        mapping: AddressMapping,
        start: ReadyTime,
        l1_way: Option<WayId>,
    ) -> CachedLine {
        let line = mapping.line;
        let needs_ownership = access.kind.needs_ownership();
        let mut cached;
        let trains_prefetcher;
        if let Some(way) = l1_way {
            cached = self.caches.l1[way];
            cached.arrival = self.window.join_results(start, cached.arrival);
            trains_prefetcher = false;
        } else if let Some(way) = self.caches.l2.find_and_touch(line.to_key()) {
            cached = self.caches.l2[way];
            self.caches.l2[way].is_prefetched = false;
            if cached.is_prefetched && cached.arrival.is_pending() {
                self.far.mark_prefetch_used(line);
            }
            let hit_time = self.add_latency(StallCause::Cache, start, self.latencies.l2);
            cached.arrival = self.window.join_results(hit_time, cached.arrival);
            trains_prefetcher = cached.is_prefetched;
        } else {
            self.counters.misses += u64::from(line.is_far());
            let permission = if needs_ownership {
                Permission::Write
            } else {
                Permission::Read
            };
            cached = self.fetch_into_l2(line, start, ReadKind::Demand, permission);
            trains_prefetcher = true;
        }
        if needs_ownership && !cached.is_owned {
            cached.arrival = self.acquire_ownership(line, cached.arrival);
            cached.is_owned = true;
        }
        if trains_prefetcher && !start.is_pending() {
            self.run_prefetcher(access, mapping, start);
        }
        cached
    }

    /// Trains the prefetchers with `access`, and issues their prefetches at `start`.
    #[inline]
    fn run_prefetcher(&mut self, access: MemoryAccess, mapping: AddressMapping, start: ReadyTime) {
        let block_hash = self.block.header.fetch_info.compute_site_hash();
        let site_hash = u64::from(block_hash) + access.slot.map_or(0, u64::from);
        let page_size = if mapping.is_huge {
            HUGE_PAGE_SIZE
        } else {
            PAGE_SIZE
        };
        let virtual_line =
            mapping.virtual_page * LINES_PER_PAGE + access.address % PAGE_SIZE / LINE_SIZE;
        for offset in self
            .prefetcher
            .record_access(site_hash, virtual_line, page_size / LINE_SIZE)
        {
            self.prefetch_line(mapping.line.add_lines(offset), start);
        }
    }

    /// Requests `line` from the last level at `start`, and returns its new second-level entry.
    fn fetch_into_l2(
        &mut self,
        line: LineId,
        start: ReadyTime,
        kind: ReadKind,
        permission: Permission,
    ) -> CachedLine {
        let is_demand = kind == ReadKind::Demand;
        let mut request_time = self
            .estimate_time(start)
            .max(self.read_buffers.earliest_free_time());
        if is_demand {
            request_time.advance_to(self.miss_buffers.earliest_free_time());
        }
        let fill = self.request_from_last_level(line, permission, request_time);
        let arrival = if fill.source == FillSource::Memory && line.is_far() {
            self.counters.prefetches += u64::from(!is_demand);
            self.read_far(line, start, kind)
        } else {
            // `acquire_line` has counted a miss, but the line was in the shared cache.
            self.counters.misses -= u64::from(line.is_far() && is_demand);
            // A load that needs another core's store cannot have been issued before that store: it
            // would have read the old value. So younger instructions have not run ahead either.
            let is_load = is_demand && permission == Permission::Read;
            if is_load && fill.source != FillSource::Memory && fill.queue_time != CoreTime::ZERO {
                self.stall_for_other_core(request_time + fill.queue_time);
            }
            let (cause, latency) = match fill.source {
                FillSource::LastLevel => (StallCause::Cache, self.latencies.last_level),
                FillSource::OtherCore => (StallCause::Cache, self.latencies.coherence),
                FillSource::Memory => {
                    self.count_ram_read();
                    (StallCause::Ram, self.latencies.ram)
                }
            };
            self.add_buffered_latency(cause, start, latency + fill.queue_time, kind)
        };
        let cached = CachedLine {
            arrival,
            is_owned: permission == Permission::Write,
            is_prefetched: !is_demand,
            hint_index: 0,
        };
        self.caches.l2.insert(line.to_key(), cached);
        cached
    }

    /// Upgrades the shared `line`, whose data is ready at `arrival`. Returns when the core owns it.
    fn acquire_ownership(&mut self, line: LineId, arrival: ReadyTime) -> ReadyTime {
        let fill =
            self.request_from_last_level(line, Permission::Write, self.estimate_time(arrival));
        if let Some(way) = self.caches.l2.find(line.to_key()) {
            self.caches.l2[way].is_owned = true;
        }
        if fill.source != FillSource::OtherCore {
            return arrival;
        }
        self.add_latency(
            StallCause::Cache,
            arrival,
            self.latencies.coherence + fill.queue_time,
        )
    }

    /// Requests `line` from the shared cache at `time`, and handles the eviction that this causes.
    fn request_from_last_level(
        &mut self,
        line: LineId,
        permission: Permission,
        time: CoreTime,
    ) -> LineFill {
        let time = self.clock.to_module_time(time);
        let (fill, victim) = self
            .shared_cache
            .request_line(self.index, line, permission, time);
        if let Some(victim) = victim {
            if victim.is_held_by_requester {
                self.caches.apply_snoop(victim.line, Snoop::Invalidate);
            }
            if victim.is_dirty
                && let Some(address) = victim.line.far_address()
            {
                self.counters.write_backs += 1;
                let now = self.window.dispatch_time;
                self.write_far(TransferKind::WriteBack, address, now, StallCause::WriteBack);
            }
        }
        fill
    }

    /// Counts a read of RAM, unless RAM is untimed.
    #[inline]
    fn count_ram_read(&mut self) {
        self.counters.ram_reads += u64::from(self.latencies.ram != CoreTime::ZERO);
    }

    /// Returns when a read that is requested at `start` and takes `latency` has its data, and
    /// records the wait under `cause`. The read first waits for a read buffer and, if `kind` is a
    /// demand read, a miss buffer. One with a pending `start` is assumed to find free buffers.
    fn add_buffered_latency(
        &mut self,
        cause: StallCause,
        start: ReadyTime,
        latency: CoreTime,
        kind: ReadKind,
    ) -> ReadyTime {
        let Some(request_time) = start.to_time() else {
            return self.add_latency(cause, start, latency);
        };
        let issue_time = match kind {
            ReadKind::Demand => self.miss_buffers.acquire_at(request_time),
            ReadKind::Prefetch => request_time,
        };
        let arrival = self.read_buffers.acquire_at(issue_time) + latency;
        self.read_buffers.release_at(arrival + self.latencies.l1);
        if kind == ReadKind::Demand {
            self.miss_buffers.release_at(arrival + self.latencies.l1);
        }
        self.cpi_stack.record_wait(cause, request_time, arrival);
        arrival.into()
    }

    /// Returns the time `latency` after `start`, and records the wait under `cause` in the CPI
    /// stack. If `start` is pending, so is the result.
    #[inline]
    fn add_latency(&mut self, cause: StallCause, start: ReadyTime, latency: CoreTime) -> ReadyTime {
        let end = self.record_latency(cause, self.estimate_time(start), latency);
        if start.is_pending() {
            self.window
                .schedule_after([start, ReadyTime::ZERO, ReadyTime::ZERO], latency)
        } else {
            end.into()
        }
    }

    /// Records a wait of `latency` from `start` in the CPI stack, and returns its end.
    #[inline]
    fn record_latency(
        &mut self,
        cause: StallCause,
        start: CoreTime,
        latency: CoreTime,
    ) -> CoreTime {
        self.cpi_stack.record_wait(cause, start, start + latency);
        start + latency
    }

    /// Returns the time of `result`, or a lower bound for it if it is pending.
    #[inline]
    fn estimate_time(&self, result: ReadyTime) -> CoreTime {
        let lower_bound = || self.window.dispatch_time.max(self.far.latest_completion);
        result.to_time().unwrap_or_else(lower_bound)
    }
}
