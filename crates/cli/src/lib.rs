//! The `pcmdimm` command, as a library for programs that add a custom scheduler or wear leveller.
//!
//! ```no_run
//! use pcmdimm::{BankQueue, Scheduler};
//!
//! struct Newest;
//!
//! impl Scheduler for Newest {
//!     fn choose(&mut self, queue: &BankQueue) -> usize {
//!         queue.waiting.iter().rposition(|access| access.is_ready).unwrap_or(0)
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     pcmdimm::add_scheduler("newest", |_settings| Newest);
//!     pcmdimm::main() // as in `replay --set own.scheduler=newest TRACE`
//! }
//! ```

#[macro_use]
mod output;

mod args;
mod commands;
mod files;
mod out_of_memory;
mod progress;
mod signals;
mod sweep;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use commands::Cli;

pub use out_of_memory::Allocator;
pub use pcmdimm_controller::{BankQueue, Leveller, Scheduler, Waiting, Work};
pub use pcmdimm_device::{Settings, add_leveller, add_scheduler};

/// The exit status after an error in any subcommand but `run`.
const ERROR_STATUS: u8 = 2;
/// The exit status after an error in `run`, which otherwise exits with the guest command's status.
const RUN_ERROR_STATUS: u8 = 125;

/// Parses this process's arguments, runs the subcommand, and returns the exit status.
pub fn main() -> ExitCode {
    // clap does not report the subcommand if parsing fails, so the raw argument is tested.
    let is_run = std::env::args_os().nth(1).is_some_and(|name| name == "run");
    let error_status = if is_run {
        RUN_ERROR_STATUS
    } else {
        ERROR_STATUS
    };
    out_of_memory::set_exit_status(error_status);
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            let _ = error.print();
            // `--help` and `--version` are also returned as errors.
            return if error.use_stderr() {
                error_status.into()
            } else {
                ExitCode::SUCCESS
            };
        }
    };
    init_logging();
    cli.run().unwrap_or_else(|error| {
        errln!("pcmdimm: error: {error:#}");
        error_status.into()
    })
}

/// Sends log records to standard error. `PCMDIMM_LOG` sets the filter, which defaults to `warn`.
fn init_logging() {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("PCMDIMM_LOG", "warn"))
        .format(|formatter, record| {
            let level = match record.level() {
                log::Level::Warn => "warning".to_owned(),
                level => level.as_str().to_lowercase(),
            };
            writeln!(formatter, "pcmdimm: {level}: {}", record.args())
        })
        .init();
}
