//! The write count of each line during a run, with an incrementally updated histogram.

use std::cmp::Reverse;

use pcmdimm_media::bits::iter_set_bits;
use pcmdimm_media::line::{ALL_WORDS, WORDS_PER_LINE};
use pcmdimm_media::storage::SparseArray;
use pcmdimm_units::LINES_PER_PAGE;
use rustc_hash::FxHashMap;

/// A span of adjacent written lines ends at each multiple of this.
const MAX_SPAN_LEN: u64 = 256;
/// The number of most written lines that are tracked individually.
const HOT_LINE_COUNT: usize = 256;
const MAX_HOT_CANDIDATE_COUNT: usize = 4 * HOT_LINE_COUNT;
/// The number of buckets for each doubling of the count. Counts below twice this have one each.
const BUCKETS_PER_OCTAVE: u32 = 64;

/// The words whose write counts lie in one range.
#[derive(Clone, Copy, Debug, Default)]
struct CountBucket {
    word_count: u64,
    total_writes: u64,
}

/// Maps a write count to its bucket: one per count at first, then `BUCKETS_PER_OCTAVE` for each
/// power of two.
#[inline(always)]
fn bucket_index(count: u32) -> usize {
    if count < 2 * BUCKETS_PER_OCTAVE {
        return count as usize;
    }
    let shift = (count | BUCKETS_PER_OCTAVE).ilog2() - BUCKETS_PER_OCTAVE.ilog2();
    (shift * BUCKETS_PER_OCTAVE + (count >> shift)) as usize
}

/// Returns the lowest write count that falls into bucket `index`.
fn bucket_min_count(index: usize) -> f64 {
    let shift = (index / BUCKETS_PER_OCTAVE as usize).saturating_sub(1);
    (((index - shift * BUCKETS_PER_OCTAVE as usize) as u64) << shift) as f64
}

/// The lines with write counts in `min_count..end_count`.
#[derive(Clone, Copy, Debug)]
pub(super) struct CountGroup {
    pub min_count: f64,
    pub end_count: f64,
    /// A word counts as a sixteenth of a line.
    pub line_count: f64,
    pub mean_count: f64,
}

/// At most `u32::MAX` writes may be recorded in total.
#[derive(Clone, Debug, Default)]
pub(super) struct LineHistogram {
    line_counts: SparseArray<u32>,
    /// For each word of a partly written line, the line's count minus the word's.
    word_lags: FxHashMap<u64, [u32; WORDS_PER_LINE]>,
    buckets: Vec<CountBucket>,
    /// A superset of the most written lines. A line joins when its count exceeds `hot_threshold`.
    hot_candidates: Vec<u64>,
    hot_threshold: u32,
    /// The lowest and the highest written line.
    pub line_bounds: Option<(u64, u64)>,
    pub write_count: u64,
    written_line_count: u64,
    /// The number of maximal spans of adjacent written lines.
    span_count: i64,
}

impl LineHistogram {
    /// Records a write to the word mask `words` of `line`.
    #[inline(always)]
    pub(super) fn record_line(&mut self, line: u64, words: u16) {
        let count = self.line_counts.get_mut(line);
        let old_count = std::mem::replace(count, *count + 1);
        self.write_count += 1;
        if old_count == 0 {
            self.record_first_write(line);
        }
        if words == ALL_WORDS && (self.word_lags.is_empty() || !self.word_lags.contains_key(&line))
        {
            self.increment_bucket(old_count, WORDS_PER_LINE as u64);
        } else {
            self.record_words(line, words, old_count);
        }
        if old_count == self.hot_threshold {
            self.add_hot_candidate(line);
        }
    }

    /// Records a write to each of `len` whole lines, with a fast path if their counts are equal.
    #[inline]
    pub(super) fn record_run(&mut self, first_line: u64, len: u64) {
        if let Some(counts) = self.line_counts.group_tail_mut(first_line).get_mut(..len as usize)
            && let Some(&old_count) = counts.first()
            // Unlike `all`, a fold has no early exit, and is vectorized.
            && counts.iter().fold(0, |differences, count| differences | count ^ old_count) == 0
            && old_count != 0
            && old_count != self.hot_threshold
            && self.word_lags.is_empty()
        {
            counts.fill(old_count + 1);
            self.write_count += len;
            return self.increment_bucket(old_count, len * WORDS_PER_LINE as u64);
        }
        (first_line..first_line + len).for_each(|line| self.record_line(line, ALL_WORDS));
    }

    /// Updates `line_bounds` and the counts of written lines and of spans of adjacent written
    /// lines, for the first write to `line`.
    #[inline(always)]
    fn record_first_write(&mut self, line: u64) {
        let joins_span = |neighbor: u64| {
            neighbor / MAX_SPAN_LEN == line / MAX_SPAN_LEN && self.line_counts.get(neighbor) > 0
        };
        self.span_count +=
            1 - i64::from(joins_span(line.wrapping_sub(1))) - i64::from(joins_span(line + 1));
        self.written_line_count += 1;
        let (first, last) = self.line_bounds.unwrap_or((line, line));
        self.line_bounds = Some((first.min(line), last.max(line)));
    }

    /// Records a write to the word mask `words` of `line`, whose count was `old_count`. Each
    /// written word moves up in the histogram, and each other word lags one more write behind the
    /// line.
    #[inline(never)]
    fn record_words(&mut self, line: u64, words: u16, old_count: u32) {
        let lags = self.word_lags.entry(line).or_default();
        iter_set_bits((!words).into()).for_each(|word| lags[word] += 1);
        let lags = *lags;
        iter_set_bits(words.into())
            .for_each(|word| self.increment_bucket(old_count - lags[word], 1));
    }

    /// Adds `line` to `hot_candidates`. If that list is then full, retains only the
    /// `HOT_LINE_COUNT` most written lines, and raises `hot_threshold`.
    #[inline(never)]
    fn add_hot_candidate(&mut self, line: u64) {
        self.hot_candidates.push(line);
        if self.hot_candidates.len() >= MAX_HOT_CANDIDATE_COUNT {
            self.hot_candidates = self.hottest_lines();
            let lowest_count = self.hot_candidates.last().map_or(0, |&line| self.get(line));
            self.hot_threshold = lowest_count.max(self.hot_threshold + 1);
        }
    }

    /// Moves `word_count` words from the bucket of `old_count` to that of `old_count + 1`.
    #[inline(always)]
    fn increment_bucket(&mut self, old_count: u32, word_count: u64) {
        let old_index = bucket_index(old_count);
        let new_index = bucket_index(old_count + 1);
        if new_index >= self.buckets.len() {
            self.buckets.resize(new_index + 1, CountBucket::default());
        }
        if old_count > 0 {
            self.buckets[old_index].word_count -= word_count;
            self.buckets[old_index].total_writes -= word_count * u64::from(old_count);
        }
        self.buckets[new_index].word_count += word_count;
        self.buckets[new_index].total_writes += word_count * (u64::from(old_count) + 1);
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, line: u64) {
        self.line_counts.prefetch(line);
    }

    #[inline]
    pub(super) fn prefetch_range(&self, first_line: u64, len: u64) {
        self.line_counts.prefetch_range(first_line, len);
    }

    /// Returns the number of writes to any part of `line`.
    pub(super) fn get(&self, line: u64) -> u32 {
        self.line_counts.get(line)
    }

    /// Returns the number of writes to the most written word of `line`.
    pub(super) fn max_word_count(&self, line: u64) -> f64 {
        let min_lag = self
            .word_lags
            .get(&line)
            .and_then(|lags| lags.iter().min().copied());
        f64::from(self.get(line) - min_lag.unwrap_or(0))
    }

    /// Returns up to `HOT_LINE_COUNT` of the most written lines, in descending order of count.
    pub(super) fn hottest_lines(&self) -> Vec<u64> {
        let mut lines = self.hot_candidates.clone();
        lines.sort_by_cached_key(|&line| (Reverse(self.get(line)), line));
        lines.dedup();
        lines.truncate(HOT_LINE_COUNT);
        lines
    }

    /// Returns the nonempty buckets, in descending order of count.
    pub(super) fn to_groups(&self) -> Vec<CountGroup> {
        let buckets = self.buckets.iter().enumerate().rev();
        buckets
            .filter(|(_, bucket)| bucket.word_count > 0)
            .map(|(index, bucket)| CountGroup {
                min_count: bucket_min_count(index),
                end_count: bucket_min_count(index + 1),
                line_count: bucket.word_count as f64 / WORDS_PER_LINE as f64,
                mean_count: bucket.total_writes as f64 / bucket.word_count as f64,
            })
            .collect()
    }

    /// Estimates how many lines are written together, and so have correlated counts: the mean
    /// length of a span of adjacent written lines, up to a page.
    pub(super) fn cluster_size(&self) -> f64 {
        let mean_span_len = self.written_line_count as f64 / self.span_count.max(1) as f64;
        mean_span_len.min(LINES_PER_PAGE as f64)
    }
}

#[cfg(test)]
mod tests {
    use pcmdimm_media::aging::mix_hash;

    use super::*;

    #[test]
    fn each_count_is_within_the_bounds_of_its_bucket() {
        for count in (1..5000).chain([u32::MAX / 3, u32::MAX]) {
            let index = bucket_index(count);
            let bounds = bucket_min_count(index)..bucket_min_count(index + 1);
            assert!(bounds.contains(&count.into()), "{count}");
        }
    }

    #[test]
    fn hot_line_is_found_among_many_cold_ones() {
        const HOT_LINE: u64 = 77_777;
        let mut histogram = LineHistogram::default();
        for line in 0..100_000 {
            histogram.record_line(line, ALL_WORDS);
            if line % 1000 == 999 {
                histogram.record_line(HOT_LINE, ALL_WORDS);
            }
        }
        assert_eq!(histogram.hottest_lines()[0], HOT_LINE);
        assert_eq!(histogram.get(HOT_LINE), 101);
    }

    #[test]
    fn recording_a_run_equals_recording_its_lines() {
        let mut by_run = LineHistogram::default();
        let mut by_line = LineHistogram::default();
        for step in 0..20_000 {
            let random_below = |salt, limit| mix_hash(step, salt) % limit;
            let first_line = random_below(1, 300) * 8;
            let len = if random_below(2, 50) == 0 {
                1 + random_below(3, 12)
            } else {
                8
            };
            by_run.record_run(first_line, len);
            (first_line..first_line + len).for_each(|line| by_line.record_line(line, ALL_WORDS));
        }
        assert_eq!(format!("{by_run:?}"), format!("{by_line:?}"));
    }
}
