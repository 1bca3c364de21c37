//! Self-contained HTML reports from pcmdimm's statistics files, and the tables of its sweeps.
//!
//! A page is static SVG and CSS: it has no script, fetches nothing, and follows the browser's
//! light or dark scheme.
//!
//! ```
//! use pcmdimm_report::{Run, render_page};
//!
//! let json = r#"{"schema": 1, "elapsed_ns": 2500, "requests": {"read": {"count": 10}}}"#;
//! let html = render_page(&[Run::from_json("first try", json.as_bytes())?]);
//! assert!(html.contains("2.5 us"));
//! # Ok::<(), pcmdimm_report::RunError>(())
//! ```

#![forbid(unsafe_code)]

mod chart;
mod format;
mod html;
mod run;
mod sweep;

pub use html::PAGE_SIGNATURE;
pub use run::{Run, RunError, list_hotspot_metrics, render_page};
pub use sweep::{CSV_SIGNATURE, DesignResult, MissingMetric, SweepResults};
