//! Runs the patrol scrub on its schedule, whether or not the host uses far memory.
//!
//! A *visit* is the read of one page. A timed visit goes through the media's banks and can delay
//! requests. An untimed visit scrubs the same lines, but is only counted.

use std::ops::Range;

use pcmdimm_media::Storage;
use pcmdimm_units::Time;

use super::MemorySystem;

/// The number of visits before an advance's target time that are timed. Earlier visits fall in an
/// interval without requests, so they delay none.
const TIMED_VISIT_COUNT: u128 = 8;

/// Performs the patrol scrub's page reads that are due before the next event, if that event is due
/// by `limit` and requests are in flight.
///
/// Visits are not events, or the module would never be idle. An idle module catches up in
/// [`run_due_visits`].
#[inline(never)]
pub(super) fn run_visits_before_next_event(
    system: &mut MemorySystem,
    storage: &mut dyn Storage,
    limit: Time,
) {
    let Some(event_time) = system
        .timing
        .next_event_time()
        .filter(|&time| time <= limit)
    else {
        return;
    };
    let deadline = event_time - Time::from_ticks(1);
    let schedule = &mut system.data_path.far.patrol;
    if schedule.is_due(deadline) && system.timing.transactions.has_open_transactions() {
        let visits = schedule.take_due_visits(deadline);
        // The first visit can add events, so only it is certain to precede the next event.
        run_timed_visit(system, storage, visits.start);
        run_untimed_visits(system, storage, visits.start + 1..visits.end);
    }
}

/// Performs the patrol scrub's page reads that are due by `limit`, each after the events that
/// precede it, which advances the time. Only the last `TIMED_VISIT_COUNT` go through the banks.
#[cold]
pub(super) fn run_due_visits(system: &mut MemorySystem, storage: &mut dyn Storage, limit: Time) {
    if system.timing.transactions.has_open_transactions() {
        system.run_until(storage, limit);
    }
    let visits = system.data_path.far.patrol.take_due_visits(limit);
    let first_timed = visits
        .end
        .saturating_sub(TIMED_VISIT_COUNT)
        .max(visits.start);
    run_untimed_visits(system, storage, visits.start..first_timed);
    for visit in first_timed..visits.end {
        let visit_time = system.data_path.far.patrol.time_of_visit(visit);
        while system.process_next_event(storage, visit_time) {}
        run_timed_visit(system, storage, visit);
    }
}

/// Advances to the time of the patrol scrub's page read number `visit`, and performs it. If
/// background accesses are still queued, it bypasses the banks, so that a patrol that is faster
/// than the media does not fill the queues.
fn run_timed_visit(system: &mut MemorySystem, storage: &mut dyn Storage, visit: u128) {
    let visit_time = system.data_path.far.patrol.time_of_visit(visit);
    system.timing.now = system.timing.now.max(visit_time);
    if system.timing.has_unowned_accesses() {
        run_untimed_visits(system, storage, visit..visit + 1);
    } else {
        system.run_in_background(storage, |path, cx| path.far.patrol_timed(cx, visit));
    }
}

/// Performs the patrol scrub's page reads with the sequence numbers `visits`, in no bank time.
fn run_untimed_visits(system: &mut MemorySystem, storage: &mut dyn Storage, visits: Range<u128>) {
    system.run_in_background(storage, |path, cx| path.far.patrol_untimed(cx, visits));
}
