//! Bytes moved over time, recorded in a fixed amount of memory.

use pcmdimm_units::Time;
use serde::{Deserialize, Serialize};

const INTERVAL_COUNT: usize = 256;
const INITIAL_INTERVAL_SHIFT: u32 = 6;

/// The bytes of the requests that completed in each of up to 256 equal intervals.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Timeline {
    /// The length of an interval.
    pub interval_ns: f64,
    /// The bytes read in each interval.
    pub read_bytes: Vec<u64>,
    /// The bytes written in each interval.
    pub write_bytes: Vec<u64>,
}

/// Records a [`Timeline`]. It doubles the interval whenever the elapsed time exceeds its range.
#[derive(Clone)]
pub(crate) struct TimelineRecorder {
    /// The base-2 logarithm of an interval's length in ticks.
    interval_shift: u32,
    /// For each interval, the bytes read and the bytes written.
    intervals: Box<[[u64; 2]; INTERVAL_COUNT]>,
}

impl TimelineRecorder {
    pub(crate) fn new() -> Self {
        Self {
            interval_shift: INITIAL_INTERVAL_SHIFT,
            intervals: Box::new([[0; 2]; INTERVAL_COUNT]),
        }
    }

    /// Doubles the interval length until the timeline includes `elapsed`, and returns the index of
    /// the interval that contains it.
    #[inline]
    fn extend_to(&mut self, elapsed: Time) -> usize {
        while elapsed.ticks() >> self.interval_shift >= INTERVAL_COUNT as u64 {
            self.double_interval();
        }
        (elapsed.ticks() >> self.interval_shift) as usize
    }

    /// Merges each pair of adjacent intervals, which frees the second half of the timeline.
    #[cold]
    fn double_interval(&mut self) {
        let old_intervals = std::mem::replace(&mut *self.intervals, [[0; 2]; INTERVAL_COUNT]);
        for (index, [read, written]) in old_intervals.into_iter().enumerate() {
            let [total_read, total_written] = &mut self.intervals[index / 2];
            *total_read += read;
            *total_written += written;
        }
        self.interval_shift += 1;
    }

    /// Records a read or write of `byte_count` bytes that completed at `elapsed`.
    #[inline]
    pub(crate) fn record_bytes(&mut self, elapsed: Time, is_write: bool, byte_count: u64) {
        let index = self.extend_to(elapsed);
        self.intervals[index][usize::from(is_write)] += byte_count;
    }

    /// Returns the timeline up to `elapsed`, or up to the last recorded request if that is later.
    pub(crate) fn to_timeline(&self, elapsed: Time) -> Timeline {
        let mut recorder = self.clone();
        let current_index = recorder.extend_to(elapsed);
        let last_used_index = recorder
            .intervals
            .iter()
            .rposition(|bytes| *bytes != [0; 2]);
        let intervals = &recorder.intervals[..=current_index.max(last_used_index.unwrap_or(0))];
        Timeline {
            interval_ns: Time::from_ticks(1 << recorder.interval_shift).as_ns_f64(),
            read_bytes: intervals.iter().map(|&[read, _]| read).collect(),
            write_bytes: intervals.iter().map(|&[_, written]| written).collect(),
        }
    }
}
