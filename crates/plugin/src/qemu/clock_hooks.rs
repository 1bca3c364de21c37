//! Replaces the time source of QEMU's virtual clock and TSC. docs/time.md describes it.
//!
//! The accelerator's table of operations has a *hook* for each: a function pointer that TCG leaves
//! null. Both hooks are located by disassembly, and tested before use.

use std::ffi::{CStr, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::cpu;
use super::symbols::find_symbol;

const VIRTUAL_CLOCK: c_int = 1;
const ALL_TIMERS: c_int = -1;
/// The plausible byte offsets of a hook in the table of operations.
const HOOK_OFFSET_RANGE: std::ops::Range<usize> = 0x80..0x180;
/// A function loads its hook within this many bytes of its start.
const PROLOGUE_LEN: usize = 48;
const PROBE_VALUE: i64 = 0x7063_6d64_696d;

type ClockReader = extern "C" fn() -> i64;
pub(super) type FdHandler = unsafe extern "C" fn(*mut c_void);
pub(super) type SetFdHandler =
    unsafe extern "C" fn(c_int, Option<FdHandler>, Option<FdHandler>, *mut c_void);

/// QEMU's functions for its clocks and its main loop. They may be called from any thread.
#[derive(Clone, Copy)]
pub(crate) struct ClockFunctions {
    running_ns: ClockReader,
    deadline_ns: extern "C" fn(c_int, c_int) -> i64,
    pub(super) set_fd_handler: SetFdHandler,
}

impl ClockFunctions {
    /// Makes QEMU's virtual clock, with all its timers, call `read_ns`, and the TSC call
    /// `read_tsc`.
    ///
    /// Call it at the first vCPU's creation, when the accelerator is set up and nothing runs yet.
    pub(crate) fn override_clock(
        read_ns: fn() -> i64,
        read_tsc: fn() -> i64,
    ) -> Result<Self, String> {
        static READERS: OnceLock<[fn() -> i64; 2]> = OnceLock::new();
        extern "C" fn call_reader<const INDEX: usize>() -> i64 {
            READERS.get().map_or(0, |readers| readers[INDEX]())
        }
        cpu::find_functions()?;
        // SAFETY: these have had the same types from QEMU 9.0 to 11.1, and a QEMU with another
        // plugin interface than theirs is rejected.
        unsafe {
            let functions = Self {
                running_ns: find_symbol(c"cpu_get_clock")?,
                deadline_ns: find_symbol(c"qemu_clock_deadline_ns_all")?,
                set_fd_handler: find_symbol(c"qemu_set_fd_handler")?,
            };
            let operations = find_symbol::<extern "C" fn() -> *mut c_void>(c"cpus_get_accel")?();
            let clock_ns = find_symbol::<extern "C" fn(c_int) -> i64>(c"qemu_clock_get_ns")?;
            let get_tsc = find_symbol::<ClockReader>(c"cpus_get_elapsed_ticks")?;
            let clock_hook = find_hook(c"cpus_get_virtual_clock", operations, || {
                clock_ns(VIRTUAL_CLOCK)
            })?;
            let tsc_hook = find_hook(c"cpus_get_elapsed_ticks", operations, || get_tsc())?;
            READERS.get_or_init(|| [read_ns, read_tsc]);
            clock_hook.store(call_reader::<0> as ClockReader as usize, SeqCst);
            tsc_hook.store(call_reader::<1> as ClockReader as usize, SeqCst);
            Ok(functions)
        }
    }

    /// The host's time, less that for which the machine was stopped.
    pub(crate) fn running_ns(&self) -> u64 {
        (self.running_ns)() as u64
    }

    /// The time until the next timer of the virtual clock expires, if there is one.
    #[inline]
    pub(crate) fn next_timer_ns(&self) -> Option<u64> {
        u64::try_from((self.deadline_ns)(VIRTUAL_CLOCK, ALL_TIMERS)).ok()
    }
}

/// Returns the unset function pointer (hook) in the accelerator's `operations` through which QEMU's
/// function `caller_name` reads a clock. It takes the offset from that function's machine code, and
/// verifies it by briefly installing a probe whose value `read_clock` must return.
///
/// # Safety
///
/// `caller_name` must name a function, and no other thread may be using `operations`.
unsafe fn find_hook(
    caller_name: &CStr,
    operations: *mut c_void,
    read_clock: impl Fn() -> i64,
) -> Result<&'static AtomicUsize, String> {
    extern "C" fn read_probe() -> i64 {
        PROBE_VALUE
    }
    // SAFETY: code is readable, and more of it follows any function.
    let code = unsafe { find_symbol::<&[u8; PROLOGUE_LEN]>(caller_name) }?;
    let name = caller_name.to_string_lossy();
    let offset = find_hook_offset(code)
        .ok_or_else(|| format!("{name} does not load a hook from the accelerator's operations"))?;
    // SAFETY: QEMU itself loads a pointer from there, and never frees the operations.
    let hook = unsafe { AtomicUsize::from_ptr(operations.byte_add(offset).cast()) };
    hook.compare_exchange(0, read_probe as ClockReader as usize, SeqCst, SeqCst)
        .map_err(|_| format!("the hook of {name} is already in use, as with -icount"))?;
    let value = read_clock();
    hook.store(0, SeqCst);
    if value != PROBE_VALUE {
        return Err(format!(
            "{name} does not call the hook at offset {offset:#x}"
        ));
    }
    Ok(hook)
}

/// Returns the displacement of the first `mov disp32(%reg), %reg` in `code` that could load a hook.
fn find_hook_offset(code: &[u8]) -> Option<usize> {
    code.array_windows()
        .find_map(|&[rex, opcode, modrm, displacement @ ..]: &[u8; 7]| {
            let is_64_bit_load = rex & 0xf8 == 0x48 && opcode == 0x8b;
            let is_base_with_displacement = modrm >> 6 == 2 && modrm & 7 != 4;
            let offset = u32::from_le_bytes(displacement) as usize;
            let is_plausible = HOOK_OFFSET_RANGE.contains(&offset) && offset.is_multiple_of(8);
            (is_64_bit_load && is_base_with_displacement && is_plausible).then_some(offset)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hook_offset_ignores_loads_from_globals_and_the_stack() {
        let from_a_global = [0x48, 0x8b, 0x05, 0xc0, 0, 0, 0];
        let from_the_stack = [0x48, 0x8b, 0x84, 0x24, 0xc0, 0, 0, 0];
        let through_rdx = [0x48, 0x8b, 0x82, 0xc8, 0, 0, 0];
        assert_eq!(
            find_hook_offset(&[&from_a_global[..], &from_the_stack].concat()),
            None
        );
        assert_eq!(
            find_hook_offset(&[from_a_global, through_rdx].concat()),
            Some(0xc8)
        );
    }
}
