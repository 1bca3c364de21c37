//! Writes the times of each request as CSV.

use std::io::{self, Write};
use std::path::Path;

use pcmdimm_controller::{Kind, LogEntry};
use pcmdimm_device::Recorder;
use pcmdimm_units::Time;

use crate::TraceFile;
use crate::file::DeferredErrorWriter;
use crate::replay::core_state::split_tag;

/// A [`Recorder`] that writes a row for each request of a replay, in order of completion. The first
/// error is deferred until it is finished.
pub struct RequestLog {
    output: DeferredErrorWriter<TraceFile>,
}

impl RequestLog {
    /// The first line.
    pub const HEADER: &str = "core,request,operation,address,size,channel,\
        due_ns,accepted_ns,arrived_ns,started_ns,ready_ns,completed_ns,latency_ns\n";

    /// Creates or replaces a file, compressed if its name ends in `.gz` or `.zst`.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let output = DeferredErrorWriter::new(TraceFile::create(path)?, Self::HEADER);
        Ok(Self { output })
    }
}

impl Recorder for RequestLog {
    fn needs_log(&self) -> bool {
        true
    }

    /// Appends a CSV row if `entry` is a transaction, and ignores any other entry.
    fn record_log_entry(&mut self, entry: &LogEntry) {
        let LogEntry::Transaction(record) = entry else {
            return;
        };
        let (core, request) = split_tag(record.tag);
        let operation = match record.kind {
            Kind::Read => "read",
            Kind::Write => "write",
            Kind::PersistentWrite => "persistent-write",
            Kind::Flush => "flush",
            Kind::Fence => "fence",
            _ => "discard",
        };
        let latency = record.completed - record.accepted;
        self.output.append(|text| {
            write!(
                text,
                "{core},{request},{operation},{},{},{}",
                record.address, record.len, record.channel
            )?;
            for time in [
                record.due,
                record.accepted,
                record.arrived,
                record.started,
                record.ready,
                record.completed,
                latency,
            ] {
                let ns = time.as_ns();
                let ticks = time.ticks() % Time::TICKS_PER_NS;
                write!(text, ",{ns}.{:03}", ticks * 1000 / Time::TICKS_PER_NS)?;
            }
            writeln!(text)
        });
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.output.into_inner()?.finish()
    }
}
