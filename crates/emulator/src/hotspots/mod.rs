//! Builds the `hotspots` section of the statistics from the memory interface's counters, with names
//! for code and files. docs/hotspots.md describes the section.

mod guest_symbols;
mod ranking;
mod symbolize;
mod tables;

pub(crate) use guest_symbols::GuestSymbols;
use pcmdimm_device::Statistics;
use pcmdimm_device::statistics::document::HotspotsSection;
use pcmdimm_engine::memory::MemoryHandle;

use symbolize::SymbolizedCallTree;
use tables::{build_stacks, build_tables};

/// The maximum number of rows in each table of the whole run, and of a phase.
const MAX_RUN_ROW_COUNT: usize = 500;
const MAX_PHASE_ROW_COUNT: usize = 30;

/// Takes the hotspot counters of `memory`, symbolizes them with `symbols`, and adds the `hotspots`
/// section to `statistics`. Does nothing if there are no counters. The module must be switched off.
pub(crate) fn add_statistics(
    statistics: &mut Statistics,
    memory: &MemoryHandle,
    symbols: &GuestSymbols,
) {
    let Some(mut counters) = memory.take_hotspot_counters() else {
        return;
    };
    counters.attribute_evicted_wear();
    let calls = memory.get_call_tree();
    if counters.is_full() || calls.is_full() {
        statistics.add_warning(
            "there were millions of stacks or pages, so some hotspots went to a caller, to \
             [unknown] or to the first phase; measure a shorter part of the run",
        );
    }
    let call_tree = SymbolizedCallTree::new(calls, &symbols.kernel, &counters);
    let phases = (0..=u8::MAX).take(statistics.document_mut().phases.len());
    let (locations, stacks) = build_stacks(&counters, &call_tree);
    let section = HotspotsSection {
        whole_run: build_tables(&counters, &call_tree, symbols, None, MAX_RUN_ROW_COUNT),
        phases: phases
            .map(|phase| {
                build_tables(
                    &counters,
                    &call_tree,
                    symbols,
                    Some(phase),
                    MAX_PHASE_ROW_COUNT,
                )
            })
            .collect(),
        locations,
        stacks,
    };
    statistics.document_mut().hotspots = Some(section);
}
