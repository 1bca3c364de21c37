//! The guest's clock, which reads the model's time while logging. docs/time.md describes it.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use pcmdimm_cpu::stream::TSC_KHZ;
use pcmdimm_units::Time;

use crate::host::SleepingThreads;
use crate::qemu::{ClockFunctions, MainLoop};

/// The main loop takes up to this many iterations to pass a request to a worker thread.
const DISPATCH_ITERATION_COUNT: u64 = 5;
/// The period of a kernel that ticks 100 times a second.
const MAX_TICK_NS: u64 = 10_000_000;

static CLOCK: OnceLock<GuestClock> = OnceLock::new();

pub(super) struct GuestClock {
    qemu: ClockFunctions,
    main_loop: &'static MainLoop,
    /// The modelled time that QEMU reads.
    now: AtomicU64,
    /// False before the start marker and after the end marker.
    follows_model: AtomicBool,
    /// These are added to the host's time and to the model's, so that the clock does not jump when
    /// it changes from one to the other. They are modulo 2^64.
    host_offset_ns: AtomicU64,
    model_offset_ns: AtomicU64,
}

impl GuestClock {
    /// Takes over QEMU's clock, at the creation of the first vCPU.
    pub(super) fn install() -> Result<&'static Self, String> {
        let read_ns = || read_clock().as_ns() as i64;
        let read_tsc = || {
            let ticks_per_ms = 1_000_000 * u128::from(Time::TICKS_PER_NS);
            (u128::from(read_clock().ticks()) * u128::from(TSC_KHZ) / ticks_per_ms) as i64
        };
        let qemu = ClockFunctions::override_clock(read_ns, read_tsc).map_err(|reason| {
            format!(
                "this QEMU's clock cannot be taken, since {reason}; use a QEMU that is built with \
                 --enable-modules, or give pcmdimm --timing off or --clock host"
            )
        })?;
        let main_loop =
            MainLoop::attach(&qemu).map_err(|error| format!("cannot create a pipe: {error}"))?;
        Ok(CLOCK.get_or_init(|| Self {
            qemu,
            main_loop,
            now: AtomicU64::new(0),
            follows_model: AtomicBool::new(false),
            host_offset_ns: AtomicU64::new(0),
            model_offset_ns: AtomicU64::new(0),
        }))
    }

    /// From now on the guest's time is the model's, which is at `time`.
    pub(super) fn follow_model(&self, time: Time) {
        // Starting at a timer tick of the kernel puts the later ticks at the same times in every
        // run.
        let next_tick_ns = self
            .qemu
            .next_timer_ns()
            .filter(|&wait| wait <= MAX_TICK_NS)
            .unwrap_or(0);
        let offset = (read_clock().as_ns() + next_tick_ns).wrapping_sub(time.as_ns());
        self.model_offset_ns.store(offset, Relaxed);
        self.now.store(time.ticks(), Relaxed);
        self.follows_model.store(true, Release);
    }

    /// From the model's `time` on, the guest's time advances with the host's.
    pub(super) fn follow_host(&self, time: Time) {
        let now_ns = time
            .max(self.now())
            .ticks()
            .div_ceil(Time::TICKS_PER_NS)
            .wrapping_add(self.model_offset_ns.load(Relaxed));
        self.host_offset_ns
            .store(now_ns.wrapping_sub(self.qemu.running_ns()), Relaxed);
        self.follows_model.store(false, Release);
    }

    #[inline]
    pub(super) fn now(&self) -> Time {
        Time::from_ticks(self.now.load(Relaxed))
    }

    /// Moves the guest's time forward to `time`, if it is behind that.
    #[inline]
    pub(super) fn advance_to(&self, time: Time) {
        self.now.store(time.max(self.now()).ticks(), Relaxed);
    }

    /// The host's time, which stands still while the machine is stopped.
    pub(super) fn read_host_time(&self) -> Time {
        Time::from_ns(self.qemu.running_ns())
    }

    /// When the next timer expires, or `Time::MAX`.
    #[inline]
    pub(super) fn get_next_timer(&self) -> Time {
        let wait_ns = self.qemu.next_timer_ns().unwrap_or(u64::MAX);
        Time::from_ns(self.now().as_ns().saturating_add(wait_ns))
    }

    /// Makes QEMU run the expired timers, and raise the interrupts that were signalled to it.
    /// Returns false if `timeout` expires first.
    pub(super) fn raise_interrupts(&self, timeout: Duration) -> bool {
        self.main_loop.wait_for_iterations(1, timeout)
    }

    /// Waits until the host has done all that the guest's devices have requested, and returns false
    /// if `timeout` expires first. `server_thread_id` is outside QEMU, and serves those devices
    /// too.
    pub(super) fn wait_for_host(&self, server_thread_id: u64, timeout: Duration) -> bool {
        let start = Instant::now();
        loop {
            let snapshot = SleepingThreads::take_snapshot(server_thread_id);
            let has_dispatched = self
                .main_loop
                .wait_for_iterations(DISPATCH_ITERATION_COUNT, timeout);
            if has_dispatched
                && snapshot.is_some()
                && snapshot == SleepingThreads::take_snapshot(server_thread_id)
            {
                return true;
            } else if start.elapsed() > timeout {
                return false;
            }
            std::thread::sleep(start.elapsed() / 8);
        }
    }
}

/// The time that QEMU's virtual clock shows.
fn read_clock() -> Time {
    let Some(clock) = CLOCK.get() else {
        return Time::ZERO;
    };
    let (time, offset_ns) = if clock.follows_model.load(Acquire) {
        (clock.now(), &clock.model_offset_ns)
    } else {
        (clock.read_host_time(), &clock.host_offset_ns)
    };
    let offset_ticks = offset_ns.load(Relaxed).wrapping_mul(Time::TICKS_PER_NS);
    Time::from_ticks(time.ticks().wrapping_add(offset_ticks))
}
