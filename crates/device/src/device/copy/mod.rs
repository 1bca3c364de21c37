//! Copying between a module and raw files, which takes no modelled time and causes no wear.

mod chunks;
mod error;
mod export;
mod far_memory;
mod import;

pub use error::CopyError;
pub(super) use export::Exporter;
pub use far_memory::for_each_allocated_page;
pub(super) use far_memory::{copy_far_memory_to, merge_far_memory_from};
pub(super) use import::Importer;
