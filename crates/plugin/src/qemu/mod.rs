//! Wrappers for QEMU's plugin interface, and for the internal functions that the plugin uses.

mod callbacks;
mod clock_hooks;
pub(crate) mod cpu;
pub(crate) mod machine_check;
mod main_loop;
pub(crate) mod page_fault;
mod registers;
mod symbols;
mod version;

use std::ffi::{CStr, c_int, c_void};

use qemu_plugin_sys as sys;

pub(crate) use callbacks::EventHandler;
pub(crate) use clock_hooks::ClockFunctions;
pub(crate) use main_loop::MainLoop;
pub(crate) use registers::RegisterReader;

/// The QEMU that loaded the plugin.
#[derive(Clone, Copy)]
pub(crate) struct Qemu {
    id: sys::qemu_plugin_id_t,
    api_version: c_int,
    pub max_vcpus: u32,
}

impl Qemu {
    /// Reads the interface version and the vCPU limit from QEMU's `info`. Fails for an unsupported
    /// target or version.
    ///
    /// # Safety
    ///
    /// `info` must be as QEMU passed it.
    pub(crate) unsafe fn from_info(
        id: sys::qemu_plugin_id_t,
        info: &sys::qemu_info_t,
    ) -> Result<Self, String> {
        // SAFETY: QEMU names its target with a C string.
        if !info.system_emulation || unsafe { CStr::from_ptr(info.target_name) } != c"x86_64" {
            return Err("only qemu-system-x86_64 is supported".into());
        }
        version::check_compatibility(info.version.cur)?;
        // SAFETY: system emulation fills this side of the union.
        let max_vcpus = unsafe { info.__bindgen_anon_1.system.max_vcpus } as u32;
        Ok(Self {
            id,
            api_version: info.version.cur,
            max_vcpus,
        })
    }

    /// Whether the guest can have several vCPUs.
    #[inline(always)]
    pub(crate) fn is_smp(&self) -> bool {
        self.max_vcpus > 1
    }

    /// Copies the machine code of `instruction` into `buffer`, and returns its length.
    ///
    /// # Safety
    ///
    /// `instruction` must belong to the block that is being translated.
    pub(crate) unsafe fn read_instruction_bytes(
        self,
        instruction: *mut sys::qemu_plugin_insn,
        buffer: &mut [u8],
    ) -> usize {
        type CopyBytes =
            unsafe extern "C" fn(*const sys::qemu_plugin_insn, *mut c_void, usize) -> usize;
        type BorrowBytes = unsafe extern "C" fn(*const sys::qemu_plugin_insn) -> *const u8;
        // SAFETY: the instruction is live, and no more is copied than either side holds. Before
        // version 3, the same symbol returned a pointer to QEMU's own copy of the bytes.
        unsafe {
            if self.api_version >= 3 {
                return sys::qemu_plugin_insn_data(
                    instruction,
                    buffer.as_mut_ptr().cast(),
                    buffer.len(),
                );
            }
            let borrow_bytes =
                std::mem::transmute::<CopyBytes, BorrowBytes>(sys::qemu_plugin_insn_data);
            let len = sys::qemu_plugin_insn_size(instruction).min(buffer.len());
            buffer
                .as_mut_ptr()
                .copy_from(borrow_bytes(instruction), len);
            len
        }
    }
}

/// A load or store that QEMU has just performed. It lives only as long as its callback.
#[derive(Clone, Copy)]
pub(crate) struct MemoryInfo(sys::qemu_plugin_meminfo_t);

impl MemoryInfo {
    /// # Safety
    ///
    /// `info` must be that of the running memory callback, which the result must not outlive.
    pub(crate) unsafe fn new(info: sys::qemu_plugin_meminfo_t) -> Self {
        Self(info)
    }

    /// The length of the access in bytes.
    pub(crate) fn size(self) -> u64 {
        // SAFETY: the function only decodes the integer.
        1 << unsafe { sys::qemu_plugin_mem_size_shift(self.0) }
    }

    pub(crate) fn is_store(self) -> bool {
        // SAFETY: the function only decodes the integer.
        unsafe { sys::qemu_plugin_mem_is_store(self.0) }
    }

    /// The guest-physical address of the accessed byte at `virtual_address`.
    pub(crate) fn get_physical_address(self, virtual_address: u64) -> Option<u64> {
        // SAFETY: the callback is running, and the handle is used before the next is requested.
        unsafe {
            let handle = sys::qemu_plugin_get_hwaddr(self.0, virtual_address);
            (!handle.is_null()).then(|| sys::qemu_plugin_hwaddr_phys_addr(handle))
        }
    }

    /// Whether the accessed byte at `virtual_address` is memory-mapped I/O.
    pub(crate) fn is_io(self, virtual_address: u64) -> bool {
        // SAFETY: the callback is running, and the handle is used before the next is requested.
        unsafe {
            let handle = sys::qemu_plugin_get_hwaddr(self.0, virtual_address);
            !handle.is_null() && sys::qemu_plugin_hwaddr_is_io(handle)
        }
    }
}

/// Prints `reason`, and ends QEMU at once. An orderly exit would wait for vCPUs that may be
/// blocked.
pub(crate) fn exit_with_error(reason: &str) -> ! {
    let line = format!("pcmdimm plugin: {reason}; stopping the guest\n");
    // Standard error may have been closed with the module.
    let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    // SAFETY: `_exit` ends the process without running any of its code.
    unsafe { libc::_exit(1) }
}
