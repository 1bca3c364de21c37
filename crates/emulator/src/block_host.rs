//! Connects the block server to the engine.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use pcmdimm_device::{Completion, Device, Request, SubmitError};
use pcmdimm_engine::{DevicePort, EngineHandle, Interface, InterfaceHandle, PollOutcome};
use pcmdimm_vhost::{
    AttachedInterface, BlockHost, BlockInterface, InterfaceCondition, RequestPort,
};

/// A running engine as the host of a [`BlockServer`](pcmdimm_vhost::BlockServer).
pub struct EngineHost(pub EngineHandle);

impl BlockHost for EngineHost {
    fn with_device<R: Send + 'static>(&self, action: fn(&mut Device) -> R) -> io::Result<R> {
        self.0.with_device(action).map_err(io::Error::other)
    }

    fn attach_interface(
        &self,
        interface: BlockInterface,
    ) -> io::Result<Arc<dyn AttachedInterface>> {
        let handle = self.0.attach_interface(PolledDisk(interface));
        Ok(Arc::new(DiskHandle(handle.map_err(io::Error::other)?)))
    }

    fn is_power_cut(&self) -> bool {
        self.0.is_power_cut()
    }
}

/// The server thread's handle to a [`PolledDisk`].
struct DiskHandle(InterfaceHandle<PolledDisk>);

impl AttachedInterface for DiskHandle {
    fn wait_until(&self, mut condition: InterfaceCondition) -> io::Result<()> {
        let attempt = move |PolledDisk(interface): &mut _| condition(interface).then_some(());
        self.0.run_until_ready(attempt).map_err(io::Error::other)
    }
}

/// A block interface that the engine polls.
struct PolledDisk(BlockInterface);

impl Interface for PolledDisk {
    fn poll(&mut self, port: &mut DevicePort<'_>) -> PollOutcome {
        if self.0.poll(&mut EnginePort(port)) {
            PollOutcome::Busy
        } else {
            PollOutcome::Idle
        }
    }

    fn complete_request(&mut self, completion: Completion, port: &mut DevicePort<'_>) {
        self.0.complete_request(&completion, &mut EnginePort(port));
    }

    fn prepare_to_sleep(&mut self) -> bool {
        self.0.prepare_to_sleep()
    }

    fn collect_wake_fds<'a>(&'a self, descriptors: &mut Vec<BorrowedFd<'a>>) {
        descriptors.push(self.0.wake_fd());
    }

    fn resume_after_sleep(&mut self) {
        self.0.resume_after_sleep();
    }

    fn ring_doorbell(&mut self, queue: Option<u8>) -> bool {
        self.0.ring_doorbell(queue)
    }

    fn has_unannounced_requests(&mut self) -> bool {
        self.0.has_unannounced_requests()
    }

    fn list_dma_targets(&mut self, completion: &Completion) -> Vec<Range<u64>> {
        self.0.list_dma_targets(completion)
    }
}

/// The engine's device port as the port of a block interface.
struct EnginePort<'a, 'b>(&'a mut DevicePort<'b>);

impl RequestPort for EnginePort<'_, '_> {
    #[inline]
    fn submit(&mut self, request: Request<'_>) -> Result<(), SubmitError> {
        self.0.submit(request)
    }

    #[inline]
    fn device(&mut self) -> &mut Device {
        self.0.device()
    }

    #[inline]
    fn awaits_doorbells(&self) -> bool {
        self.0.awaits_doorbells()
    }
}
