//! The trace crate, through its public interface.

mod binary;
mod block;
mod block_tables;
mod cpu_cache;
mod detection;
mod drmemtrace;
mod encodings;
mod errors;
mod formats;
mod gem5;
mod generators;
mod multiprogrammed;
mod mutations;
mod perfetto;
mod replay;
mod spy;
mod support;
mod writer;
