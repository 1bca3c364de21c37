//! The report on a crash image that failed its check.

use std::fmt;

use pcmdimm_units::LINE_SIZE;
use serde::{Deserialize, Serialize};

use crate::history::{NONE, Store};
use crate::minimize::MinimizedFailure;
use crate::recording::{Action, Stack, WriteKind, sanitize_line};
use crate::{CheckFailure, CrashState, StoreHistory};

/// The maximum number of cache lines in a report, and of missing stores for each line.
const MAX_SHOWN_LINES: usize = 8;
const MAX_SHOWN_STORES: usize = 3;

/// A minimized failure and its likely cause.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FailureReport {
    /// The 1-based position in the plan.
    #[serde(rename = "image")]
    pub(crate) image_number: usize,
    state: String,
    #[serde(rename = "symptom")]
    failure: CheckFailure,
    #[serde(default, rename = "blame")]
    root_cause: Option<RootCause>,
    /// Hashes of the checker's output and of the code at the crash point.
    #[serde(default)]
    pub(crate) signature: [u64; 2],
    #[serde(rename = "cut")]
    crash_point: String,
    #[serde(default, rename = "cut_stack")]
    crash_stack: Option<Stack>,
    #[serde(default, rename = "whole")]
    pub(crate) is_final_state: bool,
    printed_lines: usize,
    last_printed: Option<String>,
    /// The newest store in the crash image.
    last_store: Option<StoreDescription>,
    /// The first store whose presence in the crash state makes the check fail.
    #[serde(default)]
    early: Option<StoreDescription>,
    /// Whether every missing line is necessary for the failure.
    minimal: bool,
    missing_lines: usize,
    missing: Vec<MissingLine>,
}

/// A cache line that lacks stores.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct MissingLine {
    address: u64,
    file: Option<String>,
    reason: String,
    /// The flush that `reason` mentions, if any.
    #[serde(default)]
    flush: Option<Stack>,
    missing_stores: usize,
    stores: Vec<StoreDescription>,
    /// The store before `stores`, if it arrived although it was not durable either.
    arrived: Option<StoreDescription>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct StoreDescription {
    address: u64,
    bytes: u8,
    #[serde(flatten)]
    stack: Stack,
}

/// The store to examine first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct RootCause {
    /// The source line, in the user's code if that is known.
    source: String,
    /// True if the store arrived too early, and false if it is missing.
    early: bool,
}

impl FailureReport {
    /// Builds the report on `minimized`, which came from the crash image at the 1-based position
    /// `image_number` in the plan. The caller sets the signature.
    pub(crate) fn new(
        history: &StoreHistory,
        image_number: usize,
        minimized: MinimizedFailure,
    ) -> Self {
        let state = &minimized.state;
        let point = history.get_crash_point(state);
        let printed =
            String::from_utf8_lossy(&history.recording.output[..point.output_len as usize]);
        let first_missing = history.map_first_missing(state);
        let last_store = (0..history.count_stores_before(point.step))
            .rfind(|&index| state.contains_store(&first_missing, index, history.get_store(index)));
        let is_at_end = state.crash_point == history.get_final_point();
        let lines = group_missing_stores(history, state);
        let shown_lines = lines.iter().take(MAX_SHOWN_LINES);
        Self {
            image_number,
            state: history.format_state(state),
            failure: minimized.failure,
            root_cause: RootCause::find(history, &lines, minimized.early_store),
            signature: [0; 2],
            crash_point: describe_crash_point(history, state),
            crash_stack: (!is_at_end).then(|| history.describe_stack(point.step)),
            is_final_state: is_final_state(history, state),
            printed_lines: printed.lines().count(),
            last_printed: printed.lines().next_back().map(sanitize_line),
            last_store: last_store.map(|index| StoreDescription::new(history, index)),
            early: minimized
                .early_store
                .map(|index| StoreDescription::new(history, index)),
            minimal: minimized.is_minimal,
            missing_lines: lines.len(),
            missing: shown_lines
                .map(|stores| MissingLine::new(history, state, stores))
                .collect(),
        }
    }

    /// Reports `state` as crash image 1, without minimizing it.
    pub(crate) fn from_unminimized(
        history: &StoreHistory,
        state: CrashState,
        failure: CheckFailure,
    ) -> Self {
        Self::new(history, 1, MinimizedFailure::new(state, failure))
    }

    /// The [name](StoreHistory::format_state) of the minimized state.
    pub fn state_name(&self) -> &str {
        &self.state
    }

    /// Whether the crash image that first failed is the end of the workload, with no store missing.
    pub fn is_final_state(&self) -> bool {
        self.is_final_state
    }

    /// Whether the command that failed is the recovery, and not the checker.
    pub fn is_recovery(&self) -> bool {
        self.failure.is_recovery
    }

    /// Returns whether both name the same source line or, if neither names one, fail the same way.
    pub(crate) fn has_same_cause(&self, other: &Self) -> bool {
        match (&self.root_cause, &other.root_cause) {
            (Some(cause), Some(other_cause)) => cause.source == other_cause.source,
            (None, None) => self.failure.kind == other.failure.kind,
            _ => false,
        }
    }
}

/// Returns whether `state` is the end of the workload, with no store missing.
pub(crate) fn is_final_state(history: &StoreHistory, state: &CrashState) -> bool {
    state.crash_point == history.get_final_point() && state.iter_losses().next().is_none()
}

/// Returns the indices of the stores that `state` lacks, grouped by cache line and in execution
/// order. Lines whose first missing store is from the user's code come first.
fn group_missing_stores(history: &StoreHistory, state: &CrashState) -> Vec<Vec<u32>> {
    let get_line = |store: u32| history.get_store(store).line;
    let mut stores: Vec<u32> = history.iter_missing_stores(state).collect();
    stores.sort_unstable_by_key(|&store| (get_line(store), store));
    let lines = stores.chunk_by(|&left, &right| get_line(left) == get_line(right));
    let mut lines: Vec<_> = lines.map(<[u32]>::to_vec).collect();
    lines.sort_by_key(|line| (!history.is_user_store(line[0]), line[0]));
    lines
}

impl RootCause {
    /// Selects the store to blame: the first store of `missing_lines`, or `early_store` if there is
    /// none or only `early_store` is from the user's code. Returns `None` if neither exists.
    fn find(
        history: &StoreHistory,
        missing_lines: &[Vec<u32>],
        early_store: Option<u32>,
    ) -> Option<Self> {
        let candidates = missing_lines
            .first()
            .map(|line| line[0])
            .into_iter()
            .chain(early_store);
        let store = candidates.min_by_key(|&store| !history.is_user_store(store))?;
        let site = history
            .origins
            .get_reported_site(history.get_store_step(store));
        Some(Self {
            source: history.recording.get_site(site).format_source(),
            early: Some(store) == early_store,
        })
    }
}

/// Formats the 1-based number of the crash point of `state`, and the operation that it precedes.
fn describe_crash_point(history: &StoreHistory, state: &CrashState) -> String {
    let total = history.crash_points.len();
    let Some(step) = history
        .recording
        .steps
        .get(history.get_crash_step(state) as usize)
    else {
        return format!("crash point {total} of {total}, the end of the workload");
    };
    let operation = match step.action {
        Action::Write {
            kind: WriteKind::Block,
            ..
        } => "block write",
        Action::Write { .. } => "store",
        Action::Flush { .. } => "clflush",
        Action::WriteBackAll => "wbinvd",
        _ => "fence",
    };
    let site = history
        .recording
        .get_site(history.origins.get_reported_site(step));
    let number = state.crash_point + 1;
    format!("crash point {number} of {total}, before the {operation} at {site}")
}

/// Returns why `store` was not durable before `crash_step`, and the flush that the reason mentions.
pub(crate) fn explain_pending_store(
    history: &StoreHistory,
    store: &Store,
    crash_step: u32,
) -> (String, Option<Stack>) {
    if store.kind == WriteKind::NonTemporal {
        return ("non-temporal, and not yet fenced".into(), None);
    }
    if store.flush_step == NONE {
        let reason =
            if store.previous != NONE && history.get_store(store.previous).flush_step != NONE {
                "stored after the last flush of its line, and never flushed again"
            } else {
                "never flushed"
            };
        return (reason.into(), None);
    }
    let reason = if store.flush_step < crash_step {
        "not yet fenced after its flush"
    } else {
        "not flushed until later,"
    };
    let flush = history.describe_stack(store.flush_step);
    (format!("{reason} at {}", flush.instruction), Some(flush))
}

impl MissingLine {
    /// Describes the cache line whose missing stores in `state` are `stores`.
    fn new(history: &StoreHistory, state: &CrashState, stores: &[u32]) -> Self {
        let first = history.get_store(stores[0]);
        let crash_step = history.get_crash_step(state);
        let address = first.address - first.address % LINE_SIZE;
        let (mut reason, flush) = explain_pending_store(history, first, crash_step);
        if state.skipped.contains(&stores[0]) {
            reason += "; later parts of the same copy or store have arrived, as x86 allows";
        }
        let describe_store = |&index: &u32| StoreDescription::new(history, index);
        Self {
            address,
            file: history.recording.describe_file_offset(address),
            reason,
            flush,
            missing_stores: stores.len(),
            stores: stores
                .iter()
                .take(MAX_SHOWN_STORES)
                .map(describe_store)
                .collect(),
            arrived: (!history.is_first_pending(first, crash_step))
                .then(|| describe_store(&first.previous)),
        }
    }
}

impl StoreDescription {
    fn new(history: &StoreHistory, store_index: u32) -> Self {
        let store = history.get_store(store_index);
        Self {
            address: store.address,
            bytes: store.len,
            stack: history.describe_stack(store.step),
        }
    }
}

/// The alternate form (`#`) includes the whole stack.
impl fmt::Display for StoreDescription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} B at {:#x}, stored by ", self.bytes, self.address)?;
        if f.alternate() {
            write!(f, "{:14}", self.stack)
        } else {
            f.write_str(&self.stack.instruction)
        }
    }
}

impl fmt::Display for MissingLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "  Missing:  line {:#x}", self.address)?;
        if let Some(file) = &self.file {
            write!(f, " ({file})")?;
        }
        write!(f, ", {}", self.reason)?;
        if let Some(stack) = &self.flush {
            write!(f, "{stack:#14}")?;
        }
        match &self.arrived {
            Some(arrived) if self.stores.first() == Some(arrived) => {
                f.write_str("\n    has     what an earlier pass of this instruction stored there")?;
            }
            Some(arrived) => write!(f, "\n    has     {arrived}")?,
            None => {}
        }
        if let [first, rest @ ..] = &self.stores[..] {
            write!(f, "\n    lacks   {first:#}")?;
            for store in rest {
                write!(f, "\n    lacks   {store}")?;
            }
        }
        match self.missing_stores.saturating_sub(self.stores.len()) {
            0 => Ok(()),
            omitted => write!(f, "\n    and {omitted} more"),
        }
    }
}

impl fmt::Display for FailureReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "Image {} FAILED: {}", self.image_number, self.failure)?;
        if self.is_final_state && !self.is_recovery() {
            writeln!(
                f,
                "  Note:     it fails at the workload's end with nothing lost, so the checker may be at fault"
            )?;
        }
        if let Some(cause) = &self.root_cause {
            let fault = if cause.early {
                "has arrived too early"
            } else {
                "is missing"
            };
            writeln!(f, "  Blame:    {}, whose store {fault}", cause.source)?;
        }
        write!(f, "  Cut:      {}", self.crash_point)?;
        if let Some(stack) = &self.crash_stack {
            write!(f, "{stack:#14}")?;
        }
        match (&self.last_printed, self.printed_lines) {
            (None, _) => writeln!(f, "\n  Progress: nothing printed yet")?,
            (Some(last), number) => writeln!(f, "\n  Progress: up to line {number}, \"{last}\"")?,
        }
        if let Some(store) = &self.early {
            writeln!(f, "  Arrived:  {store:#}")?;
        } else if let Some(store) = &self.last_store {
            writeln!(f, "  Newest:   {store}")?;
        }
        let lines: Vec<String> = self.missing.iter().map(MissingLine::to_string).collect();
        f.write_str(&lines.join("\n"))?;
        if lines.is_empty() {
            f.write_str(
                "  Missing:  no line; the check fails although every store so far has arrived",
            )?;
        } else if self.missing_lines > lines.len() {
            write!(
                f,
                "\n  Missing:  {} more lines",
                self.missing_lines - lines.len()
            )?;
        }
        if !self.minimal {
            f.write_str("\n  Shrinking stopped early, so some of these may not matter.")?;
        }
        Ok(())
    }
}
