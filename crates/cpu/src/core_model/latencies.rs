//! The latency settings, converted to [`CoreTime`].

use super::time::CoreTime;
use crate::Parameters;
use crate::settings::CENTICYCLES_PER_CYCLE;

/// How far the instruction queue lets the front end run ahead of dispatch.
const FRONT_END_LEAD_CYCLES: u64 = 16;

/// The latencies that the core looks up while it runs.
///
/// Every load operation includes the latency of a first-level hit, so `l2`, `last_level`,
/// `coherence` and `ram` exclude it. The settings are therefore whole load-to-use latencies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Latencies {
    pub cycle: CoreTime,
    /// Indexed by `FetchInfo::exit_kind`, and then by whether the branch target buffer missed. The
    /// fourth row is padding.
    pub taken_branch: [[CoreTime; 2]; 4],
    pub fetch: CoreTime,
    pub front_end_lead: CoreTime,
    pub mispredict: CoreTime,
    pub l1: CoreTime,
    /// Of store-to-load forwarding, indexed by whether the load is wider than the store.
    pub forward: [CoreTime; 2],
    pub l2: CoreTime,
    pub last_level: CoreTime,
    pub coherence: CoreTime,
    pub directory: CoreTime,
    pub ram: CoreTime,
    pub l2_tlb: CoreTime,
    pub walk: CoreTime,
}

impl Latencies {
    pub(super) fn new(cpu: &Parameters) -> Self {
        let convert = |centicycles| CoreTime::from_centicycles(cpu, centicycles);
        let l1 = convert(cpu.l1_cycles);
        let subtract_l1 = |ticks| CoreTime::from_ticks(ticks).saturating_sub(l1);
        let branch_costs = [
            cpu.taken_branch_cycles,
            cpu.call_cycles,
            cpu.computed_branch_cycles,
            0,
        ];
        Self {
            cycle: convert(CENTICYCLES_PER_CYCLE),
            taken_branch: branch_costs
                .map(|hit| [hit, hit.max(cpu.cold_branch_cycles)].map(convert)),
            fetch: convert(cpu.fetch_cycles),
            front_end_lead: convert(FRONT_END_LEAD_CYCLES * CENTICYCLES_PER_CYCLE),
            mispredict: convert(cpu.mispredict_cycles),
            l1,
            forward: [cpu.forward_cycles, cpu.blocked_forward_cycles].map(convert),
            l2: convert(cpu.l2_cycles).saturating_sub(l1),
            last_level: subtract_l1(cpu.cache_latency),
            coherence: subtract_l1(cpu.coherence_latency),
            directory: CoreTime::from_ticks(cpu.directory_latency),
            ram: subtract_l1(cpu.ram_latency),
            l2_tlb: convert(cpu.l2_tlb_cycles),
            walk: convert(cpu.walk_cycles),
        }
    }
}

/// Returns `cpu` as a flat core uses it: cache hits and directory look-ups take no time.
pub(super) fn make_flat_parameters(cpu: &Parameters) -> Parameters {
    Parameters {
        l1_cycles: 0,
        l2_cycles: 0,
        cache_latency: 0,
        directory_latency: 0,
        ..*cpu
    }
}
