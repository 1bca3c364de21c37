//! The checker interface, and the result of checking one crash image.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::recording::sanitize_line;
use crate::{CrashImage, Error};

/// The number of final lines of a checker's output that are retained.
const MAX_OUTPUT_LINES: usize = 12;

/// Recovers from a crash image, and decides whether the data is consistent.
pub trait Checker {
    /// Checks `image`. An error ends the campaign.
    fn check(&mut self, image: &CrashImage) -> Result<CheckResult, Error>;

    /// Checks `image` by a faster method, whose failures must be [confirmed](Self::confirm).
    fn estimate(&mut self, image: &CrashImage) -> Result<CheckResult, Error> {
        self.check(image)
    }

    /// Returns the final result for a crash image whose estimate was the failure `estimate`.
    fn confirm(
        &mut self,
        _image: &CrashImage,
        estimate: CheckFailure,
    ) -> Result<CheckResult, Error> {
        Ok(CheckResult::Failed(estimate))
    }
}

impl<F: FnMut(&CrashImage) -> Result<CheckResult, Error>> Checker for F {
    fn check(&mut self, image: &CrashImage) -> Result<CheckResult, Error> {
        self(image)
    }
}

/// The result of checking one crash image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CheckResult {
    /// The crash image is consistent.
    Passed,
    /// The crash image is inconsistent, or the check did not finish.
    Failed(CheckFailure),
}

impl CheckResult {
    /// Returns the result of a command that printed `output` and exited with `status`.
    pub fn from_exit_status(status: u8, output: &[u8]) -> Self {
        match status {
            0 => Self::Passed,
            _ => Self::from_failure(FailureKind::Exited(status), output),
        }
    }

    pub(crate) fn from_failure(kind: FailureKind, output: &[u8]) -> Self {
        Self::Failed(CheckFailure::new(kind, output))
    }
}

/// How a check failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CheckFailure {
    #[serde(rename = "ending")]
    pub(crate) kind: FailureKind,
    /// The last lines of the checker's output, or of the guest's console.
    output: Vec<String>,
    /// Whether it came from [`Checker::estimate`], and still needs confirmation.
    #[serde(skip)]
    pub(crate) is_estimate: bool,
    /// Whether the command that failed is the recovery, and not the checker.
    #[serde(default)]
    pub(crate) is_recovery: bool,
}

impl CheckFailure {
    /// Retains the last `MAX_OUTPUT_LINES` text lines of `output`, truncated and without control
    /// characters.
    pub(crate) fn new(kind: FailureKind, output: &[u8]) -> Self {
        let text = String::from_utf8_lossy(output);
        let last_lines = text.lines().rev().take(MAX_OUTPUT_LINES);
        let mut output: Vec<_> = last_lines.map(sanitize_line).collect();
        output.reverse();
        Self {
            kind,
            output,
            is_estimate: false,
            is_recovery: false,
        }
    }

    /// Returns a string that is equal for failures whose outputs differ only in numbers.
    pub(crate) fn get_fingerprint(&self) -> String {
        let words: String = self
            .output
            .iter()
            .flat_map(|line| line.split(|character: char| !character.is_alphanumeric()))
            .filter(|word| !word.bytes().any(|byte| byte.is_ascii_digit()))
            .collect();
        format!("{:?}{words}", self.kind)
    }

    /// Returns the exit status if it is 126 or 127, with which a shell reports a command that it
    /// cannot execute or find.
    pub(crate) fn get_exec_error_status(&self) -> Option<u8> {
        match self.kind {
            FailureKind::Exited(status @ (126 | 127)) => Some(status),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum FailureKind {
    Exited(u8),
    /// The command exceeded its timeout.
    Hung,
    /// The guest panicked, or could not mount the crash image.
    GuestFailed(String),
}

impl fmt::Display for CheckFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let command = if self.is_recovery {
            "recovery"
        } else {
            "checker"
        };
        match &self.kind {
            FailureKind::Exited(status) => write!(f, "the {command} exited with status {status}")?,
            FailureKind::Hung => write!(f, "the {command} hung, and was killed at its timeout")?,
            FailureKind::GuestFailed(reason) => f.write_str(reason)?,
        }
        for line in &self.output {
            write!(f, "\n  | {line}")?;
        }
        Ok(())
    }
}
