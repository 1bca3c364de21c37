//! The services that a block server needs from the owner of the device.

use std::io;
use std::sync::{Arc, mpsc};

use pcmdimm_device::Device;

use crate::interface::BlockInterface;

/// A closure that the host calls on its polling thread until it returns true.
pub type InterfaceCondition = Box<dyn FnMut(&mut BlockInterface) -> bool + Send>;

/// The owner of a device, which polls block interfaces on its own thread.
pub trait BlockHost: Send + 'static {
    /// Runs `action` on the device and returns its result. Fails if the host has stopped.
    fn with_device<R: Send + 'static>(&self, action: fn(&mut Device) -> R) -> io::Result<R>;

    /// Starts polling `interface`, until the returned handle is dropped.
    fn attach_interface(&self, interface: BlockInterface)
    -> io::Result<Arc<dyn AttachedInterface>>;

    /// Whether the module's power has been cut, after which connection errors are expected.
    fn is_power_cut(&self) -> bool;
}

/// A handle to a [`BlockInterface`] that a host is polling.
pub trait AttachedInterface: Send + Sync {
    /// Blocks until `condition` returns true. Fails if the host stops polling first.
    fn wait_until(&self, condition: InterfaceCondition) -> io::Result<()>;
}

impl dyn AttachedInterface {
    /// Runs `action` on the interface, between two polls, and returns its result.
    pub(crate) fn with_interface<R: Send + 'static>(
        &self,
        action: impl FnOnce(&mut BlockInterface) -> R + Send + 'static,
    ) -> io::Result<R> {
        let (sender, receiver) = mpsc::channel();
        let mut action = Some(action);
        self.wait_until(Box::new(move |interface| {
            if let Some(action) = action.take() {
                // Sending cannot fail, because the caller is blocked and holds `receiver`.
                let _ = sender.send(action(interface));
            }
            true
        }))?;
        receiver.recv().map_err(io::Error::other)
    }
}
