//! Marker instructions: NOPs that the QEMU plugin recognizes.

use std::arch::asm;
use std::io;

use memmap2::{Mmap, MmapMut};

/// Executes the marker that makes the plugin add `value` to a recording.
pub fn emit_annotation(value: u64) {
    // SAFETY: the instruction is a NOP.
    unsafe {
        asm!(".byte 0x0f, 0x1f, 0x80, 0x03, 0x43, 0x4d, 0x50", in("rdi") value, options(nostack))
    }
}

/// A function that is created at run time from machine code.
pub struct MarkerFunction {
    code: Mmap,
}

impl MarkerFunction {
    /// Copies `body` and a `ret` into a mapping that is executable and not writable.
    ///
    /// # Safety
    ///
    /// `body` must be that of a C function without arguments, which any thread may call at any time.
    pub unsafe fn new(body: &[u8]) -> io::Result<Self> {
        const RET: u8 = 0xc3;
        let code = [body, &[RET]].concat();
        let mut mapping = MmapMut::map_anon(code.len())?;
        mapping.copy_from_slice(&code);
        Ok(Self {
            code: mapping.make_exec()?,
        })
    }

    /// Executes the function on the current thread.
    pub fn call(&self) {
        // SAFETY: the caller of `new` guarantees a valid function, and `self` keeps it mapped.
        unsafe { std::mem::transmute::<*const u8, extern "C" fn()>(self.code.as_ptr())() }
    }
}
