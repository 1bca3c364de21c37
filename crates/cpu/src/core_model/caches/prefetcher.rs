//! A stream prefetcher and a stride prefetcher. Both work on virtual line numbers, and train on the
//! accesses that miss in the second level or hit a prefetched line.
//!
//! The stream prefetcher follows consecutive lines, up or down. The stride prefetcher follows one
//! instruction that steps through memory by a longer distance.

use std::ops::Range;

use pcmdimm_units::LINES_PER_PAGE;

use crate::HASH_MULTIPLIER;

const STREAM_COUNT: usize = 64;
const STRIDE_COUNT: usize = 64;
/// The largest distance in lines between two accesses of a stream.
const MAX_STREAM_GAP: i64 = 2;
/// The longest stride, in lines.
const MAX_STRIDE: i64 = 32;
/// How many strides ahead the stride prefetcher runs.
const MAX_STRIDE_DISTANCE: i64 = 4;
/// How many steps confirm a stream, and a stride.
const MIN_STREAM_STEPS: i64 = 2;
const MIN_STRIDE_STEPS: i64 = 3;

#[derive(Clone, Copy, Default)]
struct AccessPattern {
    last_line: i64,
    stride: i64,
    /// How many consecutive steps have had this stride.
    step_count: i64,
    /// How many steps beyond `last_line` have been prefetched.
    prefetched_steps: i64,
}

impl AccessPattern {
    /// A pattern that has taken its first step, of `stride`, to `line`.
    fn new(line: i64, stride: i64) -> Self {
        Self {
            last_line: line,
            stride,
            step_count: 1,
            prefetched_steps: 0,
        }
    }

    /// Returns the pattern after one more step, to `line`. That step has passed `consumed_steps` of
    /// the steps that were already prefetched.
    fn advance_to(self, line: i64, consumed_steps: i64) -> Self {
        Self {
            last_line: line,
            stride: self.stride,
            step_count: self.step_count + 1,
            prefetched_steps: (self.prefetched_steps - consumed_steps).max(0),
        }
    }

    /// Marks the steps up to `distance` ahead as prefetched, stopping at the edge of `page_lines`.
    /// Returns the line offsets of those that were not marked before.
    fn extend_prefetch(&mut self, distance: i64, page_lines: &Range<i64>) -> PrefetchOffsets {
        let first_step = self.prefetched_steps + 1;
        while self.prefetched_steps < distance
            && page_lines.contains(&(self.last_line + (self.prefetched_steps + 1) * self.stride))
        {
            self.prefetched_steps += 1;
        }
        PrefetchOffsets {
            steps: first_step..self.prefetched_steps + 1,
            stride: self.stride,
        }
    }
}

/// The lines to prefetch, as offsets from the accessed line.
#[derive(Default)]
pub(crate) struct PrefetchOffsets {
    steps: Range<i64>,
    stride: i64,
}

impl Iterator for PrefetchOffsets {
    type Item = i64;

    #[inline]
    fn next(&mut self) -> Option<i64> {
        self.steps.next().map(|step| step * self.stride)
    }
}

pub(crate) struct Prefetcher {
    /// The limit on how many steps ahead a pattern is prefetched.
    max_distance: i64,
    /// Indexed by a hash of the page.
    streams: [AccessPattern; STREAM_COUNT],
    /// Indexed by a hash of the instruction.
    strides: [AccessPattern; STRIDE_COUNT],
}

impl Prefetcher {
    pub(crate) fn new(max_distance: u64) -> Self {
        Self {
            max_distance: max_distance as i64,
            streams: [AccessPattern::default(); _],
            strides: [AccessPattern::default(); _],
        }
    }

    /// Trains on an access to `line` by the instruction with `site_hash`, and returns the lines to
    /// prefetch. Those stay within the page, which has `page_line_count` lines.
    pub(crate) fn record_access(
        &mut self,
        site_hash: u64,
        line: u64,
        page_line_count: u64,
    ) -> PrefetchOffsets {
        let first_line = (line - line % page_line_count) as i64;
        let page_lines = first_line..first_line + page_line_count as i64;
        let line = line as i64;
        let max_distance = self.max_distance;

        let stream = self.train_stream(line);
        if stream.step_count >= MIN_STREAM_STEPS {
            return stream.extend_prefetch(max_distance.min(2 * stream.step_count), &page_lines);
        }

        let pattern = &mut self.strides[site_hash as usize % STRIDE_COUNT];
        let stride = line - pattern.last_line;
        *pattern = if stride == pattern.stride && (1..=MAX_STRIDE).contains(&stride.abs()) {
            pattern.advance_to(line, 1)
        } else {
            AccessPattern::new(line, stride)
        };
        if pattern.step_count < MIN_STRIDE_STEPS {
            return PrefetchOffsets::default();
        }
        pattern.extend_prefetch(max_distance.min(MAX_STRIDE_DISTANCE), &page_lines)
    }

    /// Records an access to `line` in the stream entry of its page, and returns that entry. It
    /// continues a stream whose last line is within `MAX_STREAM_GAP` lines and has the same
    /// direction, or else starts one.
    #[inline]
    fn train_stream(&mut self, line: i64) -> &mut AccessPattern {
        let get_gap = |stream: &AccessPattern| (line - stream.last_line).abs();
        let previous = [line - MAX_STREAM_GAP, line + MAX_STREAM_GAP]
            .map(|neighbor| self.streams[get_stream_index(neighbor)])
            .into_iter()
            .find(|stream| (1..=MAX_STREAM_GAP).contains(&get_gap(stream)));
        let stream = &mut self.streams[get_stream_index(line)];
        *stream = match previous {
            None => AccessPattern {
                last_line: line,
                ..AccessPattern::default()
            },
            Some(previous) => {
                let direction = (line - previous.last_line).signum();
                if direction == previous.stride {
                    previous.advance_to(line, get_gap(&previous))
                } else {
                    AccessPattern::new(line, direction)
                }
            }
        };
        stream
    }
}

/// Returns the index in `Prefetcher::streams` for `line`: a hash of its 4 KiB page.
#[inline]
fn get_stream_index(line: i64) -> usize {
    let page = (line / LINES_PER_PAGE as i64) as u64;
    (page.wrapping_mul(HASH_MULTIPLIER) >> (u64::BITS - STREAM_COUNT.ilog2())) as usize
}
