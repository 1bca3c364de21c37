//! Distributions of latency.

use pcmdimm_units::Time;
use serde::{Deserialize, Serialize};

/// A distribution of latencies, in nanoseconds. All values are 0 if there were no requests.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LatencyDistribution {
    /// The exact mean.
    pub mean: f64,
    /// The median, to 0.1%.
    pub p50: f64,
    /// The 99th percentile, to 0.1%.
    pub p99: f64,
    /// The 99.9th percentile, to 0.1%.
    pub p999: f64,
    /// The exact maximum.
    pub max: f64,
    /// The buckets that are not empty. Each doubling of the latency has eight.
    pub histogram: Vec<LatencyBucket>,
}

/// One bucket of a latency histogram.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LatencyBucket {
    /// The inclusive lower bound, in nanoseconds.
    pub from: f64,
    /// The exclusive upper bound, in nanoseconds.
    pub to: f64,
    /// The number of latencies in the bucket.
    pub count: u64,
}

/// Each doubling of the latency has this many bins. Below twice this many ticks, a bin is one tick.
const BINS_PER_DOUBLING: u64 = 1024;
const BUCKETS_PER_DOUBLING: u64 = 8;

/// A log-linear histogram of latencies, in bins that are finer than the published buckets.
#[derive(Default)]
pub(crate) struct LatencyRecorder {
    bins: Vec<u64>,
    count: u64,
    total_ticks: u128,
    max: Time,
}

/// The longest latency that falls in `bin`, in ticks.
fn max_ticks_in_bin(bin: usize) -> u64 {
    let shift = (bin as u64 / BINS_PER_DOUBLING).saturating_sub(1);
    (bin as u64 - shift * BINS_PER_DOUBLING) << shift | ((1 << shift) - 1)
}

fn ticks_to_ns(ticks: u64) -> f64 {
    Time::from_ticks(ticks).as_ns_f64()
}

impl LatencyRecorder {
    #[inline(always)]
    pub(crate) fn record_latency(&mut self, latency: Time) {
        let ticks = latency.ticks();
        let shift = (ticks | BINS_PER_DOUBLING).ilog2() - BINS_PER_DOUBLING.ilog2();
        let bin = (u64::from(shift) * BINS_PER_DOUBLING + (ticks >> shift)) as usize;
        match self.bins.get_mut(bin) {
            Some(count) => *count += 1,
            None => self.record_in_new_bin(bin),
        }
        self.count += 1;
        self.total_ticks += u128::from(ticks);
        self.max = self.max.max(latency);
    }

    /// Grows `bins` to include index `bin`, which is beyond its end, and counts one latency there.
    #[cold]
    fn record_in_new_bin(&mut self, bin: usize) {
        self.bins.resize(bin + 1, 0);
        self.bins[bin] = 1;
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn total_ns(&self) -> f64 {
        self.total_ticks as f64 / Time::TICKS_PER_NS as f64
    }

    /// The latency that `fraction` of the latencies do not exceed, rounded up to the end of its
    /// bin.
    fn quantile_ns(&self, fraction: f64) -> f64 {
        let rank = ((fraction * self.count as f64).ceil() as u64).max(1);
        let mut cumulative_count = 0;
        let bin = self.bins.iter().position(|count| {
            cumulative_count += count;
            cumulative_count >= rank
        });
        ticks_to_ns(bin.map_or(u64::MAX, max_ticks_in_bin).min(self.max.ticks()))
    }

    /// Merges the bins into the published buckets.
    fn build_histogram(&self) -> Vec<LatencyBucket> {
        let mut buckets: Vec<LatencyBucket> = Vec::new();
        for (bin, &count) in self.bins.iter().enumerate() {
            if count == 0 {
                continue;
            }
            let ticks = max_ticks_in_bin(bin);
            let width = 1
                << ticks
                    .max(1)
                    .ilog2()
                    .saturating_sub(BUCKETS_PER_DOUBLING.ilog2());
            let start = ticks - ticks % width;
            let from = ticks_to_ns(start);
            let to = ticks_to_ns(start.saturating_add(width));
            match buckets.last_mut() {
                Some(last) if last.from == from => last.count += count,
                _ => buckets.push(LatencyBucket { from, to, count }),
            }
        }
        buckets
    }

    pub(crate) fn to_distribution(&self) -> LatencyDistribution {
        if self.count == 0 {
            return LatencyDistribution::default();
        }
        LatencyDistribution {
            mean: self.total_ns() / self.count as f64,
            p50: self.quantile_ns(0.5),
            p99: self.quantile_ns(0.99),
            p999: self.quantile_ns(0.999),
            max: self.max.as_ns_f64(),
            histogram: self.build_histogram(),
        }
    }
}
