//! Converts costs to the metrics of the statistics, and selects the most significant rows.

use pcmdimm_device::statistics::document::hotspots::CostMetrics;
use pcmdimm_engine::memory::hotspots::{CostKind, HotspotCosts};

pub(crate) fn convert_to_metrics(costs: HotspotCosts) -> CostMetrics {
    CostMetrics {
        stall_ns: costs[CostKind::LoadStall]
            + costs[CostKind::FenceStall]
            + costs[CostKind::WriteBackStall],
        load_stall_ns: costs[CostKind::LoadStall],
        fence_stall_ns: costs[CostKind::FenceStall],
        write_back_stall_ns: costs[CostKind::WriteBackStall],
        lines_written: costs[CostKind::LinesWritten] as u64,
        wear: costs[CostKind::Wear] as u64,
        partial_writes: costs[CostKind::PartialWrites] as u64,
        redundant_flushes: costs[CostKind::RedundantFlushes] as u64,
        redundant_fences: costs[CostKind::RedundantFences] as u64,
    }
}

/// Keeps the `max_count` rows with the largest share of any cost in `totals`, and returns the
/// others. The kept rows are sorted by stall time, then by that share.
pub(crate) fn retain_top_rows<K: Ord>(
    rows: &mut Vec<(K, HotspotCosts)>,
    max_count: usize,
    HotspotCosts(totals): HotspotCosts,
) -> Vec<(K, HotspotCosts)> {
    let get_max_share = |HotspotCosts(amounts): &HotspotCosts| {
        let shares = amounts
            .iter()
            .zip(totals)
            .map(|(amount, total)| amount / total.max(1.0));
        shares.fold(0.0, f64::max)
    };
    rows.sort_by(|(left_key, left), (right_key, right)| {
        let by_share = get_max_share(right).total_cmp(&get_max_share(left));
        by_share.then_with(|| left_key.cmp(right_key))
    });
    let omitted = rows.split_off(max_count.min(rows.len()));
    let get_stall_ns = |costs: &HotspotCosts| convert_to_metrics(*costs).stall_ns;
    rows.sort_by(|(_, left), (_, right)| get_stall_ns(right).total_cmp(&get_stall_ns(left)));
    omitted
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn row_with_the_largest_share_of_any_cost_is_kept() {
        let costs = |stall, wear| HotspotCosts([stall, 0.0, 0.0, 0.0, wear, 0.0, 0.0, 0.0]);
        let rows = [
            ("wears", costs(0.0, 2.0)),
            ("slow", costs(9e6, 0.0)),
            ("both", costs(1e6, 1.0)),
        ];
        let mut kept = rows.to_vec();
        let omitted = retain_top_rows(&mut kept, 2, costs(1e7, 3.0));
        assert_eq!(kept, [rows[1], rows[0]]);
        assert_eq!(omitted, [rows[2]]);
    }
}
