//! Streams a trace in any known format.

mod champsim;
mod chunks;
mod cursor;
mod decode;
mod detect;
mod diagnostics;
mod foreign_lines;
mod gem5_commands;
mod gem5_packets;
mod parser;
mod plausibility;
mod sample;
mod text;
mod timestamps;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use champsim::ChampsimReader;
use gem5_packets::Gem5PacketReader;
use text::TextReader;
use timestamps::TimestampNormalizer;

use crate::compression::{decompress, peek_prefix};
use crate::{BlockDemand, Format, RecordBatch, SourceContext, TraceError, TraceLevel, TraceSource};

/// The number of bytes from which a binary format is detected: 48 or 32 ChampSim records.
const DETECTION_LEN: u64 = 3072;

/// Reads a trace in constant memory.
///
/// The input may be compressed with gzip, zstd, xz or bzip2. Text is UTF-8, or UTF-16 with a
/// byte-order mark, with any line endings and in any letter case.
pub struct TraceReader {
    inner: FormatReader,
    format: Format,
    timestamps: TimestampNormalizer,
    has_requests: bool,
}

enum FormatReader {
    Text(Box<TextReader>),
    Gem5(Gem5PacketReader),
    Champsim(ChampsimReader),
}

impl TraceReader {
    /// Opens a file, and detects its format.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, TraceError> {
        Self::with_file_name(File::open(&path)?, path, None)
    }

    /// Starts to read `input`. If `format` is `None`, it is detected from the first lines.
    pub fn new(
        input: impl Read + Send + 'static,
        format: Option<Format>,
    ) -> Result<Self, TraceError> {
        Self::with_file_name(input, "", format)
    }

    /// Like [`new`](Self::new), but `file_name` breaks ties between formats that fit equally well,
    /// such as DRAMSys's `.stl` and `.rstl`.
    pub fn with_file_name(
        input: impl Read + Send + 'static,
        file_name: impl AsRef<Path>,
        format: Option<Format>,
    ) -> Result<Self, TraceError> {
        let name_hints = Format::from_file_name(file_name.as_ref());
        let (prefix, input) = peek_prefix(decompress(Box::new(input))?, DETECTION_LEN)?;
        decode::reject_known_file_types(&prefix)?;
        let binary_format = if gem5_packets::is_protobuf(&prefix) {
            Some(Format::Gem5)
        } else {
            champsim::detect_format(&prefix, name_hints.contains(&Format::Champsim))
        };
        let (format, inner) = match (format.or(binary_format), binary_format) {
            (Some(format), Some(Format::Gem5)) if format.without_version() == Format::Gem5 => (
                format,
                FormatReader::Gem5(Gem5PacketReader::new(input, format)?),
            ),
            (Some(format @ (Format::Champsim | Format::ChampsimCloudsuite)), _)
                if binary_format
                    .map_or(prefix.contains(&0), |binary_format| binary_format == format) =>
            {
                (
                    format,
                    FormatReader::Champsim(ChampsimReader::new(input, format)),
                )
            }
            (_, Some(binary_format)) => {
                let problem = diagnostics::describe_format_mismatch(binary_format);
                return Err(TraceError::InvalidRecord { record: 1, problem });
            }
            _ => {
                let text = TextReader::new(decode::decode_text(input)?, name_hints, format)?;
                (
                    format.unwrap_or(text.format),
                    FormatReader::Text(Box::new(text)),
                )
            }
        };
        Ok(Self {
            inner,
            format,
            timestamps: TimestampNormalizer::default(),
            has_requests: false,
        })
    }

    /// Returns the format that was given or detected.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Returns whether the header or the first lines show that writes include their data.
    pub fn carries_data(&self) -> bool {
        matches!(&self.inner, FormatReader::Text(text) if text.carries_data)
    }

    /// Reads a block trace to its end, and returns the block region that it needs. Any other
    /// trace needs none, and is not read.
    pub fn measure_block_demand(self) -> Result<BlockDemand, TraceError> {
        match self.inner {
            FormatReader::Text(mut text) if self.format.is_block_trace() => {
                text.measure_block_demand()
            }
            _ => Ok(BlockDemand::default()),
        }
    }

    /// Like [`measure_block_demand`](Self::measure_block_demand), for a pipe. A block trace is read
    /// to its end and copied to the empty `buffer_file`, and the reader stays at the start of the
    /// trace. Fails if the copy reaches 4 GiB.
    pub fn buffer_and_measure(&mut self, buffer_file: File) -> Result<BlockDemand, TraceError> {
        match &mut self.inner {
            FormatReader::Text(text) if self.format.is_block_trace() => {
                text.buffer_and_measure(buffer_file)
            }
            _ => Ok(BlockDemand::default()),
        }
    }
}

impl TraceSource for TraceReader {
    /// Appends the next records, with the trace's clock offset subtracted from their timestamps.
    /// Fails if the trace ends without any request.
    fn fill_batch(
        &mut self,
        batch: &mut RecordBatch,
        context: &SourceContext,
    ) -> Result<bool, TraceError> {
        let first_index = batch.records.len();
        let has_more = match &mut self.inner {
            FormatReader::Text(text) => text.fill_batch(batch, context),
            FormatReader::Gem5(reader) => reader.fill_batch(batch),
            FormatReader::Champsim(reader) => {
                reader.fill_batch(batch, context.settings.instruction)
            }
        };
        self.has_requests |= batch.records.len() > first_index;
        if self.format.has_timestamps() {
            self.timestamps
                .normalize_batch(batch, first_index, self.format, &context.settings);
        }
        match has_more {
            Ok(false) if !self.has_requests && self.format == Format::Lackey => {
                Err(TraceError::NoLackeyAccesses)
            }
            Ok(false) if !self.has_requests => Err(TraceError::NoRequests),
            _ => has_more,
        }
    }

    fn level(&self) -> TraceLevel {
        self.format.level()
    }

    fn has_instruction_timing(&self) -> bool {
        self.format.has_instruction_timing()
    }

    fn may_flush(&self) -> bool {
        self.format == Format::Drmemtrace
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = match &self.inner {
            FormatReader::Text(text) => text.collect_warnings(),
            FormatReader::Gem5(reader) => reader.collect_warnings(),
            FormatReader::Champsim(_) => Vec::new(),
        };
        warnings.extend(self.timestamps.describe_out_of_order_requests());
        warnings
    }
}
