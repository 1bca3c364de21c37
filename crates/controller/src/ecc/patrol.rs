//! The schedule of the patrol scrub, which cycles through the media one page at a time.

use std::ops::Range;

use pcmdimm_units::Time;

/// A *visit* is the patrol's read of one page. Visits are numbered from power-on and evenly spaced.
#[derive(Clone, Debug)]
pub(crate) struct PatrolSchedule {
    /// The duration of one pass over all pages, or zero if the patrol scrub is disabled.
    interval: Time,
    page_count: u64,
    /// The page of visit 0.
    first_page: u64,
    next_visit: u128,
    next_due_time: Time,
}

impl PatrolSchedule {
    /// Schedules one pass over `page_count` pages in each `interval`, from `first_page`. A zero
    /// `interval` disables the patrol scrub.
    pub(crate) fn new(interval: Time, page_count: u64, first_page: u64) -> Self {
        let next_due_time = if interval == Time::ZERO {
            Time::MAX
        } else {
            Time::from_ticks(interval.ticks().div_ceil(page_count))
        };
        Self {
            interval,
            page_count,
            first_page: first_page % page_count,
            next_visit: 0,
            next_due_time,
        }
    }

    #[inline]
    pub(crate) fn is_enabled(&self) -> bool {
        self.interval != Time::ZERO
    }

    /// Returns whether the patrol scrub is enabled, and its next page read is due at `now`.
    #[inline]
    pub(crate) fn is_due(&self, now: Time) -> bool {
        now >= self.next_due_time && self.is_enabled()
    }

    /// Returns the sequence numbers of the page reads that have become due between the last call
    /// and `now`, and advances the schedule past them. The patrol scrub must be enabled.
    pub(crate) fn take_due_visits(&mut self, now: Time) -> Range<u128> {
        let due_count = u128::from(now.ticks()) * u128::from(self.page_count)
            / u128::from(self.interval.ticks());
        let visits = self.next_visit..due_count.max(self.next_visit);
        self.next_visit = visits.end;
        self.next_due_time = self.time_of_visit(visits.end);
        visits
    }

    pub(crate) fn page_count(&self) -> u64 {
        self.page_count
    }

    /// Returns the page that the read with the sequence number `visit` scrubs.
    pub(crate) fn page_of_visit(&self, visit: u128) -> u64 {
        ((visit + u128::from(self.first_page)) % u128::from(self.page_count)) as u64
    }

    /// Returns the time at which the page read with the sequence number `visit` is due.
    pub(crate) fn time_of_visit(&self, visit: u128) -> Time {
        let ticks = (visit + 1)
            .saturating_mul(self.interval.ticks().into())
            .div_ceil(self.page_count.into());
        Time::from_ticks(ticks.try_into().unwrap_or(u64::MAX))
    }

    /// Returns the page at which to resume after a restart.
    pub(crate) fn next_page(&self) -> u64 {
        self.page_of_visit(self.next_visit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_page_is_due_once_per_interval() {
        let mut patrol = PatrolSchedule::new(Time::from_us(100), 10, 7);
        assert!(!patrol.is_due(Time::from_us(9)) && patrol.is_due(Time::from_us(11)));
        let visits = patrol.take_due_visits(Time::from_us(45));
        let pages: Vec<_> = visits.map(|visit| patrol.page_of_visit(visit)).collect();
        assert_eq!(pages, [7, 8, 9, 0]);
        assert_eq!(patrol.take_due_visits(Time::from_us(145)), 4..14);
    }

    #[test]
    fn zero_interval_disables_the_patrol() {
        assert!(!PatrolSchedule::new(Time::ZERO, 10, 0).is_due(Time::MAX));
    }
}
