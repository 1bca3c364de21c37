//! Finds the states in which a power cut can leave persistent memory, and runs a checker on them.
//!
//! A [`Recording`] holds a workload's stores, flushes and fences. Its [`StoreHistory`] determines
//! which stores may be missing at each crash point under x86's rules. A [`CrashPlan`] selects the
//! images to check, and a [`Campaign`] checks them and explains each failure. [`crash_test`] does
//! all of this for real programs. A *crash image* is the memory contents of one crash state, as
//! opposed to a module's image file.
//!
//! ```
//! use pcmdimm_crash::{Campaign, CheckResult, CrashImage, CrashPlan};
//! use pcmdimm_crash::{Issuer, Recording, StoreHistory};
//!
//! // The flag at address 0 is made durable, but the data at address 64 is never flushed.
//! let mut recording = Recording::new(4096);
//! let cpu = Issuer::new(0);
//! recording.record_store(cpu.at_instruction(0x1000), 64, b"data")?;
//! recording.record_store(cpu.at_instruction(0x1004), 0, &[1])?;
//! recording.record_flush(cpu.at_instruction(0x1008), 0)?;
//! recording.record_fence(cpu.at_instruction(0x100c))?;
//!
//! let mut checker = |image: &CrashImage| {
//!     let is_corrupt = image.get_line(0)[0] == 1 && !image.get_line(64).starts_with(b"data");
//!     Ok(CheckResult::from_exit_status(is_corrupt.into(), b"a flag without data"))
//! };
//! let history = StoreHistory::new(&recording);
//! let plan = CrashPlan::new(&history, 100, 0);
//! let mut campaign = Campaign::new(&plan);
//! for index in 0..plan.len() {
//!     campaign.check_image(index, &mut checker)?;
//! }
//! let findings = campaign.into_findings();
//! assert_eq!(findings.checked_count(), 4);
//! assert_eq!(findings.failed_count(), 1);
//! let report = findings.iter_distinct_failures().next().unwrap();
//! assert!(report.to_string().contains("never flushed"));
//! # Ok::<(), pcmdimm_crash::Error>(())
//! ```

#![forbid(unsafe_code)]

mod audit;
mod campaign;
mod check;
pub mod crash_test;
mod error;
mod failure;
pub mod guest;
mod history;
mod image;
mod minimize;
mod plan;
mod recording;

pub use audit::Audit;
pub use campaign::{Campaign, Findings};
pub use check::{CheckFailure, CheckResult, Checker};
pub use error::Error;
pub use failure::FailureReport;
pub use history::{CrashState, StoreHistory};
pub use image::CrashImage;
pub use plan::{Coverage, CrashPlan};
pub use recording::{Issuer, Recording};
