//! `pcmdimm ctl`: sends a control command to a running module.

use std::process::ExitCode;

use pcmdimm_device::{CacheMode, Settings, StickyRegister};
use pcmdimm_engine::control::ControlCommand;
use pcmdimm_units::Size;

use crate::args::control::{ControlTarget, describe_module, list_running_modules};
use crate::args::fault_injection::{AgeArgs, InjectArgs};
use crate::args::values;

/// Query or control a module that `run` or `serve` is running
///
/// Inside a guest of `run`, the default target is that guest's module.
#[derive(clap::Args)]
pub(super) struct CtlArgs {
    #[command(subcommand)]
    action: CtlAction,

    /// Print the reply as JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    target: ControlTarget,
}

#[derive(clap::Subcommand)]
enum CtlAction {
    /// List your running modules
    List,
    /// Print the current statistics
    #[command(alias = "statistics")]
    Stats,
    /// Reset the statistics, for example after a warm-up
    ResetStats,
    /// Start a named phase, which gets separate statistics; a name may be reused
    Phase {
        /// The phase's name, of at most 64 bytes
        name: String,
    },
    /// Change latencies of the media or near memory, until the module is powered off
    Set {
        /// The new values, such as media.read_latency=300ns
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<String>,
    },
    /// Print the module's size, health, wear and last save
    Status,
    /// Cut the power, and wait until the module is off
    PowerCut,
    /// Save volatile memory now, on mains power
    Save,
    /// Change the mode of the memory-side cache, until the module is powered off
    Mode {
        /// write-back, bypass, read-cache-write-bypass or read-cache-write-through
        #[arg(value_parser = Settings::parse_value::<CacheMode>)]
        mode: CacheMode,
        /// The start of the address range, a multiple of 4KiB; far memory starts at 0
        #[arg(long, value_name = "ADDRESS", default_value = "0", value_parser = values::parse_address)]
        start: u64,
        /// The length of the address range in bytes [default: to the end]
        #[arg(long, value_parser = values::parse_address)]
        size: Option<u64>,
    },
    /// Read or write a sticky register
    Register {
        /// control, debug, scratchpad0, scratchpad1 or training
        #[arg(value_parser = Settings::parse_value::<StickyRegister>)]
        register: StickyRegister,
        /// The 32-bit value to write
        #[arg(value_parser = values::parse_count::<u32>)]
        value: Option<u32>,
    },
    Age(AgeArgs),
    Inject(InjectArgs),
}

pub(super) fn run(args: CtlArgs) -> anyhow::Result<ExitCode> {
    let command = match args.action {
        CtlAction::List => return print_running_modules(&args),
        CtlAction::Stats => ControlCommand::Statistics,
        CtlAction::ResetStats => ControlCommand::ResetStatistics,
        CtlAction::Phase { name } => ControlCommand::Phase { name },
        CtlAction::Set { settings } => ControlCommand::Set { settings },
        CtlAction::Status => ControlCommand::Status,
        CtlAction::PowerCut => ControlCommand::PowerCut,
        CtlAction::Save => ControlCommand::Save,
        CtlAction::Mode { mode, start, size } => ControlCommand::Mode {
            mode,
            start: Size::new(start),
            size: size.map(Size::new),
        },
        CtlAction::Register { register, value } => ControlCommand::Register { register, value },
        CtlAction::Age(age) => age.to_command(),
        CtlAction::Inject(inject) => inject.to_command(),
    };
    let reply = args.target.send_command(&command)?;
    if args.json {
        outln!("{:#}", reply.json)?;
    } else {
        outln!("{}", reply.text)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn print_running_modules(args: &CtlArgs) -> anyhow::Result<ExitCode> {
    let modules = list_running_modules()?;
    if args.json {
        let entries = modules
            .iter()
            .map(|module| serde_json::json!({"pid": module.pid()}));
        outln!("{:#}", entries.collect::<serde_json::Value>())?;
    } else {
        for module in &modules {
            outln!("{}", describe_module(module))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
