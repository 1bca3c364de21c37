//! Reads whole traces into vectors.

use std::io::Cursor;

use pcmdimm_controller::Kind;
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_trace::{
    IssueTime, RecordBatch, SourceContext, TraceError, TraceReader, TraceRecord, TraceSource,
};
use pcmdimm_units::Time;

pub(crate) type RecordWithData = (TraceRecord, Vec<u8>);

/// Returns every record of `source`, for a module with 1 GiB of far memory.
pub(crate) fn read_all(source: &mut impl TraceSource) -> Result<Vec<RecordWithData>, TraceError> {
    let context = SourceContext::new(TraceSettings::default(), 1 << 30);
    let mut records = Vec::new();
    loop {
        let mut batch = RecordBatch::default();
        let has_more = source.fill_batch(&mut batch, &context)?;
        records.extend(batch.iter().map(|(record, data)| (record, data.to_vec())));
        if !has_more {
            return Ok(records);
        }
    }
}

pub(crate) fn open_reader(bytes: impl AsRef<[u8]>) -> Result<TraceReader, TraceError> {
    TraceReader::new(Cursor::new(bytes.as_ref().to_vec()), None)
}

pub(crate) fn open_named_reader(name: &str, bytes: impl AsRef<[u8]>) -> TraceReader {
    TraceReader::with_file_name(Cursor::new(bytes.as_ref().to_vec()), name, None).unwrap()
}

/// Reads the whole trace, and returns its warnings, one on each line.
pub(crate) fn collect_warnings(mut reader: TraceReader) -> String {
    read_all(&mut reader).unwrap();
    reader.warnings().join("\n")
}

/// Detects the format of `bytes`, and returns all records or the first error.
pub(crate) fn try_read(bytes: impl AsRef<[u8]>) -> Result<Vec<RecordWithData>, TraceError> {
    read_all(&mut open_reader(bytes)?)
}

pub(crate) fn read_records(bytes: impl AsRef<[u8]>) -> Vec<TraceRecord> {
    try_read(bytes)
        .unwrap()
        .into_iter()
        .map(|(record, _)| record)
        .collect()
}

pub(crate) fn make_read(address: u64) -> TraceRecord {
    TraceRecord::new(Kind::Read, address, 64)
}

pub(crate) fn make_write(address: u64) -> TraceRecord {
    TraceRecord::new(Kind::Write, address, 64)
}

pub(crate) fn at_ns(ns: u64) -> IssueTime {
    IssueTime::At(Time::from_ns(ns))
}

pub(crate) fn after_ns(ns: u64) -> IssueTime {
    IssueTime::After(Time::from_ns(ns))
}

/// Returns the message of the error that reading `bytes` must fail with.
#[track_caller]
pub(crate) fn get_read_error(bytes: impl AsRef<[u8]>) -> String {
    try_read(bytes).unwrap_err().to_string()
}
