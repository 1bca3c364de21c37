//! Memory traces for the pcmdimm module: readers for the native format and for other tools, a
//! writer, workload generators, and the driver that replays any of them in virtual time.
//!
//! ```
//! use pcmdimm_controller::{Config, Controller};
//! use pcmdimm_media::NullStorage;
//! use pcmdimm_trace::{Replay, TraceReader, WorkloadGenerator};
//!
//! let mut module = Controller::new(Config::default(), NullStorage)?;
//!
//! let trace = TraceReader::new("LD 0x1000\nST 0x2000\n".as_bytes(), None)?;
//! assert_eq!(Replay::new(trace).run(&mut module)?.requests, 2);
//!
//! let workload = WorkloadGenerator::new(&"zipf,writes=30%,count=10k".parse()?, 1);
//! assert_eq!(Replay::new(workload).warmup(1000).run(&mut module)?.requests, 10_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod block_demand;
mod compression;
mod error;
mod file;
mod format;
mod generate;
mod perfetto;
mod read;
mod record;

mod replay;
mod request_log;
mod writer;

pub use block_demand::BlockDemand;
pub use error::TraceError;
pub use file::TraceFile;
pub use format::{Format, UnknownFormatError};
pub use generate::{Workload, WorkloadError, WorkloadGenerator};
pub use perfetto::PerfettoWriter;
pub use read::TraceReader;
pub use record::{
    IssueTime, IteratorSource, RecordBatch, SourceContext, TraceLevel, TraceRecord, TraceSource,
};
pub use replay::builder::Replay;
pub use replay::multicore::{CoreOutcome, MultiprogrammedReplay};
pub use replay::statistics::{
    CoreResult, DATA_NOT_STORED_WARNING, add_core_sections, add_trace_section,
};
pub use replay::target::ReplayTarget;
pub use request_log::RequestLog;
pub use writer::TraceWriter;
