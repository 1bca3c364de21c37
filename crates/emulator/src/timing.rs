//! Resolves the options to the one [`TimingMode`] of a run.

use std::num::NonZeroU32;

use pcmdimm_cpu::stream::TSC_KHZ;
use pcmdimm_device::Device;
use pcmdimm_engine::TimingMode;
use pcmdimm_engine::memory::{compute_bandwidth_dilation, compute_latency_dilation};
use pcmdimm_guest::{
    MAX_DILATION, Machine, format_dilated_clock_arguments, format_modeled_clock_arguments,
};

use crate::{ClockSupport, Dilation, Error, Options};

/// Selects the timing mode for a guest with `vcpu_count` vCPUs. `support` is `None` if the guest
/// runs without the plugin. Such a guest uses the host's clock, dilated as `options` request. Fails
/// if timing is on and the plugin cannot control QEMU's clock.
pub(crate) fn select_timing_mode(
    options: &Options,
    support: Option<&ClockSupport>,
    device: &Device,
    vcpu_count: u32,
) -> Result<TimingMode, Error> {
    match support {
        _ if !options.timed => Ok(TimingMode::Off),
        Some(ClockSupport::Available) => {
            if options.dilation.is_some() {
                log::info!("the guest's clock is the model's, so the dilation has no effect");
            }
            Ok(TimingMode::Model)
        }
        Some(ClockSupport::Unavailable(reason)) => Err(Error::ClockUnavailable(reason.clone())),
        None => {
            let factor = match options.dilation {
                Some(Dilation::Fixed(factor)) => factor.get(),
                Some(Dilation::Latency) => compute_latency_dilation(device, vcpu_count),
                Some(Dilation::Bandwidth) => {
                    compute_bandwidth_dilation(device, vcpu_count).min(MAX_DILATION)
                }
                None => 1,
            };
            Ok(TimingMode::Host {
                dilation: NonZeroU32::new(factor).unwrap_or(NonZeroU32::MIN),
            })
        }
    }
}

/// Configures the guest's clock for `timing`.
pub(crate) fn configure_clock(machine: Machine, timing: TimingMode) -> Machine {
    match timing {
        TimingMode::Model => machine.modeled_clock(TSC_KHZ),
        _ => machine.dilation(timing.dilation()),
    }
}

/// Returns the clock arguments that an external virtual machine's kernel needs, if any.
pub(crate) fn get_kernel_arguments(timing: TimingMode) -> Option<String> {
    match timing {
        TimingMode::Model => Some(format_modeled_clock_arguments(TSC_KHZ)),
        _ => {
            (timing.dilation().get() > 1).then(|| format_dilated_clock_arguments(timing.dilation()))
        }
    }
}
