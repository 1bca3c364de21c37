//! Distinguishes a power cut from a failed start, which must not change the image.

use pcmdimm_device::Device;
use pcmdimm_engine::{Engine, EngineStopped, StoppedEngine};
use pcmdimm_guest::GuestHandle;

use crate::Error;

/// The client that may have used the module.
pub(crate) enum ModuleUser {
    /// No client has been connected.
    None,
    /// A guest of this process, which counts as a user once it has started a command.
    Guest(GuestHandle),
    /// An external virtual machine, which always counts as a user.
    External,
}

/// Owns the engine. Dropping it cuts the power, unless the module has not been used.
pub(crate) struct PowerGuard {
    engine: Option<Engine>,
    pub user: ModuleUser,
}

impl PowerGuard {
    pub(crate) fn new(engine: Engine) -> Self {
        Self {
            engine: Some(engine),
            user: ModuleUser::None,
        }
    }

    /// Returns whether a guest has started its command, or the module has an external user.
    pub(crate) fn has_been_used(&self) -> bool {
        match &self.user {
            ModuleUser::None => false,
            ModuleUser::Guest(guest) => guest.has_started_command(),
            ModuleUser::External => true,
        }
    }

    /// Stops the engine, and returns it with its device. Panics on a second call.
    pub(crate) fn stop_engine(&mut self) -> Result<StoppedEngine, EngineStopped> {
        self.engine
            .take()
            .expect("the engine is stopped only once")
            .stop()
    }
}

impl Drop for PowerGuard {
    fn drop(&mut self) {
        if !self.has_been_used()
            && let Some(Ok(mut device)) = self.engine.take().map(Engine::stop)
        {
            // Errors are ignored, because the caller reports the one that caused this drop.
            let _ = device.remove_view_file();
            let _ = device.shut_down();
        }
    }
}

/// Shuts down a module that will not be used. Returns `error`, or the shutdown's error if that
/// fails.
pub(crate) fn abort_start(mut device: Device, error: Error) -> Error {
    let result = device.remove_view_file().and_then(|()| device.shut_down());
    result.map_or_else(Into::into, |_| error)
}
