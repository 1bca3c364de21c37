//! The state that the cores share with each other and with the scheduler.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use pcmdimm_cpu::core_model::{SharedCache, TransferCompletion};
use pcmdimm_cpu::stream::LineData;
use pcmdimm_units::Time;
use rustc_hash::FxHashMap;

use super::line_set::LineSet;
use super::observer::EventObserver;
use super::transfer_queue::TransferQueue;
use crate::memory::state::MemoryState;

pub(super) struct SimulationContext {
    pub memory_state: Arc<MemoryState>,
    pub observer: Rc<RefCell<EventObserver>>,
    pub caches: SharedCache,
    /// The contents of each line that has changed since its latest transfer, as of the simulated
    /// events. The view is newer, and using it would expose stores in an order that x86 forbids.
    pub dirty_lines: RefCell<FxHashMap<u64, LineData>>,
    /// The lines that the disk has written, and that no `read` system call has returned yet.
    pub dma_lines: RefCell<LineSet>,
    pub transfers: RefCell<TransferQueue>,
    /// One core for each vCPU; with timing off, one core for all vCPUs.
    pub cores: Box<[CoreStatus]>,
}

/// The state that a core and the scheduler exchange.
#[derive(Default)]
pub(super) struct CoreStatus {
    /// The core's time at the latest block boundary at which it was suspended.
    pub time: Cell<Time>,
    /// The stream position before which the core has simulated all of its events.
    pub position: Cell<u64>,
    /// The core's completed transfers, in order of completion time.
    pub completions: RefCell<VecDeque<TransferCompletion>>,
}

impl SimulationContext {
    pub(super) fn new(
        memory_state: Arc<MemoryState>,
        observer: Rc<RefCell<EventObserver>>,
    ) -> Rc<Self> {
        let core_count = if memory_state.setup.is_timed() {
            memory_state.setup.vcpu_count
        } else {
            1
        };
        Rc::new(Self {
            caches: SharedCache::new(&memory_state.setup.cpu, core_count),
            memory_state,
            observer,
            dirty_lines: RefCell::default(),
            dma_lines: RefCell::default(),
            transfers: RefCell::default(),
            cores: (0..core_count).map(|_| CoreStatus::default()).collect(),
        })
    }
}
