//! Starting and stopping the engine.

use std::io;
use std::num::NonZeroU64;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use pcmdimm_device::{Device, Error, Statistics};

use crate::lateness::LatenessTracker;
use crate::port::SharedDevice;
use crate::worker::{Worker, WorkerSignals};
use crate::{EngineHandle, EngineStopped, TimingMode};

/// The thread that runs a device. Dropping it cuts the power.
pub struct Engine {
    handle: EngineHandle,
    thread: Option<JoinHandle<StoppedEngine>>,
}

impl Engine {
    /// Moves `device` to a new thread, whose clock starts at zero.
    pub fn start(mut device: Device, timing: TimingMode) -> io::Result<Self> {
        if timing == TimingMode::Off {
            device.disable_lifetime_estimate();
        }
        let shared = SharedDevice::new(device, timing);
        let signals = Arc::new(WorkerSignals::new()?);
        let (sender, receiver) = mpsc::channel();
        let handle = EngineHandle {
            signals: Arc::clone(&signals),
            commands: sender,
            timing,
        };
        let thread = thread::Builder::new()
            .name("engine".into())
            .spawn(move || {
                let _exit_notifier = ExitNotifier(Arc::clone(&signals));
                // The default slack delays timers by up to 50 us. A failure only leaves that delay.
                let _ = rustix::thread::set_current_timer_slack(Some(NonZeroU64::MIN));
                run_worker(Worker::new(shared, signals, receiver))
            })?;
        Ok(Self {
            handle,
            thread: Some(thread),
        })
    }

    /// Returns a handle through which other threads access the device.
    pub fn handle(&self) -> EngineHandle {
        self.handle.clone()
    }

    /// Stops the thread, drops the attached interfaces, and returns the device, still powered.
    ///
    /// Fails only if the engine's thread has panicked.
    pub fn stop(mut self) -> Result<StoppedEngine, EngineStopped> {
        self.stop_thread().ok_or(EngineStopped)
    }

    /// Signals the engine's thread to stop, waits for it, and returns its result. Returns `None` if
    /// the thread has panicked or was joined before.
    fn stop_thread(&mut self) -> Option<StoppedEngine> {
        let signals = &self.handle.signals;
        signals.is_stopping.store(true, Ordering::Release);
        signals.wake_event.raise();
        self.thread.take()?.join().ok()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.stop_thread();
    }
}

/// Runs `worker` until it is stopped, and takes its device.
fn run_worker(mut worker: Worker) -> StoppedEngine {
    worker.run();
    let is_power_cut = worker.signals.is_power_cut.load(Ordering::Acquire);
    if !is_power_cut {
        worker.dispatcher.shared.advance_to_now();
    }
    StoppedEngine {
        is_power_cut,
        is_fast_forwarding: worker.is_fast_forwarding(),
        device: worker.dispatcher.shared.device,
        lateness: worker.dispatcher.lateness,
    }
}

/// Raises the stopped event when the engine's thread exits, even by a panic.
struct ExitNotifier(Arc<WorkerSignals>);

impl Drop for ExitNotifier {
    fn drop(&mut self) {
        self.0.stopped_event.raise();
    }
}

/// A device whose engine has stopped. Its final statistics include the `emulator` section.
pub struct StoppedEngine {
    device: Device,
    lateness: LatenessTracker,
    is_power_cut: bool,
    is_fast_forwarding: bool,
}

impl StoppedEngine {
    /// Shuts the module down in order, or cuts its power if that was requested while it ran.
    pub fn shut_down(self) -> Result<Statistics, Error> {
        if self.is_power_cut {
            self.power_cut()
        } else {
            self.power_off(Device::shut_down)
        }
    }

    /// Cuts the module's power.
    pub fn power_cut(self) -> Result<Statistics, Error> {
        self.power_off(Device::power_cut)
    }

    /// Switches the device off with `method`, and completes its statistics.
    fn power_off(
        self,
        method: fn(Device) -> Result<Statistics, Error>,
    ) -> Result<Statistics, Error> {
        let mut statistics = method(self.device)?;
        self.lateness
            .add_statistics(&mut statistics, self.is_fast_forwarding);
        Ok(statistics)
    }
}

impl Deref for StoppedEngine {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl DerefMut for StoppedEngine {
    fn deref_mut(&mut self) -> &mut Device {
        &mut self.device
    }
}
