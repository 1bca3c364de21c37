//! Writes the controller's log in the Trace Event format, which <https://ui.perfetto.dev> opens.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::path::Path;

use pcmdimm_controller::{CommandKind, Kind, LogEntry, TransactionRecord};
use pcmdimm_device::Recorder;
use pcmdimm_units::Time;

use crate::TraceFile;
use crate::file::DeferredErrorWriter;

/// The format allows the array's end to be missing, so a file whose writer was killed still opens.
const HEADER: &str = "[{\"cat\":\"pcmdimm\",\"ph\":\"M\",\"name\":\"process_name\",\"pid\":1,\
                      \"args\":{\"name\":\"Links\"}}";

/// Writes a timeline of transactions and bank commands. Each channel has a group of rows with one
/// for each transaction ID, and a group for its banks.
///
/// As with [`TraceWriter`](crate::TraceWriter), the first error is deferred to the end.
pub struct PerfettoWriter<W: Write = TraceFile> {
    output: DeferredErrorWriter<W>,
    /// A row holds no overlapping slices, so a busy track takes several.
    tracks: BTreeMap<Track, Vec<TimelineRow>>,
    row_count: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Track {
    Errors,
    Transactions { channel: u32, id: usize },
    Bank { channel: u32, bank: u32 },
}

#[derive(Clone, Copy)]
struct TimelineRow {
    process_id: u32,
    thread_id: u32,
    free_from: Time,
}

impl PerfettoWriter {
    /// The prefix of every timeline.
    pub const SIGNATURE: &str = "[{\"cat\":\"pcmdimm\"";

    /// Creates or replaces a file. Perfetto opens it compressed too, if its name ends in `.gz`.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        Ok(Self::new(TraceFile::create(path)?))
    }
}

impl<W: Write> PerfettoWriter<W> {
    /// Writes to `output`, which needs no buffer.
    pub fn new(output: W) -> Self {
        Self {
            output: DeferredErrorWriter::new(output, HEADER),
            tracks: BTreeMap::new(),
            row_count: 0,
        }
    }

    /// Appends the timeline slices for `entry`: a transaction, a bank command or a link error.
    pub fn write_entry(&mut self, entry: &LogEntry) {
        match *entry {
            LogEntry::Transaction(record) => self.write_transaction(&record),
            LogEntry::Command(command) => {
                let name = match command.kind {
                    CommandKind::ArrayRead => "array read",
                    CommandKind::ArrayWrite => "array write",
                    CommandKind::Read => "read burst",
                    CommandKind::Write => "write burst",
                    CommandKind::Allocate => "allocate",
                    _ => "command",
                };
                let span = (command.start, command.end);
                let row = self.allocate_row(
                    Track::Bank {
                        channel: command.channel,
                        bank: command.bank,
                    },
                    span,
                );
                let address = command.row.0;
                let bursts = command.bursts;
                self.write_slice(
                    row,
                    name,
                    span,
                    format_args!(r#""row":"{address:#x}","bursts":{bursts}"#),
                );
            }
            LogEntry::LinkError { start, end } => {
                let row = self.allocate_row(Track::Errors, (start, end));
                self.write_slice(row, "link error", (start, end), "");
            }
        }
    }

    /// Ends the timeline, and returns the output or the first error.
    pub fn into_inner(mut self) -> io::Result<W> {
        self.output.append(|text| text.write_all(b"\n]\n"));
        self.output.into_inner()
    }

    /// Appends a slice from the acceptance of `record` to its completion, and a nested slice for
    /// each of its phases that takes time.
    fn write_transaction(&mut self, record: &TransactionRecord) {
        let name = match record.kind {
            Kind::Read if record.speculative_hit => "speculative read",
            Kind::Read => "read",
            Kind::Write => "write",
            Kind::PersistentWrite => "persistent write",
            Kind::Flush => "flush",
            Kind::Fence => "fence",
            Kind::Discard => "discard",
        };
        let &TransactionRecord {
            id,
            channel,
            address,
            len,
            replays,
            accepted,
            arrived,
            started,
            ready,
            completed,
            ..
        } = record;
        let row = self.allocate_row(
            Track::Transactions {
                channel,
                id: id.index(),
            },
            (accepted, completed),
        );
        let latency = (completed - accepted).as_ns_f64();
        let details = format!(
            r#""address":"{address:#x}","bytes":{len},"latency_ns":{latency},"replays":{replays}"#
        );
        self.write_slice(row, name, (accepted, completed), details);
        let response_phase = if record.kind == Kind::Read {
            "send"
        } else {
            "acknowledge"
        };
        for (phase, start, end) in [
            ("request", accepted, arrived),
            ("held by a fence", arrived, started),
            ("in the module", started, ready),
            (response_phase, ready, completed),
        ] {
            if end > start {
                self.write_slice(row, phase, (start, end), "");
            }
        }
    }

    /// Reserves and returns a row of `track` that is free from `start` to `end`. If none is free,
    /// adds a row and writes the metadata events that name it.
    fn allocate_row(&mut self, track: Track, (start, end): (Time, Time)) -> TimelineRow {
        let rows = self.tracks.entry(track).or_default();
        if let Some(row) = rows.iter_mut().find(|row| row.free_from <= start) {
            row.free_from = end;
            return *row;
        }
        let (process_id, process_name, name) = match track {
            Track::Errors => (1, "Links".into(), "errors".into()),
            Track::Transactions { channel, id } => (
                2 + 2 * channel,
                format!("Channel {channel} transactions"),
                format!("ID {id:03}"),
            ),
            Track::Bank { channel, bank } => (
                3 + 2 * channel,
                format!("Channel {channel} banks"),
                format!("bank {bank:02}"),
            ),
        };
        self.row_count += 1;
        let row = TimelineRow {
            process_id,
            thread_id: FIRST_THREAD_ID + self.row_count,
            free_from: end,
        };
        rows.push(row);
        for (scope, name) in [("process", process_name), ("thread", name)] {
            self.output.append(|text| {
                write!(text, ",\n{{\"ph\":\"M\",\"name\":\"{scope}_name\",{row},")?;
                write!(text, r#""args":{{"name":"{name}"}}}}"#)
            });
        }
        row
    }

    /// Appends a slice to `row`. `details` are the members of its JSON `args` object.
    fn write_slice(
        &mut self,
        row: TimelineRow,
        name: &str,
        (start, end): (Time, Time),
        details: impl Display,
    ) {
        // Perfetto counts whole nanoseconds. Rounding the ends, not the length, keeps slices nested.
        let length = Microseconds(end.as_ns().saturating_sub(start.as_ns()));
        let start = Microseconds(start.as_ns());
        self.output.append(|text| {
            write!(text, ",\n{{\"ph\":\"X\",\"name\":\"{name}\",{row},")?;
            write!(
                text,
                r#""ts":{start},"dur":{length},"args":{{{details}}}}}"#
            )
        });
    }
}

impl Display for TimelineRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, r#""pid":{},"tid":{}"#, self.process_id, self.thread_id)
    }
}

/// Nanoseconds, printed in the format's unit.
struct Microseconds(u64);

impl Display for Microseconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0 / 1000, self.0 % 1000)
    }
}

/// Exceeds every process ID. Perfetto treats a thread with its process's ID as the main thread.
const FIRST_THREAD_ID: u32 = 10_000;

impl Recorder for PerfettoWriter {
    fn needs_log(&self) -> bool {
        true
    }

    fn record_log_entry(&mut self, entry: &LogEntry) {
        self.write_entry(entry);
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.into_inner()?.finish()
    }
}
