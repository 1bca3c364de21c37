//! Aggregates the costs by function, source line, file, page and stack.

use std::collections::BTreeMap;

use pcmdimm_device::statistics::document::hotspots::{
    FileKey, FunctionCosts, HotspotLocation, HotspotRow, HotspotTables, PageLocation, StackKey,
};
use pcmdimm_engine::memory::hotspots::{HotspotCosts, HotspotCounters};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::hotspots::GuestSymbols;
use crate::hotspots::ranking::{convert_to_metrics, retain_top_rows};
use crate::hotspots::symbolize::SymbolizedCallTree;

const MAX_STACK_COUNT: usize = 3000;
/// The middle frames of a deeper stack are omitted.
const MAX_STACK_DEPTH: usize = 64;

type CostMap<K> = FxHashMap<K, HotspotCosts>;

/// Returns the `max_count` most significant entries of `costs` as rows, with keys from `to_key`.
fn build_rows<K: Ord, L>(
    costs: CostMap<K>,
    max_count: usize,
    total: HotspotCosts,
    to_key: impl Fn(K) -> L,
) -> Vec<HotspotRow<L>> {
    let mut rows = Vec::from_iter(costs);
    retain_top_rows(&mut rows, max_count, total);
    let to_row = |(key, costs)| HotspotRow {
        key: to_key(key),
        costs: convert_to_metrics(costs),
    };
    rows.into_iter().map(to_row).collect()
}

/// Builds the tables of `phase`, or of the whole run, with at most `max_count` rows each.
pub(crate) fn build_tables(
    counters: &HotspotCounters,
    call_tree: &SymbolizedCallTree,
    symbols: &GuestSymbols,
    phase: Option<u8>,
    max_count: usize,
) -> HotspotTables {
    let is_selected = |other: u8| phase.is_none_or(|phase| phase == other);
    let mut total = HotspotCosts::default();
    let mut exclusive = CostMap::default();
    let mut inclusive = CostMap::default();
    let mut lines = CostMap::default();
    for (attribution, &costs) in &counters.by_attribution {
        if !is_selected(attribution.phase()) {
            continue;
        }
        let stack = call_tree.get_stack(attribution.frame());
        total += costs;
        *exclusive.entry(stack[0].get_function_key()).or_default() += costs;
        for function in FxHashSet::from_iter(stack.iter().map(|site| site.get_function_key())) {
            *inclusive.entry(function).or_default() += costs;
        }
        // A cost in a library or the kernel goes to the application's line that has called it.
        let site = stack.iter().find(|site| site.is_application_code);
        let line = &site.unwrap_or(&stack[0]).locations[0];
        *lines.entry(line).or_default() += costs;
    }

    let mut pages = CostMap::default();
    let mut files = CostMap::default();
    for (&(page_phase, address), &costs) in &counters.by_page {
        if is_selected(page_phase) {
            *pages.entry(address).or_default() += costs;
            let path = symbols.find_file(address).map(|(path, _)| path);
            *files.entry(path).or_default() += costs;
        }
    }
    let locate_page = |address| {
        let (file, offset) = symbols.find_file(address).unzip();
        PageLocation {
            address,
            file: file.map(Into::into),
            offset,
        }
    };
    HotspotTables {
        total: convert_to_metrics(total),
        functions: build_function_rows(&exclusive, inclusive, max_count, total),
        lines: build_rows(lines, max_count, total, HotspotLocation::clone),
        files: build_rows(files, max_count, total, |path| FileKey {
            file: path.map(Into::into),
        }),
        pages: build_rows(pages, max_count, total, locate_page),
    }
}

/// Selects functions by their `inclusive` costs, and sorts them by `exclusive` stall time. The keys
/// of both maps are a function name and an object name.
fn build_function_rows(
    exclusive: &CostMap<(&str, &str)>,
    inclusive: CostMap<(&str, &str)>,
    max_count: usize,
    total: HotspotCosts,
) -> Vec<FunctionCosts> {
    let mut functions = Vec::new();
    for row in build_rows(inclusive, max_count, total, |key| key) {
        let (function, object) = row.key;
        functions.push(FunctionCosts {
            function: function.into(),
            object: object.into(),
            exclusive: convert_to_metrics(exclusive.get(&row.key).copied().unwrap_or_default()),
            inclusive: row.costs,
        });
    }
    functions.sort_by(|left, right| right.exclusive.stall_ns.total_cmp(&left.exclusive.stall_ns));
    functions
}

/// Returns the locations of the stack that ends at `frame`, outermost first.
fn list_stack_locations(call_tree: &SymbolizedCallTree, frame: u32) -> Vec<&HotspotLocation> {
    let sites = call_tree.get_stack(frame);
    let mut locations = Vec::from_iter(sites.into_iter().flat_map(|site| &site.locations));
    // The frames of a stripped library are indistinguishable, so they are merged.
    locations.dedup_by(|next, previous| next == previous && next.function.starts_with('['));
    locations.reverse();
    if locations.len() > MAX_STACK_DEPTH {
        locations.drain(MAX_STACK_DEPTH / 2..locations.len() - MAX_STACK_DEPTH / 2);
    }
    locations
}

/// Returns the sorted table of locations, and the stacks whose indices refer to it. The costs of
/// omitted stacks are summed into one empty stack for each phase.
pub(crate) fn build_stacks(
    counters: &HotspotCounters,
    call_tree: &SymbolizedCallTree,
) -> (Vec<HotspotLocation>, Vec<HotspotRow<StackKey>>) {
    let mut by_stack = CostMap::default();
    let mut total = HotspotCosts::default();
    for (attribution, &costs) in &counters.by_attribution {
        let stack = list_stack_locations(call_tree, attribution.frame());
        *by_stack.entry((attribution.phase(), stack)).or_default() += costs;
        total += costs;
    }
    let mut stacks = Vec::from_iter(by_stack);
    let mut omitted = BTreeMap::<_, HotspotCosts>::new();
    for ((phase, _), costs) in retain_top_rows(&mut stacks, MAX_STACK_COUNT, total) {
        *omitted.entry((phase, Vec::new())).or_default() += costs;
    }
    stacks.extend(omitted);

    let mut locations = Vec::from_iter(stacks.iter().flat_map(|((_, stack), _)| stack.clone()));
    locations.sort_unstable();
    locations.dedup();
    let mut rows = Vec::new();
    for ((phase, stack), costs) in stacks {
        let find_index = |location| locations.binary_search(location).ok();
        let location_indices = stack.iter().filter_map(find_index).collect();
        rows.push(HotspotRow {
            key: StackKey {
                phase,
                location_indices,
            },
            costs: convert_to_metrics(costs),
        });
    }
    (locations.into_iter().cloned().collect(), rows)
}
