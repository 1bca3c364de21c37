//! Access to the device and its interfaces from other threads.

use std::any::Any;
use std::marker::PhantomData;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use pcmdimm_device::{Device, Statistics};
use pcmdimm_units::Time;

use crate::memory::MemoryInterface;
use crate::port::InterfaceId;
use crate::simulation::Simulation;
use crate::worker::{Worker, WorkerCommand, WorkerSignals};
use crate::{Interface, TimingMode};

/// The engine's thread has ended, or the power is cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the module has stopped")]
pub struct EngineStopped;

/// A handle to a running [`Engine`](crate::Engine). Using it on the engine's own thread deadlocks.
#[derive(Clone)]
pub struct EngineHandle {
    pub(crate) signals: Arc<WorkerSignals>,
    pub(crate) commands: mpsc::Sender<WorkerCommand>,
    pub(crate) timing: TimingMode,
}

impl EngineHandle {
    /// The timing mode with which the engine was started.
    pub fn timing(&self) -> TimingMode {
        self.timing
    }

    /// Runs `action` on the device, between two events, and returns its result.
    pub fn with_device<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut Device) -> R + Send + 'static,
    ) -> Result<R, EngineStopped> {
        self.run_once(|worker| action(&mut worker.dispatcher.shared.device))
    }

    /// Returns the modelled time of the simulated guest, or else of the host's clock.
    pub fn get_current_time(&self) -> Result<Time, EngineStopped> {
        self.run_once(|worker| worker.dispatcher.shared.now())
    }

    /// Whether a guest has yet to end its fast-forward.
    pub fn is_fast_forwarding(&self) -> Result<bool, EngineStopped> {
        self.run_once(|worker| worker.is_fast_forwarding())
    }

    /// Returns the current statistics, including the `emulator` section.
    pub fn collect_statistics(&self) -> Result<Statistics, EngineStopped> {
        self.run_once(|worker| {
            worker.dispatcher.shared.advance_to_now();
            let mut statistics = worker.dispatcher.shared.device.statistics();
            let lateness = &worker.dispatcher.lateness;
            lateness.add_statistics(&mut statistics, worker.is_fast_forwarding());
            statistics
        })
    }

    /// Starts polling `interface`, until the returned handle is dropped.
    pub fn attach_interface<I: Interface>(
        &self,
        interface: I,
    ) -> Result<InterfaceHandle<I>, EngineStopped> {
        Ok(InterfaceHandle {
            id: self.run_once(|worker| worker.dispatcher.attach_interface(Box::new(interface)))?,
            engine: self.clone(),
            interface_type: PhantomData,
        })
    }

    /// Starts simulating the guest behind `interface`. Stopping the engine ends that guest's QEMU.
    pub fn attach_memory(&self, interface: MemoryInterface) -> Result<(), EngineStopped> {
        self.run_once(|worker| {
            worker.simulation = Some(Simulation::new(interface, &worker.dispatcher.shared.device));
        })
    }

    /// Stops accepting and completing requests, and turns the later
    /// [`StoppedEngine::shut_down`](crate::StoppedEngine::shut_down) into a power cut. Blocks until
    /// the engine's current loop iteration has ended.
    pub(crate) fn cut_power(&self) {
        self.signals.is_power_cut.store(true, Ordering::Release);
        // Once a command has run, the loop iteration that began before the cut has ended.
        let _ = self.run_once(|_| ());
        self.signals.stopped_event.raise();
    }

    /// Whether a control command has cut the power.
    pub fn is_power_cut(&self) -> bool {
        self.signals.is_power_cut.load(Ordering::Acquire)
    }

    /// A descriptor that becomes readable when the owner should stop the engine: the power is cut,
    /// the image has failed, or the engine's thread has ended.
    pub fn stopped_fd(&self) -> BorrowedFd<'_> {
        self.signals.stopped_event.as_fd()
    }

    /// Runs `action` on the engine's thread, and returns its result.
    fn run_once<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut Worker) -> R + Send + 'static,
    ) -> Result<R, EngineStopped> {
        let mut action = Some(action);
        self.run_until_ready(move |worker| action.take().map(|action| action(worker)))
    }

    /// Runs `attempt` on the engine's thread once per loop iteration, and blocks until it returns a
    /// value. Fails if the engine has stopped, or `attempt` returns `None` after a power cut.
    fn run_until_ready<R: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut Worker) -> Option<R> + Send + 'static,
    ) -> Result<R, EngineStopped> {
        let (sender, receiver) = mpsc::sync_channel(1);
        let command = move |worker: &mut Worker| match attempt(worker) {
            Some(value) => {
                // Sending cannot fail, because the caller is blocked on `receiver`.
                let _ = sender.send(value);
                true
            }
            None => worker.signals.is_power_cut.load(Ordering::Acquire),
        };
        self.commands
            .send(Box::new(command))
            .map_err(|_| EngineStopped)?;
        self.signals.has_commands.store(true, Ordering::Release);
        self.signals.wake_event.raise();
        receiver.recv().map_err(|_| EngineStopped)
    }
}

/// A handle to an attached interface. Dropping it drops the interface and discards its completions.
pub struct InterfaceHandle<I: Interface> {
    engine: EngineHandle,
    id: InterfaceId,
    interface_type: PhantomData<fn() -> I>,
}

impl<I: Interface> InterfaceHandle<I> {
    /// Calls `attempt` on the engine's thread after each poll of the interface, until it returns a
    /// value. After a power cut it is called once, and `None` is an error.
    pub fn run_until_ready<R: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut I) -> Option<R> + Send + 'static,
    ) -> Result<R, EngineStopped> {
        let id = self.id;
        self.engine.run_until_ready(move |worker| {
            let interface: &mut dyn Any = worker.dispatcher.find_interface(id)?;
            attempt(interface.downcast_mut()?)
        })
    }
}

impl<I: Interface> Drop for InterfaceHandle<I> {
    fn drop(&mut self) {
        let id = self.id;
        // The interface is dropped on this thread. A stopped engine has dropped it already.
        let _ = self
            .engine
            .run_once(move |worker| worker.dispatcher.detach_interface(id));
    }
}
