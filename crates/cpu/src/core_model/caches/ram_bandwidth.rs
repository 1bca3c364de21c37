//! The bandwidth of RAM, which all cores share.
//!
//! Cores reach RAM slightly out of order, so its time is reserved in fixed periods and not in a
//! queue.

use pcmdimm_units::{LINE_SIZE, Time};

use crate::Parameters;
use crate::core_model::time::CoreTime;

const PERIOD_TICKS: u64 = 2048;
const PERIOD_COUNT: u64 = 1024;

#[derive(Clone, Copy, Default)]
struct Period {
    /// Its start divided by [`PERIOD_TICKS`].
    number: u64,
    reserved: CoreTime,
}

pub(super) struct RamBandwidth {
    /// A ring, indexed by the period's number.
    periods: Box<[Period]>,
    /// For how long one line occupies RAM. It is 0 if RAM is untimed or has no limit.
    line_transfer_time: CoreTime,
}

impl RamBandwidth {
    pub(super) fn new(cpu: &Parameters) -> Self {
        let bytes_per_second = if cpu.ram_latency == 0 {
            0
        } else {
            cpu.ram_bandwidth
        };
        let units_per_line =
            (LINE_SIZE * CoreTime::UNITS_PER_NS * 1_000_000_000).checked_div(bytes_per_second);
        Self {
            periods: vec![Period::default(); PERIOD_COUNT as usize].into(),
            line_transfer_time: CoreTime::from_units(units_per_line.unwrap_or(0)),
        }
    }

    /// Reserves the transfer of one line in the first periods from `time` on that have free time.
    /// Returns the queueing delay, which is 0 if the transfer fits in the period of `time`.
    pub(super) fn reserve_line(&mut self, time: Time) -> CoreTime {
        let first_number = time.ticks() / PERIOD_TICKS;
        let mut remaining = self.line_transfer_time;
        for number in first_number..first_number + PERIOD_COUNT {
            let period = &mut self.periods[(number % PERIOD_COUNT) as usize];
            if std::mem::replace(&mut period.number, number) != number {
                period.reserved = CoreTime::ZERO;
            }
            let share = remaining.min(CoreTime::from_ticks(PERIOD_TICKS) - period.reserved);
            period.reserved += share;
            remaining -= share;
            if remaining == CoreTime::ZERO && number == first_number {
                return CoreTime::ZERO;
            } else if remaining == CoreTime::ZERO {
                return CoreTime::from_ticks(number * PERIOD_TICKS - time.ticks())
                    + period.reserved;
            }
        }
        CoreTime::from_ticks(PERIOD_COUNT * PERIOD_TICKS)
    }
}
