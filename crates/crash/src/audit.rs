//! Finds stores that never became durable, and redundant flushes and fences, without a checker.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use pcmdimm_units::LINE_SIZE;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::StoreHistory;
use crate::failure::explain_pending_store;
use crate::history::NONE;
use crate::recording::{Action, Stack, WriteKind};

/// The maximum number of source lines printed for each kind of finding.
const MAX_SHOWN_LOCATIONS: usize = 20;

/// The result of [`StoreHistory::audit`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Audit {
    crash_points: usize,
    stores: usize,
    not_durable: Vec<AuditFinding>,
    clean_flushes: Vec<AuditFinding>,
    idle_fences: Vec<AuditFinding>,
}

/// The occurrences of one kind of finding at one source line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
struct AuditFinding {
    count: usize,
    /// The call stack of the first occurrence.
    #[serde(flatten)]
    stack: Stack,
    /// A description of the first occurrence, if it is a store.
    #[serde(skip_serializing_if = "Option::is_none")]
    first: Option<String>,
}

/// A step that the audit reports, and the index of its store if it is one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Occurrence {
    step: u32,
    store: Option<u32>,
}

#[derive(Default)]
struct RedundantSteps {
    flushes: Vec<Occurrence>,
    fences: Vec<Occurrence>,
}

impl Audit {
    /// Returns whether every store of the user's code became durable.
    pub fn has_passed(&self) -> bool {
        self.not_durable.is_empty()
    }
}

impl StoreHistory<'_> {
    /// Finds stores that are not durable at the end, flushes of clean lines, and fences with
    /// nothing to order. It ignores those that are internal to the kernel or PMDK.
    pub fn audit(&self) -> Audit {
        let not_durable = self
            .iter_pending_stores(self.get_final_point())
            .filter(|&index| self.is_expected_durable(index))
            .map(|index| Occurrence {
                step: self.get_store(index).step,
                store: Some(index),
            });
        let redundant = self.find_redundant_steps();
        Audit {
            crash_points: self.crash_points.len(),
            stores: self.stores.len(),
            not_durable: self.group_by_source(not_durable),
            clean_flushes: self.group_by_source(redundant.flushes),
            idle_fences: self.group_by_source(redundant.fences),
        }
    }

    /// Returns whether the store at `store_index` should become durable: it is not the kernel's,
    /// and is either outside PMDK's pool libraries or made by libpmem, with which PMDK writes user
    /// data. PMDK never flushes the locks and other run-time state in its pools.
    fn is_expected_durable(&self, store_index: u32) -> bool {
        let step = self.get_store_step(store_index);
        let site = self.recording.get_site(step.site);
        let is_libpmem = |path: &Path| path.to_string_lossy().contains("/libpmem.so");
        !site.is_kernel()
            && (self.origins.get(step).pmdk_depth == 0 || site.is_in_object(is_libpmem))
    }

    /// Finds the flushes of clean lines, and the fences with nothing to order.
    fn find_redundant_steps(&self) -> RedundantSteps {
        let mut dirty_lines = FxHashSet::default();
        let mut unfenced_threads = FxHashSet::default();
        let mut redundant = RedundantSteps::default();
        for (index, step) in (0..).zip(&self.recording.steps) {
            let is_kernel = self.recording.get_site(step.site).is_kernel();
            let thread = (!is_kernel).then_some(step.context.thread);
            // One PMDK frame is a direct call such as `pmemobj_persist`. More are PMDK's own logic.
            let is_reported = !is_kernel && self.origins.get(step).pmdk_depth <= 1;
            let occurrence = Occurrence {
                step: index,
                store: None,
            };
            match step.action {
                Action::Write {
                    kind: WriteKind::Cached,
                    address,
                    ..
                } => {
                    dirty_lines.insert(address / LINE_SIZE);
                }
                Action::Write { .. } => {
                    unfenced_threads.insert(thread);
                }
                Action::Flush { line, .. } => {
                    unfenced_threads.insert(thread);
                    if !dirty_lines.remove(&(line / LINE_SIZE)) && is_reported {
                        redundant.flushes.push(occurrence);
                    }
                }
                Action::Fence => {
                    // Without a thread ID, it is unknown which flushes the fence orders.
                    if !unfenced_threads.remove(&thread) && step.context.thread != 0 && is_reported
                    {
                        redundant.fences.push(occurrence);
                    }
                }
                Action::WriteBackAll | Action::Printed(_) => {}
            }
        }
        redundant
    }

    /// Returns one finding for each source line of the user's code, in order of first occurrence.
    fn group_by_source(
        &self,
        occurrences: impl IntoIterator<Item = Occurrence>,
    ) -> Vec<AuditFinding> {
        let mut by_site = FxHashMap::default();
        for occurrence in occurrences {
            let site = self
                .origins
                .get_reported_site(&self.recording.steps[occurrence.step as usize]);
            let (_, count) = by_site.entry(site).or_insert((occurrence, 0));
            *count += 1;
        }
        let mut by_source = BTreeMap::new();
        for (site, (first, count)) in by_site {
            let source = self.recording.get_site(site).format_source();
            let (earliest, total) = by_source.entry(source).or_insert((first, 0));
            *earliest = first.min(*earliest);
            *total += count;
        }
        let mut groups: Vec<_> = by_source.into_values().collect();
        groups.sort_unstable();
        let to_finding = |(first, count): (Occurrence, usize)| AuditFinding {
            count,
            stack: self.describe_stack(first.step),
            first: first
                .store
                .map(|index| self.describe_non_durable_store(index)),
        };
        groups.into_iter().map(to_finding).collect()
    }

    /// Formats the size and location of the store at `store_index`, and why it never became
    /// durable.
    fn describe_non_durable_store(&self, store_index: u32) -> String {
        let store = self.get_store(store_index);
        let location = self.recording.describe_file_offset(store.address);
        let location = location.unwrap_or_else(|| format!("{:#x}", store.address));
        let (reason, _) = explain_pending_store(self, store, NONE);
        format!(
            "{} B at {location}, {}",
            store.len,
            reason.replacen("not yet", "never", 1)
        )
    }
}

/// Prints the first `MAX_SHOWN_LOCATIONS` of `findings`, each as `label`, its count, the `singular`
/// or `plural` noun and its call stack. A final text line counts the omitted ones.
fn write_findings(
    f: &mut fmt::Formatter<'_>,
    findings: &[AuditFinding],
    label: &str,
    [singular, plural]: [&str; 2],
) -> fmt::Result {
    for finding in findings.iter().take(MAX_SHOWN_LOCATIONS) {
        let noun = if finding.count == 1 { singular } else { plural };
        writeln!(f, "{label}: {} {noun} {:4}", finding.count, finding.stack)?;
        if let Some(first) = &finding.first {
            writeln!(f, "    the first is {first}")?;
        }
    }
    if let omitted @ 1.. = findings.len().saturating_sub(MAX_SHOWN_LOCATIONS) {
        writeln!(f, "{label}: the same at {omitted} more places")?;
    }
    Ok(())
}

impl fmt::Display for Audit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flush_nouns = ["flush of a clean line, at", "flushes of clean lines, at"];
        let fence_nouns = [
            "fence with nothing to order, at",
            "fences with nothing to order, at",
        ];
        write_findings(
            f,
            &self.not_durable,
            "NOT DURABLE",
            ["store by", "stores by"],
        )?;
        write_findings(f, &self.clean_flushes, "Advice", flush_nouns)?;
        write_findings(f, &self.idle_fences, "Advice", fence_nouns)?;
        let count: usize = self.not_durable.iter().map(|finding| finding.count).sum();
        if count == 0 {
            return f.write_str("PASSED: every store became durable. Whether in a safe order, only --check can tell");
        }
        write!(
            f,
            "FAILED: {count} of {} stores never became durable",
            self.stores
        )
    }
}

#[cfg(test)]
mod tests {
    use crate::{Error, Issuer, Recording, StoreHistory};

    #[test]
    fn each_kind_of_finding_names_its_instruction_and_correct_code_has_none() -> Result<(), Error> {
        let mut recording = Recording::new(4096);
        let cpu = Issuer::new(0).in_thread(1);
        recording.record_store(cpu.at_instruction(1), 0, &[1])?;
        recording.record_flush(cpu.at_instruction(2), 0)?;
        recording.record_fence(cpu.at_instruction(3))?;
        let clean_audit = StoreHistory::new(&recording).audit();
        assert!(clean_audit.has_passed() && clean_audit.to_string().lines().count() == 1);

        recording.record_flush(cpu.at_instruction(4), 0)?;
        recording.record_fence(cpu.at_instruction(5))?;
        recording.record_store(cpu.at_instruction(6), 64, &[1; 128])?;
        recording.record_store(cpu.at_instruction(7), 256, &[1])?;
        recording.record_flush(cpu.at_instruction(8), 256)?;
        recording.record_fence(cpu.at_instruction(9).in_thread(2))?;
        let expected = [
            "NOT DURABLE: 2 stores by 0x6",
            "    the first is 64 B at 0x40, never flushed",
            "NOT DURABLE: 1 store by 0x7",
            "    the first is 1 B at 0x100, never fenced after its flush at 0x8",
            "Advice: 1 flush of a clean line, at 0x4",
            "Advice: 1 fence with nothing to order, at 0x9",
            "FAILED: 3 of 4 stores never became durable",
        ];
        assert_eq!(
            StoreHistory::new(&recording).audit().to_string(),
            expected.join("\n")
        );
        Ok(())
    }
}
