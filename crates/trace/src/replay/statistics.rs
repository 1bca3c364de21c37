//! The sections that a replay adds to the module's statistics.

use pcmdimm_device::Statistics;
use pcmdimm_device::statistics::document::{self, ReplayOutcome, TraceSection};
use pcmdimm_units::Time;

use crate::{CoreOutcome, Format, TraceLevel};

/// The warning for a trace whose first write with data came after the storage was chosen.
pub const DATA_NOT_STORED_WARNING: &str = "the trace's first write with data is too late to be detected, so no data was stored; \
    give --image, or begin the trace with the line `# pcmdimm trace, with data`";

/// The result of one trace of a multiprogrammed replay.
pub struct CoreResult<'a> {
    /// The trace's file name.
    pub name: &'a str,
    /// The trace's format.
    pub format: Format,
    /// Its outcome beside the other traces.
    pub shared_outcome: &'a CoreOutcome,
    /// Its elapsed time without the others. `None` if a run was interrupted, or its power cut.
    pub solo_time: Option<Time>,
}

/// Adds the `trace` section and its warnings. A generated workload has no `format`.
pub fn add_trace_section(
    statistics: &mut Statistics,
    name: &str,
    format: Option<Format>,
    outcome: &ReplayOutcome,
) {
    for note in &outcome.notes {
        statistics.add_warning(note);
    }
    if outcome.interrupted {
        mark_interrupted(statistics);
    }
    statistics.document_mut().trace = Some(build_section(name, format, outcome));
}

/// Adds the `cores` section and its warnings.
pub fn add_core_sections(statistics: &mut Statistics, cores: &[CoreResult]) {
    for core in cores {
        let outcome = &core.shared_outcome.outcome;
        for note in &outcome.notes {
            statistics.add_warning(format!("{}: {note}", core.name));
        }
        let elapsed_ns = core.shared_outcome.elapsed.as_ns_f64();
        let alone_ns = core.solo_time.map(Time::as_ns_f64);
        statistics.document_mut().cores.push(document::CoreSection {
            trace: build_section(core.name, Some(core.format), outcome),
            elapsed_ns,
            alone_ns,
            slowdown: alone_ns.filter(|&ns| ns > 0.0).map(|ns| elapsed_ns / ns),
        });
    }
    if cores
        .iter()
        .any(|core| core.shared_outcome.outcome.interrupted)
    {
        mark_interrupted(statistics);
    }
}

/// Builds the statistics section for the trace called `name`. A generated workload has no `format`.
fn build_section(name: &str, format: Option<Format>, outcome: &ReplayOutcome) -> TraceSection {
    let is_cpu_level = format.is_some_and(|format| format.level() == TraceLevel::Cpu);
    TraceSection {
        name: name.into(),
        format: format.map_or("generated".into(), |format| format.to_string()),
        bypasses_cpu_cache: is_cpu_level && outcome.cpu_cache.is_none(),
        outcome: outcome.clone(),
    }
}

fn mark_interrupted(statistics: &mut Statistics) {
    statistics.mark_incomplete();
    statistics
        .add_warning("the replay was interrupted, so this covers only the start of the trace");
}
