//! The guest's time while all vCPUs are halted and the disk is idle.
//!
//! It advances at the host's rate and stops at each timer, so that a sleep is exact and a shell at
//! its prompt keeps the time of day.

use std::time::Duration;

use pcmdimm_units::Time;

use super::clock::GuestClock;

const SECOND: Time = Time::from_ns(1_000_000_000);
/// The engine gets a report at least this often, so that the module's time advances too.
const MAX_PERIOD: Time = Time::from_us(100_000);
/// A guest that has fallen behind the host, by running, runs faster by 1 / this while idle.
const CATCH_UP_DIVISOR: u64 = 16;

#[derive(Default)]
pub(super) struct IdleTime {
    period: Option<IdlePeriod>,
    /// The host's time less the guest's, when the guest is not behind the host.
    baseline_lag: i128,
}

/// The execution of one `PluginCommand::Idle`.
struct IdlePeriod {
    host_start: Time,
    guest_start: Time,
    is_catching_up: bool,
}

impl IdleTime {
    /// Advances the idle guest's `clock` by the elapsed host time, slightly faster if it lags
    /// behind the host. An idle period starts at the first call, and ends at the next timer or
    /// after `MAX_PERIOD`. Returns the host time that remains of it, or `None` if it has ended.
    pub(super) fn advance_clock(&mut self, clock: &GuestClock) -> Option<Duration> {
        let host_time = clock.read_host_time();
        let period = self.period.get_or_insert_with(|| {
            let lag = i128::from(host_time.ticks()) - i128::from(clock.now().ticks());
            self.baseline_lag = self
                .baseline_lag
                .clamp(lag - i128::from(SECOND.ticks()), lag);
            IdlePeriod {
                host_start: host_time,
                guest_start: clock.now(),
                is_catching_up: lag > self.baseline_lag,
            }
        });
        let end = clock.get_next_timer().min(period.guest_start + MAX_PERIOD);
        let rate = CATCH_UP_DIVISOR + u64::from(period.is_catching_up);
        let elapsed = (host_time - period.host_start) * rate / CATCH_UP_DIVISOR;
        clock.advance_to(end.min(period.guest_start + elapsed));
        let remaining = Some(end - clock.now()).filter(|&time| time > Time::ZERO)?;
        Some(Duration::from_nanos(
            (remaining * CATCH_UP_DIVISOR / rate).as_ns() + 1,
        ))
    }

    pub(super) fn end_period(&mut self) {
        self.period = None;
    }
}
