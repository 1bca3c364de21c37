//! Measures how long after its modelled time the host delivers each completion.

use hdrhistogram::Histogram;
use pcmdimm_device::statistics::document::{self, ClockSource, EmulatorSection};
use pcmdimm_device::{Device, Statistics};
use pcmdimm_units::Time;

use crate::TimingMode;

/// A deadline is missed if the lateness exceeds both this host time and a tenth of the latency.
const DEADLINE_TOLERANCE: Time = Time::from_us(2);
/// The summary warns if more than one deadline in this many is missed.
const WARN_ONE_IN: u64 = 10;
/// The warning also needs this many missed deadlines, or [`MIN_WARNING_TIME`] of total lateness. A
/// run with few requests misses deadlines only because the host's caches are cold.
const MIN_WARNING_COUNT: u64 = 100;
const MIN_WARNING_TIME: Time = Time::from_us(500);

pub(crate) struct LatenessTracker {
    timing: TimingMode,
    /// In ticks of modelled time.
    histogram: Histogram<u64>,
    /// The exact maximum. The histogram rounds to 1%.
    max_lateness: Time,
    /// [`DEADLINE_TOLERANCE`] in modelled time.
    tolerance: Time,
    deadline_count: u64,
    missed_count: u64,
    /// The total lateness of the missed deadlines.
    missed_time: Time,
    /// The device's reset count when these counters were last cleared.
    reset_count: u64,
}

impl LatenessTracker {
    pub(crate) fn new(timing: TimingMode) -> Self {
        let histogram =
            Histogram::new_with_max(Time::MAX.ticks() / 2, 2).expect("the bounds are valid");
        Self {
            timing,
            histogram,
            max_lateness: Time::ZERO,
            tolerance: DEADLINE_TOLERANCE / timing.dilation().get().into(),
            deadline_count: 0,
            missed_count: 0,
            missed_time: Time::ZERO,
            reset_count: 0,
        }
    }

    /// Clears the counters if the statistics of `device` have been reset since the last call.
    #[inline]
    pub(crate) fn sync_with_resets(&mut self, device: &Device) {
        if self.reset_count != device.reset_count() {
            *self = Self {
                reset_count: device.reset_count(),
                ..Self::new(self.timing)
            };
        }
    }

    #[inline]
    pub(crate) fn record_lateness(&mut self, lateness: Time) {
        self.histogram.saturating_record(lateness.ticks());
        self.max_lateness = self.max_lateness.max(lateness);
    }

    /// Counts the deadline of a request with the modelled `latency`, and whether it was missed.
    #[inline]
    pub(crate) fn record_deadline(&mut self, lateness: Time, latency: Time) {
        self.deadline_count += 1;
        if lateness > self.tolerance.max(latency / 10) {
            self.missed_count += 1;
            self.missed_time += lateness;
        }
    }

    /// Returns whether more than one in `WARN_ONE_IN` deadlines was missed, and the misses are
    /// numerous or long enough to report.
    fn needs_warning(&self) -> bool {
        self.missed_count * WARN_ONE_IN > self.deadline_count
            && (self.missed_count >= MIN_WARNING_COUNT || self.missed_time >= MIN_WARNING_TIME)
    }

    /// Adds the `emulator` section, and a warning if too many deadlines were missed. During a
    /// fast-forward it marks the statistics as unmeasured instead of warning.
    pub(crate) fn add_statistics(&self, statistics: &mut Statistics, is_fast_forwarding: bool) {
        let max_ns = self.max_lateness.as_ns_f64();
        let get_quantile_ns = |quantile| {
            let ticks = self.histogram.value_at_quantile(quantile);
            Time::from_ticks(ticks).as_ns_f64().min(max_ns)
        };
        statistics.document_mut().emulator = Some(EmulatorSection {
            timing: Some(self.timing != TimingMode::Off),
            clock: Some(match self.timing {
                TimingMode::Model => ClockSource::Model,
                _ => ClockSource::Host,
            }),
            dilation: self.timing.dilation().get().into(),
            late_ns: document::Lateness {
                p50: get_quantile_ns(0.5),
                p99: get_quantile_ns(0.99),
                max: Some(max_ns),
            },
            deadlines: Some(self.deadline_count),
            missed_deadlines: Some(self.missed_count),
        });
        if is_fast_forwarding {
            statistics.mark_unmeasured();
        } else if self.needs_warning() {
            statistics.add_warning(format!(
                "the host missed {:.0}% of the model's deadlines, so the guest saw a slower module \
                 than these statistics describe; raise --dilation, or leave a core free for pcmdimm",
                100.0 * self.missed_count as f64 / self.deadline_count as f64
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs_warning_after(missed_count: u64, lateness: Time, met_count: u64) -> bool {
        let mut tracker = LatenessTracker::new(TimingMode::UNDILATED);
        (0..missed_count).for_each(|_| tracker.record_deadline(lateness, Time::ZERO));
        (0..met_count).for_each(|_| tracker.record_deadline(Time::ZERO, Time::ZERO));
        tracker.needs_warning()
    }

    #[test]
    fn max_lateness_is_not_rounded() {
        let mut lateness = LatenessTracker::new(TimingMode::UNDILATED);
        lateness.record_lateness(Time::from_ns(123_457));
        let mut statistics = Statistics::new(().into(), Default::default());
        lateness.add_statistics(&mut statistics, false);
        assert_eq!(
            statistics.document().emulator.unwrap().late_ns.max,
            Some(123_457.0)
        );
    }

    #[test]
    fn warning_needs_over_10_percent_missed_and_a_minimum_count_or_time() {
        assert!(!needs_warning_after(3, Time::from_us(20), 0));
        assert!(needs_warning_after(3, Time::from_us(200), 0));
        assert!(needs_warning_after(100, Time::from_us(3), 899));
        assert!(!needs_warning_after(100, Time::from_us(3), 900));
    }
}
