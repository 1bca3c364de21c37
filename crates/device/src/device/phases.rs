//! Attribution of the additive metrics to the named phases of a run.

use pcmdimm_controller::ModelStatistics;
use pcmdimm_controller::statistics::RequestStatistics;

use crate::error::Error;
use crate::statistics::document::Document;
use crate::statistics::document::phase::{
    Phase, PhaseEnergy, PhaseLatency, PhaseMedia, PhaseNear, PhaseRequests, PhaseTransfers,
};

/// The phase in which a run begins.
const INITIAL_PHASE: &str = "start";
/// The limit on named phases, including [`INITIAL_PHASE`]. It leaves one index of a `u8` for
/// [`OVERFLOW_PHASE`].
const MAX_PHASE_COUNT: usize = u8::MAX as usize;
/// The phase that represents every name beyond [`MAX_PHASE_COUNT`].
const OVERFLOW_PHASE: &str = "[other]";
const MAX_NAME_LEN: usize = 64;

/// The sums over the requests of one kind.
#[derive(Clone, Copy, Debug, Default)]
struct RequestTotals {
    count: u64,
    bytes: u64,
    latency_ns: f64,
}

impl RequestTotals {
    fn new(requests: &RequestStatistics) -> Self {
        Self {
            count: requests.count,
            bytes: requests.bytes,
            latency_ns: requests.count as f64 * requests.latency_ns.mean,
        }
    }

    /// Adds `end` minus `start`, two snapshots of the run's totals, to `self`.
    fn add_interval(&mut self, start: &Self, end: &Self) {
        self.count += end.count.saturating_sub(start.count);
        self.bytes += end.bytes.saturating_sub(start.bytes);
        self.latency_ns += end.latency_ns - start.latency_ns;
    }

    fn to_transfers(self) -> PhaseTransfers {
        let mean = self.latency_ns / self.count.max(1) as f64;
        PhaseTransfers {
            count: self.count,
            bytes: self.bytes,
            latency_ns: Some(PhaseLatency { mean }),
        }
    }
}

/// The metrics whose sum over all phases is the value for the whole run.
#[derive(Clone, Copy, Debug, Default)]
struct PhaseTotals {
    elapsed_ns: f64,
    energy_pj: f64,
    reads: RequestTotals,
    writes: RequestTotals,
    media_bytes_read: u64,
    media_bytes_written: u64,
    near_hits: u64,
    near_misses: u64,
}

impl PhaseTotals {
    fn new(model: &ModelStatistics) -> Self {
        Self {
            elapsed_ns: model.elapsed_ns,
            energy_pj: model.energy_pj.total,
            reads: RequestTotals::new(&model.requests.read),
            writes: RequestTotals::new(&model.requests.write),
            media_bytes_read: model.media.bytes_read,
            media_bytes_written: model.media.bytes_written,
            near_hits: model.near.hits,
            near_misses: model.near.misses,
        }
    }

    /// Adds `end` minus `start`, two snapshots of the run's totals, to `self`.
    fn add_interval(&mut self, start: &Self, end: &Self) {
        let get_growth = |field: fn(&Self) -> u64| field(end).saturating_sub(field(start));
        self.elapsed_ns += end.elapsed_ns - start.elapsed_ns;
        self.energy_pj += end.energy_pj - start.energy_pj;
        self.reads.add_interval(&start.reads, &end.reads);
        self.writes.add_interval(&start.writes, &end.writes);
        self.media_bytes_read += get_growth(|totals| totals.media_bytes_read);
        self.media_bytes_written += get_growth(|totals| totals.media_bytes_written);
        self.near_hits += get_growth(|totals| totals.near_hits);
        self.near_misses += get_growth(|totals| totals.near_misses);
    }

    fn to_phase(self, name: &str) -> Phase {
        Phase {
            name: name.into(),
            elapsed_ns: self.elapsed_ns,
            energy_pj: Some(PhaseEnergy {
                total: self.energy_pj,
            }),
            requests: Some(PhaseRequests {
                read: self.reads.to_transfers(),
                write: self.writes.to_transfers(),
            }),
            media: Some(PhaseMedia {
                bytes_read: self.media_bytes_read,
                bytes_written: self.media_bytes_written,
            }),
            near: Some(PhaseNear {
                hits: self.near_hits,
                misses: self.near_misses,
            }),
            cpu: None,
        }
    }
}

#[derive(Debug)]
pub(super) struct PhaseTracker {
    names: Vec<String>,
    /// For each name, its totals up to the start of the current interval.
    totals: Vec<PhaseTotals>,
    current_index: usize,
    /// The totals of the whole run when the current phase was last entered.
    interval_start: PhaseTotals,
}

impl Default for PhaseTracker {
    fn default() -> Self {
        Self {
            names: vec![INITIAL_PHASE.into()],
            totals: vec![PhaseTotals::default()],
            current_index: 0,
            interval_start: PhaseTotals::default(),
        }
    }
}

impl PhaseTracker {
    #[inline]
    pub(super) fn current_index(&self) -> u8 {
        self.current_index as u8
    }

    /// Zeroes the totals. The names and the current phase are kept.
    pub(super) fn reset_totals(&mut self) {
        self.totals.fill(PhaseTotals::default());
        self.interval_start = PhaseTotals::default();
    }

    /// Adds the activity since the current phase was entered, according to `get_model`, to that
    /// phase, and enters the phase `name`. An invalid `name` fails and changes nothing. Beyond
    /// `MAX_PHASE_COUNT` names, enters `OVERFLOW_PHASE` and fails.
    pub(super) fn begin_phase(
        &mut self,
        name: &str,
        get_model: impl FnOnce() -> ModelStatistics,
    ) -> Result<(), Error> {
        if !(1..=MAX_NAME_LEN).contains(&name.len()) || name.contains(char::is_control) {
            return Err(Error::InvalidPhaseName {
                max_len: MAX_NAME_LEN,
            });
        }
        let run_totals = PhaseTotals::new(&get_model());
        self.totals[self.current_index].add_interval(&self.interval_start, &run_totals);
        self.interval_start = run_totals;

        let known_index = self.names.iter().position(|known| known == name);
        self.current_index = known_index.unwrap_or(self.names.len().min(MAX_PHASE_COUNT));
        let is_overflow = self.current_index == MAX_PHASE_COUNT;
        if self.current_index == self.names.len() {
            let name = if is_overflow { OVERFLOW_PHASE } else { name };
            self.names.push(name.into());
            self.totals.push(PhaseTotals::default());
        }
        if is_overflow {
            return Err(Error::TooManyPhases {
                max_count: MAX_PHASE_COUNT,
            });
        }
        Ok(())
    }

    /// Fills the `phases` section of `document`, unless no phase was ever marked.
    pub(super) fn add_to_document(&self, document: &mut Document) {
        if self.names.len() == 1 {
            return;
        }
        let mut totals = self.totals.clone();
        let run_totals = PhaseTotals::new(&document.model);
        totals[self.current_index].add_interval(&self.interval_start, &run_totals);
        document.phases = std::iter::zip(totals, &self.names)
            .map(|(totals, name)| totals.to_phase(name))
            .collect();
        if self.names.len() > MAX_PHASE_COUNT {
            document.warnings.push(format!(
                "the run exceeded the limit of {MAX_PHASE_COUNT} phases; all further names are \
                 summed in the phase {OVERFLOW_PHASE}"
            ));
        }
    }
}
