//! Snapshots of a running module's statistics, and the differences between them.

use pcmdimm_controller::ModelStatistics;
use pcmdimm_controller::statistics::{LatencyBreakdown, LatencyDistribution, RequestStatistics};

use super::document::{AssumedMetric, Document, EmulatorSection, RunSection};

/// The parts of a [`Document`] that a live display shows.
#[derive(Clone, Default)]
pub struct StatisticsSample {
    /// The name of the module's profile.
    pub profile: Option<String>,
    /// The model's metrics.
    pub model: ModelStatistics,
    /// The guest's clock, and the host's lateness.
    pub emulator: EmulatorSection,
    /// Whether the run is complete and measured.
    pub run: RunSection,
    /// The metrics that are computed from assumed parameters.
    pub assumed: Vec<AssumedMetric>,
    /// See [`Document::is_timed`].
    pub is_timed: bool,
}

impl From<Document> for StatisticsSample {
    fn from(document: Document) -> Self {
        Self {
            profile: document.profile().map(Into::into),
            is_timed: document.is_timed(),
            model: document.model,
            emulator: document.emulator.unwrap_or_default(),
            run: document.run,
            assumed: document.assumed,
        }
    }
}

impl StatisticsSample {
    /// Returns a copy whose displayed counters cover only the time since `earlier`, or since a reset
    /// after it. Gauges, such as wear, are unchanged.
    pub fn delta_since(&self, earlier: &Self) -> Self {
        let mut delta = self.clone();
        let model = &mut delta.model;
        let old = &earlier.model;
        let request_kinds = [
            (&mut model.requests.read, &old.requests.read),
            (&mut model.requests.write, &old.requests.write),
            (&mut model.requests.flush, &old.requests.flush),
        ];
        let was_reset = model.elapsed_ns < old.elapsed_ns
            || request_kinds.iter().any(|(new, old)| new.count < old.count);
        if was_reset {
            return delta;
        }
        for (requests, old_requests) in request_kinds {
            subtract_requests(requests, old_requests);
        }
        model.elapsed_ns -= old.elapsed_ns;
        model.energy_pj.total = (model.energy_pj.total - old.energy_pj.total).max(0.0);
        subtract_count(&mut model.near.hits, old.near.hits);
        subtract_count(&mut model.near.misses, old.near.misses);
        subtract_count(&mut model.link.credit_stalls, old.link.credit_stalls);
        let causes = list_causes_mut(&mut model.time_ns);
        for ((_, ns), (_, old_ns)) in causes.into_iter().zip(earlier.latency_breakdown()) {
            *ns = (*ns - old_ns).max(0.0);
        }
        if let Some(count) = &mut delta.emulator.deadlines {
            subtract_count(count, earlier.emulator.deadlines.unwrap_or(0));
        }
        if let Some(count) = &mut delta.emulator.missed_deadlines {
            subtract_count(count, earlier.emulator.missed_deadlines.unwrap_or(0));
        }
        delta
    }

    /// Divides `count` by the sample's modelled seconds. Returns 0 if no time has elapsed.
    pub fn to_rate_per_second(&self, count: u64) -> u64 {
        let elapsed_ns = self.model.elapsed_ns;
        if elapsed_ns > 0.0 {
            (count as f64 * 1e9 / elapsed_ns).round() as u64
        } else {
            0
        }
    }

    /// Returns the name of each cause of latency, with its nanoseconds.
    pub fn latency_breakdown(&self) -> [(&'static str, f64); 7] {
        list_causes_mut(&mut self.model.time_ns.clone()).map(|(cause, ns)| (cause, *ns))
    }
}

/// Returns the display name of each cause in `breakdown`, with a reference to its nanoseconds.
fn list_causes_mut(breakdown: &mut LatencyBreakdown) -> [(&'static str, &mut f64); 7] {
    [
        ("link", &mut breakdown.link),
        ("fence", &mut breakdown.fence),
        ("near", &mut breakdown.near),
        ("array", &mut breakdown.array),
        ("behind write", &mut breakdown.behind_write),
        ("behind swap", &mut breakdown.behind_swap),
        ("queue", &mut breakdown.queue),
    ]
}

fn subtract_count(count: &mut u64, old_count: u64) {
    *count = count.saturating_sub(old_count);
}

/// Removes the requests in `old` from the count, bytes, mean latency and histogram of `requests`.
fn subtract_requests(requests: &mut RequestStatistics, old: &RequestStatistics) {
    let sum_latency = |kind: &RequestStatistics| kind.latency_ns.mean * kind.count as f64;
    let latency_sum = sum_latency(requests) - sum_latency(old);
    subtract_count(&mut requests.count, old.count);
    subtract_count(&mut requests.bytes, old.bytes);
    requests.latency_ns.mean = latency_sum / requests.count.max(1) as f64;
    for bucket in &mut requests.latency_ns.histogram {
        let mut old_buckets = old.latency_ns.histogram.iter();
        if let Some(old_bucket) = old_buckets.find(|old_bucket| old_bucket.from == bucket.from) {
            subtract_count(&mut bucket.count, old_bucket.count);
        }
    }
}

/// Estimates `quantile`, from 0 to 1, in nanoseconds. The result is the upper bound of the bucket
/// that contains it, which is at most an eighth too high. Returns 0 if the histogram has no
/// buckets.
pub fn estimate_quantile(latency: &LatencyDistribution, quantile: f64) -> f64 {
    let total_count: u64 = latency.histogram.iter().map(|bucket| bucket.count).sum();
    let mut cumulative_count = 0;
    for bucket in &latency.histogram {
        cumulative_count += bucket.count;
        if cumulative_count as f64 >= quantile * total_count as f64 {
            return bucket.to.min(latency.max);
        }
    }
    0.0
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::statistics::stored::StoredStatistics;

    /// Builds a sample with `fast_count` reads of 100 ns and `slow_count` reads of 1000 ns.
    fn build_sample(seconds: f64, fast_count: u64, slow_count: u64) -> StatisticsSample {
        let count = fast_count + slow_count;
        let latency = json!({
            "mean": (100 * fast_count + 1000 * slow_count) as f64 / count as f64,
            "max": 1000,
            "histogram": [
                {"from": 100, "to": 110, "count": fast_count},
                {"from": 1000, "to": 1100, "count": slow_count},
            ],
        });
        let read = json!({"count": count, "bytes": 64 * count, "latency_ns": latency});
        let json = json!({"schema": 1, "elapsed_ns": seconds * 1e9, "requests": {"read": read}});
        StoredStatistics::from_json(json).unwrap().document.into()
    }

    #[test]
    fn delta_has_the_rate_and_latencies_of_its_interval() {
        let delta = build_sample(12.0, 1000, 50).delta_since(&build_sample(10.0, 1000, 0));
        let reads = &delta.model.requests.read;
        assert_eq!(delta.to_rate_per_second(reads.count), 25);
        assert_eq!(reads.bytes, 3200);
        assert_eq!(reads.latency_ns.mean.round(), 1000.0);
        assert_eq!(estimate_quantile(&reads.latency_ns, 0.5), 1000.0);
    }

    #[test]
    fn delta_across_a_reset_starts_at_the_reset() {
        let delta = build_sample(0.5, 10, 0).delta_since(&build_sample(0.4, 1000, 0));
        let read_count = delta.model.requests.read.count;
        assert_eq!(delta.to_rate_per_second(read_count), 20);
    }
}
