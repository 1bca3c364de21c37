//! The costs that each instruction and each page of far memory has caused.

mod phase_tags;
mod wear;

use std::ops::{AddAssign, Index, IndexMut};

use pcmdimm_cpu::core_model::{Attribution, CpuCost};
use pcmdimm_units::PAGE_SIZE;
use rustc_hash::FxHashMap;

use phase_tags::PhaseTags;
use wear::LineWriters;

/// The size limit of each table. Costs of further keys go to the unknown frame or to phase 0.
const MAX_ENTRY_COUNT: usize = 1 << 21;

/// A kind of cost, which indexes [`HotspotCosts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CostKind {
    /// Nanoseconds of stall on loads.
    LoadStall,
    /// Nanoseconds of stall on flushes and non-temporal stores.
    FenceStall,
    /// Nanoseconds of stall on write-backs.
    WriteBackStall,
    /// Lines written to the module.
    LinesWritten,
    /// Lines written to the media's cells.
    Wear,
    /// Array writes of a row that was only partly modified.
    PartialWrites,
    /// Flushes of a line that had no store since its last flush.
    RedundantFlushes,
    /// Fences that had no flush or non-temporal store to order.
    RedundantFences,
}

impl From<CpuCost> for CostKind {
    fn from(cost: CpuCost) -> Self {
        match cost {
            CpuCost::LoadStall => Self::LoadStall,
            CpuCost::FenceStall => Self::FenceStall,
            CpuCost::WriteBackStall => Self::WriteBackStall,
            CpuCost::RedundantFlush => Self::RedundantFlushes,
            CpuCost::RedundantFence => Self::RedundantFences,
        }
    }
}

/// An amount of each [`CostKind`].
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct HotspotCosts(pub [f64; CostKind::RedundantFences as usize + 1]);

impl Index<CostKind> for HotspotCosts {
    type Output = f64;

    fn index(&self, kind: CostKind) -> &f64 {
        &self.0[kind as usize]
    }
}

impl IndexMut<CostKind> for HotspotCosts {
    fn index_mut(&mut self, kind: CostKind) -> &mut f64 {
        &mut self.0[kind as usize]
    }
}

impl AddAssign for HotspotCosts {
    fn add_assign(&mut self, other: Self) {
        for (total, amount) in self.0.iter_mut().zip(other.0) {
            *total += amount;
        }
    }
}

/// The costs since the last reset of the statistics.
#[derive(Debug, Default)]
pub struct HotspotCounters {
    /// The costs by call frame and phase.
    pub by_attribution: FxHashMap<Attribution, HotspotCosts>,
    /// The costs by phase and page address.
    pub by_page: FxHashMap<(u8, u64), HotspotCosts>,
    writers: LineWriters,
    phase_tags: PhaseTags,
}

impl HotspotCounters {
    /// Creates counters for a module whose near memory writes back blocks of `block_size` bytes.
    pub(crate) fn new(block_size: u64) -> Self {
        Self {
            writers: LineWriters::new(block_size),
            ..Self::default()
        }
    }

    /// Whether a table has reached its size limit, so that some costs are misattributed.
    pub fn is_full(&self) -> bool {
        self.by_attribution.len().max(self.by_page.len()) >= MAX_ENTRY_COUNT
    }

    pub(crate) fn reset(&mut self) {
        self.by_attribution = FxHashMap::default();
        self.by_page = FxHashMap::default();
        self.writers.reset();
        self.phase_tags.reset();
    }

    /// Makes `phase` the current one, and returns the tag that the simulation is to put into each
    /// [`Attribution`] in place of its number. The tag reveals costs from before a reset.
    pub(crate) fn start_phase(&mut self, phase: u8) -> u8 {
        self.phase_tags.start_phase(phase)
    }

    /// Adds `amount` of `cost` to the instruction `tagged`, whose phase is a tag from
    /// `start_phase`, and to the page of `address`.
    pub(crate) fn add_cpu_cost(
        &mut self,
        tagged: Attribution,
        cost: CpuCost,
        address: u64,
        amount: f64,
    ) {
        let attribution = self.phase_tags.decode(tagged);
        self.add_cost(attribution, cost.into(), address, amount);
    }

    /// Adds `amount` to the entries of `attribution` and of the page that contains `address`.
    fn add_cost(&mut self, attribution: Attribution, kind: CostKind, address: u64, amount: f64) {
        let phase = attribution.phase();
        let page = address - address % PAGE_SIZE;
        let unknown = Attribution::new(0, phase);
        get_entry(&mut self.by_attribution, attribution, unknown)[kind] += amount;
        get_entry(&mut self.by_page, (phase, page), (0, page))[kind] += amount;
    }

    /// Records that the module has accepted a write of `line`, which `tagged` last stored to.
    pub(crate) fn add_write(&mut self, tagged: Attribution, line: u64) {
        let attribution = self.phase_tags.decode(tagged);
        self.writers.record_write(attribution, line);
        self.add_cost(attribution, CostKind::LinesWritten, line, 1.0);
    }
}

/// Returns the entry of `key`, or that of `overflow_key` if `key` is new and `table` is full.
fn get_entry<K: Eq + std::hash::Hash>(
    table: &mut FxHashMap<K, HotspotCosts>,
    key: K,
    overflow_key: K,
) -> &mut HotspotCosts {
    let fits = table.len() < MAX_ENTRY_COUNT || table.contains_key(&key);
    table
        .entry(if fits { key } else { overflow_key })
        .or_default()
}
