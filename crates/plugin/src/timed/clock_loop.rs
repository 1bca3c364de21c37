//! Answers the clock reads of a loop that only polls the clock, without waiting for the engine.
//!
//! If the same events have led from one read to the next several times, and have taken the same
//! time in each, then the core is in a steady state, and they will take that time again.

use std::hash::BuildHasher;

use pcmdimm_cpu::stream::{EventHeader, FAR_BIT, Opcode};
use pcmdimm_units::Time;
use rustc_hash::FxBuildHasher;

/// How many consecutive iterations must have had the same duration.
const STABLE_ITERATION_COUNT: u32 = 8;
/// The limit on clock reads in one iteration.
const MAX_INTERVAL_COUNT: usize = 4;
/// A longer interval costs the host more than the wait for the engine.
const MAX_WORD_COUNT: usize = 512;

/// The events between two clock reads.
struct Interval {
    /// The hash of the previous interval's events, and that of this one.
    hashes: [u64; 2],
    /// Its shortest duration, and how many consecutive times it has taken that to within one tick.
    duration: Time,
    stable_count: u32,
}

pub(super) struct ClockLoopPredictor {
    /// The position and the time of the latest read.
    pub position: u64,
    time: Time,
    /// The hashes of the interval before that read.
    hashes: [u64; 2],
    intervals: Vec<Interval>,
    next_timer: Time,
}

impl ClockLoopPredictor {
    pub(super) const fn new() -> Self {
        Self {
            position: 0,
            time: Time::ZERO,
            hashes: [0; 2],
            intervals: Vec::new(),
            next_timer: Time::ZERO,
        }
    }

    /// Predicts the time of the clock read that follows `events`, the words logged since the
    /// previous read. Returns `None` if the engine must compute it: the same events have not yet
    /// taken a stable time, or a timer is due. `events` is `None` if they are not all in one batch,
    /// or if another vCPU runs.
    pub(super) fn predict_time(&mut self, events: Option<&[u64]>) -> Option<Time> {
        let events = events.filter(|events| events.len() <= MAX_WORD_COUNT);
        self.hashes = [
            self.hashes[1],
            events.map_or(0, |events| FxBuildHasher.hash_one(events)),
        ];
        let Some(interval) = self
            .intervals
            .iter()
            .find(|interval| interval.hashes == self.hashes)
        else {
            self.add_interval(events.is_some_and(is_core_local));
            return None;
        };
        let time = self.time + interval.duration;
        (interval.stable_count >= STABLE_ITERATION_COUNT && time < self.next_timer).then(|| {
            self.time = time;
            time
        })
    }

    /// Records the `time` that the engine has returned for a clock read that was not predicted. No
    /// time at or after `next_timer`, the next timer deadline, will be predicted.
    pub(super) fn record_time(&mut self, time: Time, next_timer: Time) {
        let duration = time - std::mem::replace(&mut self.time, time);
        self.next_timer = next_timer;
        let Some(interval) = self
            .intervals
            .iter_mut()
            .find(|interval| interval.hashes == self.hashes)
        else {
            return;
        };
        let is_stable =
            interval.stable_count > 0 && duration.ticks().abs_diff(interval.duration.ticks()) <= 1;
        if is_stable {
            interval.duration = duration.min(interval.duration);
            interval.stable_count += 1;
        } else {
            interval.duration = duration;
            interval.stable_count = 1;
        }
    }

    /// Handles a sequence of events between two clock reads that has not been seen before. It may
    /// have changed the core's state, so all stored intervals lose their stability, and a full
    /// table drops its oldest. The new one is stored only if `is_predictable`.
    fn add_interval(&mut self, is_predictable: bool) {
        for interval in &mut self.intervals {
            interval.stable_count = 0;
        }
        if self.intervals.len() == MAX_INTERVAL_COUNT {
            self.intervals.remove(0);
        }
        if is_predictable {
            self.intervals.push(Interval {
                hashes: self.hashes,
                duration: Time::ZERO,
                stable_count: 0,
            });
        }
    }
}

/// Whether the time of `events` cannot depend on the module or on a device.
fn is_core_local(mut events: &[u64]) -> bool {
    while let Some(&word) = events.first() {
        let header = EventHeader(word);
        let Some(opcode) = header.opcode() else {
            return false;
        };
        let is_local = match opcode {
            Opcode::Load | Opcode::Store | Opcode::ExclusiveLoad => header.address() < FAR_BIT,
            Opcode::Delay => header == EventHeader::new(Opcode::Delay),
            Opcode::Block | Opcode::Serialize | Opcode::Site => true,
            Opcode::Call | Opcode::Return | Opcode::TailCall => true,
            _ => false,
        };
        if !is_local {
            return false;
        }
        events = events.get(1 + opcode.operand_count()..).unwrap_or_default();
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD_TICKS: u64 = 400;

    fn encode_load(address: u64) -> [u64; 2] {
        [EventHeader::new(Opcode::Load).with_address(address).0, 0]
    }

    /// How many of 100 reads need the engine, if iteration `index` loads `get_address(index)` and
    /// takes `get_period(index)`. Each prediction must be exact.
    fn count_waits(
        get_address: fn(u64) -> u64,
        get_period: fn(u64) -> u64,
        next_timer: Time,
    ) -> u32 {
        let (mut clock_loop, mut time, mut wait_count) = (ClockLoopPredictor::new(), 0, 0);
        for index in 0..100 {
            time += get_period(index);
            match clock_loop.predict_time(Some(&encode_load(get_address(index)))) {
                Some(predicted) => assert_eq!(predicted.ticks(), time),
                None => {
                    clock_loop.record_time(Time::from_ticks(time), next_timer);
                    wait_count += 1;
                }
            }
        }
        wait_count
    }

    #[test]
    fn steady_loop_is_predicted_until_the_next_timer() {
        // The first read has no previous interval.
        let warm_up_count = 1 + STABLE_ITERATION_COUNT;
        assert_eq!(
            count_waits(|_| 64, |_| PERIOD_TICKS, Time::MAX),
            warm_up_count
        );
        assert_eq!(
            count_waits(
                |_| 64,
                |_| PERIOD_TICKS,
                Time::from_ticks(91 * PERIOD_TICKS)
            ),
            warm_up_count + 10
        );
    }

    #[test]
    fn loop_with_two_reads_is_predicted() {
        let wait_count = count_waits(
            |index| index % 2 * 64,
            |index| 90 + index % 2 * 20,
            Time::MAX,
        );
        assert_eq!(wait_count, 2 + 2 * STABLE_ITERATION_COUNT);
    }

    #[test]
    fn loop_over_changing_addresses_is_not_predicted() {
        assert_eq!(
            count_waits(|index| 64 * index, |_| PERIOD_TICKS, Time::MAX),
            100
        );
    }

    #[test]
    fn loop_over_far_memory_is_not_predicted() {
        assert_eq!(count_waits(|_| FAR_BIT, |_| PERIOD_TICKS, Time::MAX), 100);
    }

    #[test]
    fn loop_of_varying_duration_is_not_predicted() {
        assert_eq!(
            count_waits(|_| 64, |index| PERIOD_TICKS + index % 4 * 5, Time::MAX),
            100
        );
    }
}
