//! Prints the results of a crash test, as text and as JSON.

use std::path::Path;

use pcmdimm_crash::crash_test::{RecoveryFindings, SavedRecording};
use pcmdimm_crash::{Audit, FailureReport, Findings};
use pcmdimm_units::format::format_count_of;
use serde::Serialize;
use twox_hash::XxHash64;

use super::command_line::{CommandLine, LongOption};
use crate::args::shard::Shard;
use crate::files::{JsonOutput, ResultFormat};

/// The JSON that `--json` writes.
pub(super) const FINDINGS_FORMAT: ResultFormat = ResultFormat {
    name: "the findings of a crash test",
    matches_header: |header| String::from_utf8_lossy(header).contains("\"crash_points\""),
};

#[derive(Serialize)]
struct FindingsDocument<'a> {
    #[serde(flatten)]
    findings: &'a Findings,
    recoveries: &'a RecoveryFindings,
}

pub(super) struct ResultPrinter<'a> {
    pub(super) command_line: &'a CommandLine,
    pub(super) output_directory: &'a Path,
    pub(super) json_output: JsonOutput,
}

impl ResultPrinter<'_> {
    /// Writes `text` to standard output, or to standard error if the JSON goes to standard output.
    fn print_text(&self, text: impl AsRef<[u8]>) -> anyhow::Result<()> {
        self.json_output.select_text_stream().write(text)
    }

    /// Prints `failure` and, if its `recording` was saved, a command that reproduces it.
    pub(super) fn print_failure(
        &self,
        failure: &FailureReport,
        recording: Option<&SavedRecording>,
    ) -> anyhow::Result<()> {
        let mut text = format!("{failure}\n").into_bytes();
        if let Some(recording) = recording {
            text.extend(b"  To reproduce it and keep the image:\n    ");
            text.extend(self.format_reproduction_command(failure, recording));
            text.push(b'\n');
        }
        text.push(b'\n');
        self.print_text(text)
    }

    /// Formats a shell command that checks only the crash state of `failure` from `recording`, and
    /// saves its image in the output directory. For a failed recovery, the `--recover` script
    /// becomes the checker.
    fn format_reproduction_command(
        &self,
        failure: &FailureReport,
        recording: &SavedRecording,
    ) -> Vec<u8> {
        let state_hash = XxHash64::oneshot(0, failure.state_name().as_bytes()) as u32;
        let image_name = format!("{}-{state_hash:08x}.img", recording.id);
        let mut overrides = vec![
            LongOption::new("recording", &recording.path),
            LongOption::new("only", failure.state_name()),
            LongOption::new("keep", self.output_directory.join(image_name)),
        ];
        if failure.is_recovery()
            && let Some(script) = self.command_line.get_value("recover")
        {
            overrides.push(LongOption::new("check", script));
        }
        self.command_line.format_with_overrides(&overrides)
    }

    /// Prints `audit` as text, and writes it to the `--json` destination if there is one.
    pub(super) fn print_audit(&self, audit: &Audit) -> anyhow::Result<()> {
        self.print_text(format!("{audit}\n"))?;
        self.json_output.write(audit)
    }

    /// Prints the failures of recoveries, the coverage and the overall result. The workload's
    /// failures were printed as they were found. Also writes the findings to the `--json`
    /// destination if there is one.
    pub(super) fn print_summary(
        &self,
        findings: &Findings,
        recoveries: &RecoveryFindings,
        shard: Option<Shard>,
    ) -> anyhow::Result<()> {
        for failure in &recoveries.failures {
            self.print_text(select_recovery_heading(failure))?;
            self.print_failure(failure, recoveries.recording.as_ref())?;
        }
        // A shard, or a campaign that stopped early, has checked only part of the plan.
        let coverage = findings.coverage();
        let label = if findings.checked_count() == coverage.image_count() {
            "Coverage"
        } else {
            "Whole plan"
        };
        let recovery_images = format_count_of(recoveries.checked_count as u64, "image");
        let second_cuts = match recoveries.tested_count {
            0 => String::new(),
            1 => format!("Second cuts: {recovery_images}, of 1 recovery\n"),
            count => format!("Second cuts: {recovery_images}, of {count} recoveries\n"),
        };
        let result = format_result_line(findings, recoveries, shard);
        self.print_text(format!("{label}: {coverage}\n{second_cuts}{result}\n"))?;
        self.json_output.write(&FindingsDocument {
            findings,
            recoveries,
        })
    }
}

/// Returns the heading that says when `failure` occurred: in the recovery itself, in the check
/// after a complete recovery, or after a second power cut.
fn select_recovery_heading(failure: &FailureReport) -> &'static str {
    if failure.is_recovery() {
        "In the recovery from a power cut:\n"
    } else if failure.is_final_state() {
        "After a complete recovery from a power cut (if the checker cannot run twice, name the \
         recovery with --recover):\n"
    } else {
        "After a second power cut, during the recovery from a first:\n"
    }
}

/// Formats the summary's last line, which starts with `PASSED` or `FAILED`.
fn format_result_line(
    findings: &Findings,
    recoveries: &RecoveryFindings,
    shard: Option<Shard>,
) -> String {
    let mut images = format_count_of(findings.checked_count() as u64, "image");
    if let Some(shard) = shard {
        images += &format!(" in shard {shard}");
    }
    let failed_count = findings.failed_count();
    let minimized_count = findings.minimized_count();
    if failed_count > 0 && minimized_count == failed_count {
        format!("FAILED: {failed_count} of {images}")
    } else if failed_count > 0 {
        let causes = format_count_of(findings.iter_distinct_failures().count() as u64, "cause");
        format!(
            "FAILED: {failed_count} of {images}; the {minimized_count} that were shrunk have the {causes} above"
        )
    } else if recoveries.failures.iter().any(FailureReport::is_recovery) {
        "FAILED: the recovery fails on the image above".into()
    } else if recoveries.failed_count > 0 {
        let images = format_count_of(recoveries.checked_count as u64, "image");
        format!(
            "FAILED: {} of {images} after a second cut",
            recoveries.failed_count
        )
    } else {
        format!("PASSED: none of {images} failed")
    }
}
