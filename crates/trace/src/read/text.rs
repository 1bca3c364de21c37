//! Streams a text trace, one chunk of lines at a time.

use std::fs::File;
use std::io::{self, Read, Seek};

use pcmdimm_device::settings::TraceSettings;
use pcmdimm_units::Size;

use super::chunks::ChunkReader;
use super::cursor::FieldCursor;
use super::foreign_lines::{self, LackeyLine};
use super::gem5_commands::{CommandDecoder, DEFAULT_TICKS_PER_SECOND};
use super::parser::{LineFailure, LineParser, LinePosition, OVERFLOW, find_tick_frequency};
use super::sample::LineSample;
use super::{detect, diagnostics, plausibility};
use crate::compression::Input;
use crate::writer::HEADER_WITH_DATA;
use crate::{BlockDemand, Format, RecordBatch, SourceContext, TraceError};

/// The maximum number of title lines before the first request.
const MAX_TITLE_COUNT: usize = 4;

/// The maximum size of a stream that is copied to a temporary file.
const MAX_BUFFERED_SIZE: Size = Size::gib(4);

pub(super) struct TextReader {
    chunks: ChunkReader,
    position: LinePosition,
    parser: LineParser,
    pub format: Format,
    /// The format that fits the first lines best. The user may have selected another.
    detected_format: Option<Format>,
    pub carries_data: bool,
    has_requests: bool,
    title_warnings: Vec<String>,
    detection_warnings: Vec<String>,
    /// The number of lines of a lackey log that the traced program printed.
    program_output_count: u64,
}

impl TextReader {
    /// Reads the first lines, and detects the format unless there is a `selected_format`.
    /// `name_hints` are the formats that the file name suggests.
    pub(super) fn new(
        input: Input,
        name_hints: &[Format],
        selected_format: Option<Format>,
    ) -> Result<Self, TraceError> {
        let mut chunks = ChunkReader::new(input);
        let position = skip_leading_comments(&mut chunks)?;
        let text = chunks.chunk();
        let sample = LineSample::new(text, position.offset);
        let detection = detect::detect_format(&sample, name_hints);
        let (format, mut detection_warnings) = match (selected_format, detection) {
            (Some(format), _) => (format.without_version(), Vec::new()),
            (None, Some(detection)) => (
                detection.format,
                plausibility::collect_warnings(&sample, detection),
            ),
            (None, None) => {
                let (line_index, problem) =
                    diagnostics::describe_unknown_format(&sample, name_hints);
                let line = position.line_count + line_index + 1;
                return Err(TraceError::InvalidLine { line, problem });
            }
        };
        let (dialect, dialect_warning) = detect::detect_dialect(&sample, format);
        detection_warnings.extend(dialect_warning);
        let gem5_decoder = (format == Format::Gem5).then(|| {
            let ticks_per_second = find_tick_frequency(text).unwrap_or(DEFAULT_TICKS_PER_SECOND);
            CommandDecoder::new(selected_format.unwrap_or(format), ticks_per_second)
        });
        let carries_data = format == Format::Nvmain
            || text.starts_with(HEADER_WITH_DATA.trim_end().as_bytes())
            || sample.parse_lines(format).any(|parsed| parsed.has_data);
        Ok(Self {
            chunks,
            position,
            parser: LineParser::new(dialect, gem5_decoder),
            format,
            detected_format: detection.map(|detection| detection.format),
            carries_data,
            has_requests: false,
            title_warnings: Vec::new(),
            detection_warnings,
            program_output_count: 0,
        })
    }

    /// Appends records until `batch` is full, and returns whether more can follow.
    ///
    /// After a request that does not fit in the block region, it appends nothing, but parses the
    /// rest of the trace, so that the error names a size that is sufficient for all of it.
    pub(super) fn fill_batch(
        &mut self,
        batch: &mut RecordBatch,
        context: &SourceContext,
    ) -> Result<bool, TraceError> {
        while !self.parser.disks().demand().exceeds_max_size()
            && self.chunks.ensure_line(&mut self.position)?
        {
            if batch.is_full() {
                return Ok(true);
            }
            let record_count = batch.records.len();
            let had_overflowed = self.parser.disks().has_overflowed();
            let text = self.chunks.chunk();
            let result =
                self.parser
                    .parse_lines(self.format, text, &mut self.position, context, batch);
            self.has_requests |= batch.records.len() > record_count;
            if had_overflowed {
                batch.records.truncate(record_count);
            }
            match result {
                Err(failure) if failure.expected == OVERFLOW => self.has_requests = true,
                Err(failure) => self.handle_failure(failure, batch, context)?,
                Ok(()) if had_overflowed => return Ok(true),
                Ok(()) => {}
            }
        }
        let region_size = Size::new(context.block_region.end - context.block_region.start);
        self.parser
            .disks()
            .demand()
            .select_size(region_size, true)?;
        self.parser.finish_trace(batch)?;
        Ok(false)
    }

    /// Parses the rest of the trace, discards its requests, and returns the size of block region
    /// that it needs.
    pub(super) fn measure_block_demand(&mut self) -> Result<BlockDemand, TraceError> {
        let context = SourceContext::new(TraceSettings::default(), 0);
        let mut batch = RecordBatch::default();
        while self.fill_batch(&mut batch, &context)? {
            batch.clear();
        }
        Ok(self.parser.disks().demand())
    }

    /// Copies the unread input to `buffer_file`, and returns the size of block region that the
    /// trace needs. This reader keeps its position, and continues from `buffer_file`. Fails if the
    /// copy reaches `MAX_BUFFERED_SIZE`.
    pub(super) fn buffer_and_measure(
        &mut self,
        mut buffer_file: File,
    ) -> Result<BlockDemand, TraceError> {
        let mut limited_input = self.chunks.input.by_ref().take(MAX_BUFFERED_SIZE.bytes());
        io::copy(&mut limited_input, &mut buffer_file).map_err(TraceError::Buffering)?;
        if limited_input.limit() == 0 {
            let cause = io::Error::other(format!("the limit is {MAX_BUFFERED_SIZE}"));
            return Err(TraceError::Buffering(cause));
        }
        buffer_file.rewind()?;
        let mut copy = Self {
            chunks: self
                .chunks
                .clone_with_input(Box::new(buffer_file.try_clone()?)),
            parser: LineParser::new(self.parser.dialect(), None),
            title_warnings: Vec::new(),
            detection_warnings: Vec::new(),
            ..*self
        };
        let demand = copy.measure_block_demand()?;
        buffer_file.rewind()?;
        self.chunks.input = Box::new(buffer_file);
        Ok(demand)
    }

    pub(super) fn collect_warnings(&self) -> Vec<String> {
        let mut warnings = self.title_warnings.clone();
        warnings.extend_from_slice(&self.detection_warnings);
        if let count @ 1.. = self.program_output_count {
            warnings.push(format!(
                "lines of the traced program's output, skipped: {count}"
            ));
        }
        warnings.extend(self.parser.describe_skipped_lines(self.format));
        warnings
    }

    /// Skips a rejected line if it is a title or the output of a traced program, and otherwise
    /// returns its error. A lackey access that follows such output on the same line is appended to
    /// `batch`.
    fn handle_failure(
        &mut self,
        failure: LineFailure,
        batch: &mut RecordBatch,
        context: &SourceContext,
    ) -> Result<(), TraceError> {
        let line_number = self.position.line_count;
        let to_error = |problem| TraceError::InvalidLine {
            line: line_number,
            problem,
        };
        if let Some(problem) = self.parser.take_semantic_error() {
            return Err(to_error(problem));
        }
        let format = self.format;
        let text = self.chunks.chunk();
        let line = FieldCursor::new(text, failure.line_start).rest_of_line();
        if format == Format::Lackey && self.detected_format == Some(format) {
            self.program_output_count += 1;
            match foreign_lines::classify_lackey_line(line) {
                LackeyLine::Output => return Ok(()),
                LackeyLine::OutputThenAccess(offset) => {
                    let mut position = LinePosition {
                        offset,
                        line_count: 0,
                    };
                    if self
                        .parser
                        .parse_lines(format, line, &mut position, context, batch)
                        .is_ok()
                    {
                        self.has_requests = true;
                        return Ok(());
                    }
                }
                LackeyLine::MalformedAccess => {}
            }
        } else if !self.has_requests
            && self.title_warnings.len() < MAX_TITLE_COUNT
            && foreign_lines::is_title(line)
        {
            let title = diagnostics::quote_text(line);
            self.title_warnings
                .push(format!("line {line_number} is taken for a title: {title}"));
            return Ok(());
        }
        let field = FieldCursor::new(text, failure.field_start).current_field();
        let mut problem = diagnostics::describe_invalid_line(
            format,
            self.detected_format,
            line,
            field,
            failure.expected,
        );
        problem.extend(
            self.detection_warnings
                .iter()
                .map(|warning| format!("\n  {warning}")),
        );
        Err(to_error(problem))
    }
}

/// Skips any number of blank lines and comments, and returns the position of the next line. Fails
/// with `NoRequests` if there is none.
fn skip_leading_comments(chunks: &mut ChunkReader) -> Result<LinePosition, TraceError> {
    let mut position = LinePosition::default();
    while chunks.ensure_line(&mut position)? {
        let mut cursor = FieldCursor::new(chunks.chunk(), position.offset);
        if cursor.seek_field() {
            return Ok(position);
        }
        cursor.skip_line();
        position.offset = cursor.position();
        position.line_count += 1;
    }
    Err(TraceError::NoRequests)
}
