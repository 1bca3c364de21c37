//! The options that select what is measured in a guest.

use pcmdimm_emulator::Options;

#[derive(clap::Args, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct MeasurementArgs {
    /// Attribute stalls and wear to functions, source lines and files
    #[arg(long)]
    hotspots: bool,

    /// Start timing and counting only when the guest runs `pcmdimm ctl reset-stats` or calls
    /// pcmdimm_reset_stats()
    #[arg(long)]
    fast_forward: bool,
}

impl MeasurementArgs {
    pub(crate) fn apply_to(self, options: Options) -> Options {
        options
            .hotspots(self.hotspots)
            .fast_forward(self.fast_forward)
    }
}
