//! The state of QEMU's vCPUs, and leaving translated code. docs/time.md lists the symbols.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use pcmdimm_cpu::stream::MAX_VCPUS;

use super::symbols::find_symbol;

type FrameVisitor = unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int;

// The unwinder is part of QEMU's process.
unsafe extern "C" {
    fn _Unwind_Backtrace(visit: FrameVisitor, data: *mut c_void) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
}

/// A pointer to QEMU's `CPUState`.
pub(crate) type CpuPointer = *mut c_void;

struct CpuFunctions {
    get_cpu: extern "C" fn(c_int) -> CpuPointer,
    is_idle: unsafe extern "C" fn(CpuPointer) -> bool,
    is_machine_running: extern "C" fn() -> bool,
    request_exit: unsafe extern "C" fn(CpuPointer),
    exit_loop: unsafe extern "C" fn(CpuPointer, usize) -> !,
    lock: unsafe extern "C" fn(*const c_char, c_int),
    unlock: unsafe extern "C" fn(),
}

static FUNCTIONS: OnceLock<Result<CpuFunctions, String>> = OnceLock::new();
/// The offset of the thread-local `current_cpu` from the thread pointer. It is the same in every
/// thread, since the variable belongs to the executable.
static CURRENT_CPU_OFFSET: AtomicUsize = AtomicUsize::new(0);
static CPUS: [AtomicPtr<c_void>; MAX_VCPUS] = [const { AtomicPtr::new(std::ptr::null_mut()) }; _];

/// Looks up QEMU's symbols. The other functions here require its success, except [`is_round_robin`]
/// and [`find_return_address`].
pub(crate) fn find_functions() -> Result<(), String> {
    // SAFETY: these have had the same types from QEMU 9.0 to 11.1.
    let look_up = || unsafe {
        let offset = find_symbol::<usize>(c"current_cpu")?.wrapping_sub(read_thread_local(0));
        CURRENT_CPU_OFFSET.store(offset, Relaxed);
        Ok(CpuFunctions {
            get_cpu: find_symbol(c"qemu_get_cpu")?,
            is_idle: find_symbol(c"cpu_thread_is_idle")?,
            is_machine_running: find_symbol(c"runstate_is_running")?,
            request_exit: find_symbol(c"cpu_exit")?,
            exit_loop: find_symbol(c"cpu_loop_exit_restore")?,
            lock: find_symbol(c"bql_lock_impl")?,
            unlock: find_symbol(c"bql_unlock")?,
        })
    };
    FUNCTIONS
        .get_or_init(look_up)
        .as_ref()
        .map(drop)
        .map_err(String::clone)
}

fn get_functions() -> &'static CpuFunctions {
    FUNCTIONS
        .get()
        .and_then(|result| result.as_ref().ok())
        .expect("find_functions has succeeded")
}

/// Reads the word at `offset` from the calling thread's thread pointer (`fs`).
///
/// # Safety
///
/// `offset` must be 0, which holds the thread pointer, or that of a thread-local word.
#[inline(always)]
unsafe fn read_thread_local(offset: usize) -> usize {
    let value;
    // SAFETY: the caller guarantees that the word at `offset` is readable.
    unsafe {
        std::arch::asm!("mov {}, fs:[{}]", lateout(reg) value, in(reg) offset, options(nostack, readonly, preserves_flags));
    }
    value
}

/// The vCPU that the calling thread runs. When vCPUs share a thread, the index that QEMU passes to
/// a callback is that of the vCPU which translated the block.
#[inline(always)]
pub(crate) fn get_current() -> CpuPointer {
    // SAFETY: the offset is that of `current_cpu`, or still 0.
    unsafe { read_thread_local(CURRENT_CPU_OFFSET.load(Relaxed)) as CpuPointer }
}

/// The index of the vCPU that the calling thread runs, or 0 if it runs none.
#[inline(never)]
pub(crate) fn get_current_index() -> u8 {
    let current = get_current();
    (0..MAX_VCPUS as u8)
        .find(|&index| get_by_index(index) == current)
        .unwrap_or(0)
}

/// Returns QEMU's state of the vCPU `index`, or null if it does not exist yet.
#[inline]
fn get_by_index(index: u8) -> CpuPointer {
    let cached = &CPUS[usize::from(index)];
    if cached.load(Relaxed).is_null() {
        cached.store((get_functions().get_cpu)(index.into()), Relaxed);
    }
    cached.load(Relaxed)
}

/// Whether a vCPU is halted without a pending interrupt or work item, or the machine is stopped.
pub(crate) fn is_idle(index: u8) -> bool {
    let cpu = get_by_index(index);
    // SAFETY: `cpu` is QEMU's own state of a vCPU, which the function only reads.
    cpu.is_null() || unsafe { (get_functions().is_idle)(cpu) }
}

/// False while the machine is stopped.
pub(crate) fn is_machine_running() -> bool {
    (get_functions().is_machine_running)()
}

/// Runs `action` under QEMU's big lock, which the calling thread must not hold.
pub(crate) fn with_big_lock<R>(action: impl FnOnce() -> R) -> R {
    // SAFETY: the name is a C string, and the lock is released by the thread that took it.
    unsafe {
        (get_functions().lock)(c"pcmdimm".as_ptr(), 0);
        let result = action();
        (get_functions().unlock)();
        result
    }
}

/// Leaves translated code, so that the instruction at `return_address` runs again, or with 0 the
/// block that is starting. If vCPUs share the thread, the next one runs first.
///
/// # Safety
///
/// The caller must be a vCPU's callback, with the guest's registers in memory: that of a block, of
/// an access, or one registered as reading them. No frame up to it may have anything to drop.
pub(crate) unsafe fn restart_instruction(return_address: usize) -> ! {
    let functions = get_functions();
    let cpu = get_current();
    // SAFETY: the caller is a callback that QEMU may leave by `longjmp`.
    unsafe {
        (functions.request_exit)(cpu);
        (functions.exit_loop)(cpu, return_address)
    }
}

/// Finds the address in translated code to which the running callback returns, by unwinding the
/// stack.
pub(crate) fn find_return_address() -> Option<usize> {
    unsafe extern "C" fn record_frame(frame: *mut c_void, addresses: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes a live frame, and the vector below.
        unsafe { (*addresses.cast::<Vec<usize>>()).push(_Unwind_GetIP(frame)) };
        0
    }
    let mut addresses = Vec::<usize>::new();
    // SAFETY: the vector outlives the unwinding, and `tcg_tb_lookup` takes any address.
    unsafe {
        let find_block: unsafe extern "C" fn(usize) -> *mut c_void =
            find_symbol(c"tcg_tb_lookup").ok()?;
        _Unwind_Backtrace(record_frame, (&raw mut addresses).cast());
        addresses
            .into_iter()
            .find(|&address| !find_block(address).is_null())
    }
}

/// Whether QEMU is known to run all vCPUs on one thread.
pub(crate) fn is_round_robin() -> bool {
    // SAFETY: the symbol is a function from QEMU 10.1 on, and a variable before.
    let is_multithreaded = unsafe {
        let result = find_symbol::<extern "C" fn() -> bool>(c"qemu_tcg_mttcg_enabled")
            .map(|is_enabled| is_enabled());
        result.or_else(|_| find_symbol::<&bool>(c"mttcg_enabled").copied())
    };
    is_multithreaded == Ok(false)
}
