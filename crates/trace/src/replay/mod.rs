//! Replays a source of records on a module, in virtual time.
//!
//! The `feed` maps the records' pages and filters them through the CPU cache, usually on a thread
//! of its own. A driver, `single_core` or `multicore`, submits each when `core_state` allows it.

pub(crate) mod builder;
mod cache_filter;
pub(crate) mod core_state;
mod dependencies;
mod dirty_lines;
mod feed;
pub(crate) mod multicore;
mod page_mapper;
mod reorder_window;
mod single_core;
pub(crate) mod statistics;
pub(crate) mod target;
