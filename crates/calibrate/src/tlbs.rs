//! Measures the TLBs, with pointer rings that have one line in each page.

use pcmdimm_cpu::Config;
use pcmdimm_units::{LINE_SIZE, LINES_PER_PAGE, PAGE_SIZE};

use crate::pointer_chase::{ChaseRegion, PointerRing};
use crate::timing::{CycleClock, find_knee, iter_geometric_sizes};

/// This many pages miss in the first-level TLB and hit in the second.
const L2_TLB_HIT_PAGE_COUNT: u64 = 384;
/// With more pages the walks miss in the caches, which would be a second knee.
const MAX_PAGE_COUNT: u64 = 6144;
/// The limit of `cpu.page_walkers`.
const MAX_WALKER_COUNT: f64 = 64.0;

/// Measures the host's TLB sizes, miss latencies and number of page walkers, reads its transparent
/// huge page mode, and stores them in `cpu`. `region` must have small pages.
pub(crate) fn measure_tlbs(clock: CycleClock, region: &mut ChaseRegion, cpu: &mut Config) {
    // The same number of adjacent lines gives the latency of the caches alone.
    let mut time_translation = |page_count: u64| {
        let total_ns = link_pages(region, page_count).time_dependent_load();
        let cache_ns = region
            .link_lines(page_count * LINE_SIZE)
            .time_dependent_load();
        (total_ns - cache_ns).max(0.0)
    };
    cpu.tlb_entries = find_knee(iter_geometric_sizes(16, 256), &mut time_translation) as u32;
    cpu.l2_tlb_cycles = clock.to_cycles(time_translation(L2_TLB_HIT_PAGE_COUNT));
    let page_counts = iter_geometric_sizes(512, 8192).filter(|&count| count <= MAX_PAGE_COUNT);
    let l2_entry_count = find_knee(page_counts, &mut time_translation);
    cpu.l2_tlb_entries = l2_entry_count as u32;

    // The model adds the load of the page-table entry, which here hits in the second-level cache.
    let entry_load_ns = clock.to_ns(cpu.l2_cycles) - clock.to_ns(cpu.l1_cycles);
    cpu.walk_cycles =
        clock.to_cycles((time_translation(2 * l2_entry_count) - entry_load_ns).max(0.0));
    let walk_ns = clock.to_ns(cpu.walk_cycles) + entry_load_ns;
    let walk_interval_ns = link_pages(region, 2 * l2_entry_count).time_independent_load();
    cpu.page_walkers = (walk_ns / walk_interval_ns)
        .ceil()
        .clamp(1.0, MAX_WALKER_COUNT) as u32;

    let mode = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    cpu.transparent_huge_pages = mode.is_ok_and(|mode| mode.contains("[always]"));
}

/// Links one line of each of `page_count` pages. The page offsets vary, to use all sets of the
/// caches.
fn link_pages(region: &mut ChaseRegion, page_count: u64) -> PointerRing<'_> {
    let get_offset =
        |page| page * PAGE_SIZE + (page + page / LINES_PER_PAGE) * LINE_SIZE % PAGE_SIZE;
    region.link_ring((0..page_count).map(get_offset), usize::MAX)
}
