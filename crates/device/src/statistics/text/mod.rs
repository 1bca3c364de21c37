//! The summary: the statistics as text, computed from their [`Document`](super::Document) alone.

mod backup;
mod guest;
mod hotspots;
mod model;
mod phases;
mod replay;
mod requests;
mod rows;
mod summary;

pub use backup::describe_save;
pub(crate) use backup::{describe_loss, describe_next_restore, describe_restore};
pub use model::sum_access_energy;
pub(crate) use model::{describe_assumptions, describe_wear};
pub(crate) use rows::LabeledRows;
pub use rows::mark_assumed;
pub(super) use summary::format_summary;
