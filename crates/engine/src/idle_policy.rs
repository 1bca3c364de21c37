//! Decides whether an idle engine spins, yields or sleeps.
//!
//! A host timer fires 50 us to 1 ms late, and waking a core takes about 100 us. So the engine spins
//! after each request and shortly before a deadline. That needs a free core: under CPU contention,
//! a spinning engine keeps the guest from running and is then preempted for a whole time slice,
//! whereas a sleeping one is scheduled as soon as it wakes.
//!
//! All times in this module are host nanoseconds.

use std::time::Duration;

use crate::run_queue::RunQueueDelay;

/// How long the engine spins after work, and before a deadline.
struct SpinTimeouts {
    after_work_ns: u64,
    before_deadline_ns: u64,
}

const UNCONTENDED_TIMEOUTS: SpinTimeouts = SpinTimeouts {
    after_work_ns: 200_000,
    before_deadline_ns: 1_500_000,
};
const CONTENDED_TIMEOUTS: SpinTimeouts = SpinTimeouts {
    after_work_ns: 10_000,
    before_deadline_ns: 20_000,
};

/// A spinning engine yields this often, in case another thread shares its core.
const YIELD_INTERVAL_NS: u64 = 25_000;
/// A spin iteration that lasts this long was preempted.
const PREEMPTION_THRESHOLD_NS: u64 = 500_000;
/// After a preemption the host counts as contended for a backoff period, which doubles with each
/// further preemption.
const MIN_BACKOFF_NS: u64 = 1_000_000;
const MAX_BACKOFF_NS: u64 = 256_000_000;
/// The backoff period returns to its minimum after this long without a preemption.
const BACKOFF_RESET_NS: u64 = 50_000_000;
/// The minimum sleep before background events are processed.
const BACKGROUND_INTERVAL_NS: u64 = 20_000_000;

/// The device's next event, with the host time until it is due.
#[derive(Clone, Copy)]
pub(crate) enum NextEvent {
    None,
    /// An event that no interface waits for.
    Background(Duration),
    /// An event that a pending request may depend on.
    Deadline(Duration),
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum IdleAction {
    Spin,
    Yield,
    /// Sleep until a wake descriptor is readable, or this timeout expires.
    Sleep(Option<Duration>),
}

#[derive(Default)]
pub(crate) struct IdlePolicy {
    /// Present during consecutive idle iterations.
    spin: Option<SpinState>,
    /// Whether the spin after the latest work has reached its timeout.
    has_spin_expired: bool,
    backoff_ns: u64,
    contended_until_ns: u64,
    /// If this is `None`, every preemption counts as contention.
    run_queue_delay: Option<RunQueueDelay>,
}

#[derive(Clone, Copy)]
struct SpinState {
    start_ns: u64,
    last_iteration_ns: u64,
    last_yield_ns: u64,
}

impl IdlePolicy {
    pub(crate) fn for_current_thread() -> Self {
        Self {
            run_queue_delay: Some(RunQueueDelay::for_current_thread()),
            ..Self::default()
        }
    }

    /// Records that the engine did work at `now_ns`, which restarts the spin timeout.
    #[inline]
    pub(crate) fn record_work(&mut self, now_ns: u64) {
        if let Some(spin) = self.spin.take() {
            self.detect_preemption(spin, now_ns);
        }
        self.has_spin_expired = false;
    }

    /// Whether another thread has recently competed for the engine's core.
    pub(crate) fn is_contended(&self, now_ns: u64) -> bool {
        now_ns < self.contended_until_ns
    }

    /// Ends the current spin, so that the time of other activity is not taken for a preemption.
    pub(crate) fn interrupt_spin(&mut self) {
        self.spin = None;
    }

    /// Selects the action for a loop iteration that found no work.
    pub(crate) fn select_action(&mut self, now_ns: u64, next_event: NextEvent) -> IdleAction {
        let mut spin = self.spin.take().unwrap_or(SpinState {
            start_ns: now_ns,
            last_iteration_ns: now_ns,
            last_yield_ns: now_ns,
        });
        self.detect_preemption(spin, now_ns);
        let timeouts = if self.is_contended(now_ns) {
            CONTENDED_TIMEOUTS
        } else {
            UNCONTENDED_TIMEOUTS
        };
        self.has_spin_expired |= now_ns - spin.start_ns >= timeouts.after_work_ns;
        if self.has_spin_expired {
            let margin = Duration::from_nanos(timeouts.before_deadline_ns);
            match next_event {
                NextEvent::None => return IdleAction::Sleep(None),
                NextEvent::Background(delay) => {
                    return IdleAction::Sleep(Some(
                        delay.max(Duration::from_nanos(BACKGROUND_INTERVAL_NS)),
                    ));
                }
                NextEvent::Deadline(delay) if delay > margin => {
                    return IdleAction::Sleep(Some(delay - margin));
                }
                NextEvent::Deadline(_) => {}
            }
        }
        // An overdue deadline depends on another thread, which may need this core.
        let is_imminent = matches!(next_event, NextEvent::Deadline(delay)
            if !delay.is_zero() && delay < Duration::from_nanos(YIELD_INTERVAL_NS));
        let should_yield = !is_imminent && now_ns - spin.last_yield_ns >= YIELD_INTERVAL_NS;
        if should_yield {
            spin.last_yield_ns = now_ns;
        }
        self.spin = Some(SpinState {
            last_iteration_ns: now_ns,
            ..spin
        });
        if should_yield {
            IdleAction::Yield
        } else {
            IdleAction::Spin
        }
    }

    /// Starts a backoff period if another thread has preempted the latest iteration of `spin`.
    /// During that period the host counts as contended, and the engine spins less. Its length
    /// doubles if preemptions recur.
    fn detect_preemption(&mut self, spin: SpinState, now_ns: u64) {
        if now_ns - spin.last_iteration_ns >= PREEMPTION_THRESHOLD_NS
            && self.was_preempted_by_thread()
        {
            let is_repeated = spin.last_iteration_ns < self.contended_until_ns + BACKOFF_RESET_NS;
            let backoff_ns = if is_repeated { self.backoff_ns * 2 } else { 0 };
            self.backoff_ns = backoff_ns.clamp(MIN_BACKOFF_NS, MAX_BACKOFF_NS);
            self.contended_until_ns = now_ns + self.backoff_ns;
        }
    }

    /// Returns whether this thread has waited in the run queue for `PREEMPTION_THRESHOLD_NS` since
    /// the previous call, or true if that is unknown. Otherwise a hypervisor stole the time, and
    /// sleeping would not help, since a busy hypervisor wakes a core even more slowly.
    #[cold]
    fn was_preempted_by_thread(&mut self) -> bool {
        let delay_ns = self
            .run_queue_delay
            .as_mut()
            .and_then(RunQueueDelay::take_delay_ns);
        delay_ns.is_none_or(|delay_ns| delay_ns >= PREEMPTION_THRESHOLD_NS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START_NS: u64 = 1_000_000_000;

    /// Idles from `start_ns` in steps of 1 us, and returns the time until the first sleep.
    fn measure_spin_ns(policy: &mut IdlePolicy, start_ns: u64) -> u64 {
        policy.record_work(start_ns);
        let is_asleep = |&ns: &u64| {
            matches!(
                policy.select_action(start_ns + ns, NextEvent::None),
                IdleAction::Sleep(_)
            )
        };
        (0..).step_by(1000).find(is_asleep).unwrap()
    }

    /// Spins at `start_ns`, is preempted for 3 ms, and returns the time after that.
    fn simulate_preemption(policy: &mut IdlePolicy, start_ns: u64) -> u64 {
        policy.record_work(start_ns);
        policy.select_action(start_ns, NextEvent::None);
        policy.record_work(start_ns + 3_000_000);
        start_ns + 3_000_000
    }

    #[test]
    fn spins_after_work_then_sleeps() {
        let mut policy = IdlePolicy::default();
        assert_eq!(
            measure_spin_ns(&mut policy, START_NS),
            UNCONTENDED_TIMEOUTS.after_work_ns
        );
        let background_event = NextEvent::Background(Duration::from_micros(1));
        let interval = Duration::from_nanos(BACKGROUND_INTERVAL_NS);
        assert_eq!(
            policy.select_action(2 * START_NS, background_event),
            IdleAction::Sleep(Some(interval))
        );
    }

    #[test]
    fn sleeps_before_a_distant_deadline_and_spins_before_a_near_one() {
        let mut policy = IdlePolicy::default();
        measure_spin_ns(&mut policy, START_NS);
        let action =
            policy.select_action(2 * START_NS, NextEvent::Deadline(Duration::from_millis(10)));
        assert_eq!(action, IdleAction::Sleep(Some(Duration::from_micros(8500))));
        assert_eq!(
            policy.select_action(3 * START_NS, NextEvent::Deadline(Duration::from_millis(1))),
            IdleAction::Spin
        );
    }

    #[test]
    fn backoff_grows_with_repeated_preemption() {
        let mut policy = IdlePolicy::default();
        let mut now_ns = simulate_preemption(&mut policy, START_NS);
        assert_eq!(
            measure_spin_ns(&mut policy, now_ns),
            CONTENDED_TIMEOUTS.after_work_ns
        );
        assert_eq!(
            measure_spin_ns(&mut policy, now_ns + MIN_BACKOFF_NS),
            UNCONTENDED_TIMEOUTS.after_work_ns
        );
        for _ in 0..10 {
            now_ns = simulate_preemption(&mut policy, now_ns + 2 * MIN_BACKOFF_NS);
        }
        assert_eq!(
            measure_spin_ns(&mut policy, now_ns + MAX_BACKOFF_NS / 2),
            CONTENDED_TIMEOUTS.after_work_ns
        );
        assert_eq!(
            measure_spin_ns(&mut policy, now_ns + MAX_BACKOFF_NS),
            UNCONTENDED_TIMEOUTS.after_work_ns
        );
    }
}
