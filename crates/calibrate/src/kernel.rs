//! Measures system calls and page faults, with this host's mitigations and hypervisor.

use std::io;

use memmap2::{Advice, MmapMut};
use pcmdimm_cpu::Config;
use pcmdimm_units::PAGE_LEN;

use crate::timing::{CycleClock, measure_ns};

/// The modelled cycles of the guest kernel's own instructions for each event, at a width of 4. They
/// are subtracted, since the model adds them to the settings.
const SYSTEM_CALL_KERNEL_CYCLES: f64 = 160.0;
const FAULT_KERNEL_CYCLES: f64 = 1500.0;

/// Measures the host's cycles per system call and per page fault, and stores them in `cpu`. Fails
/// if the pages for the faults cannot be mapped.
pub(crate) fn measure_kernel_entry(clock: CycleClock, cpu: &mut Config) -> io::Result<()> {
    let kernel_cycle_ns = 4.0 / cpu.width.to_f64() / cpu.frequency_ghz.to_f64();
    const CALL_COUNT: u64 = 5000;
    let call_ns = measure_ns(CALL_COUNT, || {
        (0..CALL_COUNT).for_each(|_| _ = rustix::process::getppid())
    });
    cpu.system_call_cycles =
        clock.to_cycles((call_ns - SYSTEM_CALL_KERNEL_CYCLES * kernel_cycle_ns).max(0.0) / 2.0);

    const PAGE_COUNT: usize = 256;
    let mut map_result = Ok(());
    let fault_ns = measure_ns(PAGE_COUNT as u64, || {
        match MmapMut::map_anon(PAGE_COUNT * PAGE_LEN) {
            Ok(mut map) => {
                let _ = map.advise(Advice::NoHugePage);
                map.iter_mut().step_by(PAGE_LEN).for_each(|byte| *byte = 1);
            }
            Err(error) => map_result = Err(error),
        }
    });
    cpu.fault_cycles = clock.to_cycles((fault_ns - FAULT_KERNEL_CYCLES * kernel_cycle_ns).max(0.0));
    map_result
}
