//! Writes traces in the native format.

use std::io::{self, Write};
use std::path::Path;

use pcmdimm_controller::{Kind, Request};
use pcmdimm_device::Recorder;
use pcmdimm_units::{LINE_SIZE, Time};

use crate::file::DeferredErrorWriter;
use crate::{IssueTime, TraceFile, TraceRecord};

/// The header of a trace whose writes include data, even if the first lines have no write.
pub(crate) const HEADER_WITH_DATA: &str = "# pcmdimm trace, with data\n";
const HEADER_WITHOUT_DATA: &str = "# pcmdimm trace\n";

/// Writes requests as a trace that a [`TraceReader`](crate::TraceReader) reads back unchanged.
///
/// The first error is deferred to [`finish`](Self::finish), so that a full disk does not disturb
/// the run that is being recorded.
pub struct TraceWriter<W: Write = TraceFile> {
    output: DeferredErrorWriter<W>,
    with_data: bool,
}

impl TraceWriter {
    /// The prefix of every trace that this type writes.
    pub const SIGNATURE: &str = "# pcmdimm trace";

    /// Creates or replaces a file, compressed if its name ends in `.gz` or `.zst`. The trace
    /// includes the bytes of each write if `with_data` is set.
    pub fn create(path: impl AsRef<Path>, with_data: bool) -> io::Result<Self> {
        Ok(Self::new(TraceFile::create(path)?, with_data))
    }

    /// Completes the file, or returns the first error.
    pub fn finish(self) -> io::Result<()> {
        self.into_inner()?.finish()
    }
}

impl<W: Write> TraceWriter<W> {
    /// Creates a writer on `output`, which needs no buffer, and writes the header. The trace
    /// includes the bytes of each write only if `with_data` is set.
    pub fn new(output: W, with_data: bool) -> Self {
        let header = if with_data {
            HEADER_WITH_DATA
        } else {
            HEADER_WITHOUT_DATA
        };
        Self {
            output: DeferredErrorWriter::new(output, header),
            with_data,
        }
    }

    /// Appends a request that was accepted at `time`.
    pub fn write_request(&mut self, time: Time, request: &Request) {
        // A flush that exceeds the format's size limit is recorded as a flush of all addresses.
        let size = if request.size() <= Request::MAX_DISCARD_LEN {
            request.size() as u32
        } else {
            0
        };
        let record = TraceRecord::new(request.kind(), request.address(), size);
        self.write_record(&record.with_issue_time(IssueTime::At(time)), request.data());
    }

    /// Appends a record, where `data` is empty or holds the bytes written.
    pub fn write_record(&mut self, record: &TraceRecord, data: &[u8]) {
        let data = if self.with_data { data } else { &[] };
        self.output.append(|text| format_record(text, record, data));
    }

    /// Appends a `B` line, which makes a replay reset its statistics at `time`.
    pub fn write_statistics_reset(&mut self, time: Time) {
        self.output
            .append(|text| format_time(text, '@', time).and_then(|()| text.write_all(b"B\n")));
    }

    /// Writes what is buffered, and returns the output or the first error.
    pub fn into_inner(self) -> io::Result<W> {
        self.output.into_inner()
    }
}

/// Appends the line for `record` and its `data` to `text`.
fn format_record(text: &mut Vec<u8>, record: &TraceRecord, data: &[u8]) -> io::Result<()> {
    match record.issue_time {
        IssueTime::IMMEDIATE => {}
        IssueTime::At(time) => format_time(text, '@', time)?,
        IssueTime::After(time) => format_time(text, '+', time)?,
    }
    text.push(match record.kind {
        Kind::Read if record.is_dependent => b'D',
        Kind::Read => b'R',
        Kind::Write => b'W',
        Kind::PersistentWrite => b'P',
        Kind::Flush => b'F',
        Kind::Fence => b'S',
        Kind::Discard => b'Z',
    });
    if record.size > 0 && record.kind != Kind::Fence {
        write!(text, " {:#x}", record.address)?;
        if u64::from(record.size) != LINE_SIZE || !data.is_empty() {
            write!(text, " {}", record.size)?;
        }
        if !data.is_empty() {
            text.push(b' ');
            let start = text.len();
            text.resize(start + 2 * data.len(), 0);
            faster_hex::hex_encode(data, &mut text[start..]).map_err(io::Error::other)?;
        }
    }
    text.push(b'\n');
    Ok(())
}

/// Appends a field such as `@12.125ns`, where `sigil` is `@` or `+`.
fn format_time(text: &mut Vec<u8>, sigil: char, time: Time) -> io::Result<()> {
    let ns = time.as_ns();
    match time.ticks() % Time::TICKS_PER_NS * 1000 / Time::TICKS_PER_NS {
        0 => write!(text, "{sigil}{ns}ns "),
        ps => write!(text, "{sigil}{ns}.{ps:03}ns "),
    }
}

impl Recorder for TraceWriter {
    fn record_request(&mut self, accepted: Time, request: &Request<'_>) {
        self.write_request(accepted, request);
    }

    fn record_reset(&mut self, now: Time) {
        self.write_statistics_reset(now);
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        (*self).finish()
    }
}
