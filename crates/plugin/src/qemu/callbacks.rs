//! The callbacks whose arguments differ between versions of the plugin interface.

use std::ffi::c_void;
use std::ptr::null_mut;

use qemu_plugin_sys::{self as sys, qemu_plugin_id_t, qemu_plugin_tb};

use super::Qemu;
use super::version::USER_DATA_API_VERSION;

/// Handles the events of QEMU outside translated code.
pub(crate) trait EventHandler {
    /// Runs on the thread of each new vCPU.
    fn on_vcpu_created();
    /// # Safety
    ///
    /// `block` must be the one that is being translated.
    unsafe fn on_translate(block: *mut qemu_plugin_tb);
    /// QEMU has discarded all translated code. All vCPUs are stopped.
    fn on_code_flush();
    /// QEMU has discarded all translated code and all callbacks. All vCPUs are stopped.
    fn on_reset();
}

/// A callback of any version, with the values of its first two argument registers.
type Callback = unsafe extern "C" fn(usize, usize);
/// A function that registers a callback. Versions without user data ignore the last argument.
type RegisterFunction = unsafe extern "C" fn(qemu_plugin_id_t, Callback, *mut c_void);

impl Qemu {
    /// Makes QEMU call `H` for all events but [`EventHandler::on_reset`].
    pub(crate) fn register_handler<H: EventHandler>(self) {
        // The block comes before the user data, or in older versions after the plugin's ID.
        let translate: Callback = if self.api_version >= USER_DATA_API_VERSION {
            on_translate::<H, 0>
        } else {
            on_translate::<H, 1>
        };
        // SAFETY: each callback reads its arguments as this version passes them.
        unsafe {
            self.register_callback(
                sys::qemu_plugin_register_vcpu_init_cb as *const (),
                on_vcpu_created::<H>,
            );
            self.register_callback(
                sys::qemu_plugin_register_vcpu_tb_trans_cb as *const (),
                translate,
            );
            self.register_callback(
                sys::qemu_plugin_register_flush_cb as *const (),
                on_code_flush::<H>,
            );
        }
    }

    /// Makes QEMU discard all translated code and callbacks once all vCPUs have stopped, and then
    /// call [`EventHandler::on_reset`].
    pub(crate) fn request_reset<H: EventHandler>(self) {
        // SAFETY: the callback reads no argument.
        unsafe { self.register_callback(sys::qemu_plugin_reset as *const (), on_reset::<H>) }
    }

    /// Calls QEMU's registration `function` with the plugin's ID, `callback` and null user data.
    ///
    /// # Safety
    ///
    /// `function` must take the plugin's ID and a callback, whose arguments `callback` must expect.
    unsafe fn register_callback(self, function: *const (), callback: Callback) {
        // SAFETY: all arguments are integers or pointers, which x86-64 passes in the same registers
        // however many of them the callee reads.
        unsafe {
            std::mem::transmute::<*const (), RegisterFunction>(function)(
                self.id,
                callback,
                null_mut(),
            )
        }
    }
}

unsafe extern "C" fn on_vcpu_created<H: EventHandler>(_: usize, _: usize) {
    H::on_vcpu_created();
}

/// Passes QEMU's block to `H`. It is `first` or `second`, as `BLOCK_INDEX` selects for the version
/// of the plugin interface.
unsafe extern "C" fn on_translate<H: EventHandler, const BLOCK_INDEX: usize>(
    first: usize,
    second: usize,
) {
    // SAFETY: QEMU passes the block that it is translating as the argument `BLOCK_INDEX`.
    unsafe { H::on_translate([first, second][BLOCK_INDEX] as *mut qemu_plugin_tb) }
}

unsafe extern "C" fn on_code_flush<H: EventHandler>(_: usize, _: usize) {
    H::on_code_flush();
}

unsafe extern "C" fn on_reset<H: EventHandler>(_: usize, _: usize) {
    H::on_reset();
}
