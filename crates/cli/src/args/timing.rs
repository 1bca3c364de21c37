//! The options that select whether a guest is timed, and its clock source.

use std::num::NonZeroU32;

use anyhow::ensure;
use pcmdimm_emulator::{Dilation, Options};
use pcmdimm_guest::MAX_DILATION;

use super::values;

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum OnOff {
    On,
    Off,
}

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum ClockArg {
    /// The model's clock under TCG, so that no metric depends on the host
    Auto,
    /// The host's clock, slowed by --dilation; only the disk is timed
    Host,
}

#[derive(clap::Args)]
pub(crate) struct TimingArgs {
    /// With off, requests take no time; data, persistence, wear and counters are still modelled
    #[arg(long, default_value = "on", value_parser = values::enum_parser::<OnOff>())]
    timing: OnOff,

    /// The guest's clock source
    #[arg(long, default_value = "auto", value_parser = values::enum_parser::<ClockArg>())]
    clock: ClockArg,

    /// On the host's clock, slow the guest and the module by a factor of K, or by the factor that
    /// far memory's `latency` or `bandwidth` requires [default: 1]
    #[arg(long, value_name = "K", value_parser = parse_dilation)]
    dilation: Option<Dilation>,
}

impl TimingArgs {
    /// Converts `--timing`, `--clock` and `--dilation` to the emulator's options. Fails if
    /// `--dilation` is combined with `--timing off`.
    pub(crate) fn to_options(&self) -> anyhow::Result<Options> {
        let is_timed = self.timing == OnOff::On;
        let mut options = Options::new()
            .timed(is_timed)
            .host_clock(self.clock == ClockArg::Host);
        if let Some(dilation) = self.dilation {
            ensure!(
                is_timed,
                "--dilation has no effect with --timing off; remove one of them"
            );
            options = options.dilation(dilation);
        }
        Ok(options)
    }
}

fn parse_dilation(text: &str) -> Result<Dilation, String> {
    match text.to_lowercase().as_str() {
        "latency" => Ok(Dilation::Latency),
        "bandwidth" => Ok(Dilation::Bandwidth),
        _ => values::parse_count(text)
            .ok()
            .and_then(NonZeroU32::new)
            .filter(|factor| factor.get() <= MAX_DILATION)
            .map(Dilation::Fixed)
            .ok_or_else(|| {
                format!("expected a whole number from 1 to {MAX_DILATION}, latency or bandwidth")
            }),
    }
}
