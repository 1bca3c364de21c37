//! The QEMU TCG plugin behind pcmdimm's memory interface.
//!
//! It decodes the guest's code, logs its blocks, accesses, flushes and fences into shared memory
//! for `pcmdimm-engine`, and makes the guest's clock read the engine's time. `pcmdimm-emulator`
//! embeds it, and starts QEMU with
//!
//! ```text
//! -plugin file=LIBRARY,stream=PATH,wake=PATH,view=PATH,ram_size=BYTES[,ram=PATH]
//! ```
//!
//! With the single argument `check=on`, it prints whether it can take over QEMU's clock, and exits.

#![cfg(feature = "plugin")]

mod access;
mod block_definitions;
mod check;
mod code_locator;
mod current_vcpu;
mod event_log;
mod guest_command;
mod guest_memory;
mod hooks;
mod host;
mod lifecycle;
mod link;
mod machine;
mod pending_reads;
mod persist;
mod poison;
mod qemu;
mod read_buffers;
mod sync;
mod timed;
mod tlb;
mod untimed;
mod vcpu;
mod writer;
mod x86;

use std::ffi::{CStr, c_char, c_int};

use qemu_plugin_sys::{qemu_info_t, qemu_plugin_id_t};

/// The entry point that QEMU calls when it loads the plugin. A result other than 0 makes QEMU exit.
///
/// # Safety
///
/// `info` must be valid, and `argv` must point to `argc` C strings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qemu_plugin_install(
    id: qemu_plugin_id_t,
    info: *const qemu_info_t,
    argc: c_int,
    argv: *const *const c_char,
) -> c_int {
    let arguments = Vec::from_iter((0..argc as usize).map(|index| {
        // SAFETY: the caller passes `argc` strings.
        let argument = unsafe { CStr::from_ptr(*argv.add(index)) };
        argument.to_string_lossy().into_owned()
    }));
    // SAFETY: `info` is the one that QEMU has passed.
    let qemu = unsafe { qemu::Qemu::from_info(id, &*info) };
    let result = if arguments == ["check=on"] {
        qemu.map(check::install_compatibility_check)
    } else {
        qemu.and_then(|qemu| machine::Machine::open(qemu, &arguments))
            .map(lifecycle::install_plugin)
    };
    match result {
        Ok(()) => 0,
        Err(error) => {
            eprintln!("pcmdimm plugin: {error}");
            1
        }
    }
}
