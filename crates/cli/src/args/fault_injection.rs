//! The arguments of `age` and `inject`, which are subcommands of both `ctl` and `image`.

use pcmdimm_engine::control::ControlCommand;
use pcmdimm_units::Time;

use super::values;

/// Add wear and resistance drift without simulating the writes or the time
#[derive(clap::Args)]
#[group(required = true)]
pub(crate) struct AgeArgs {
    /// Add this many writes to every line, such as 1e7
    #[arg(long, value_name = "N", value_parser = values::parse_count::<u64>)]
    writes: Option<u64>,
    /// Then leave the module unpowered for this long, such as 10y
    #[arg(long, value_name = "TIME")]
    idle: Option<Time>,
}

impl AgeArgs {
    pub(crate) fn to_command(&self) -> ControlCommand {
        ControlCommand::Age {
            idle: self.idle.unwrap_or_default(),
            writes: self.writes.unwrap_or(0),
        }
    }
}

/// Flip bits in the cells of one line
#[derive(clap::Args)]
pub(crate) struct InjectArgs {
    /// An address in the line; far memory starts at 0, and the block region follows it
    #[arg(value_parser = values::parse_address)]
    address: u64,
    /// The number of bits to flip [default: one more than ECC corrects]
    #[arg(long, value_name = "N", value_parser = values::parse_count::<u32>)]
    bits: Option<u32>,
}

impl InjectArgs {
    pub(crate) fn to_command(&self) -> ControlCommand {
        ControlCommand::Inject {
            address: self.address,
            bits: self.bits,
        }
    }
}
