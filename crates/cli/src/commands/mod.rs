//! The subcommands. Each module has a clap struct of arguments and a `run` function.

mod calibrate;
mod completions;
mod crash_test;
mod ctl;
mod doctor;
mod image;
mod man;
mod param;
mod profiles;
mod replay;
mod report;
mod run;
mod serve;
mod sweep;
mod top;

use std::process::ExitCode;

use clap::CommandFactory;

const MANUAL_HINT: &str = "The manual starts at README.md and docs/tutorial.md, in the repository \
    or, with the Debian package, in /usr/share/doc/pcmdimm.";

/// An emulated hybrid memory module with timing, wear and power loss.
#[derive(clap::Parser)]
#[command(name = "pcmdimm", version, after_help = MANUAL_HINT, max_term_width = 100)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Subcommand,
}

#[derive(clap::Subcommand)]
enum Subcommand {
    Run(run::RunArgs),
    CrashTest(crash_test::CrashTestArgs),
    Serve(serve::ServeArgs),
    Replay(replay::ReplayArgs),
    Sweep(sweep::SweepArgs),
    Report(report::ReportArgs),
    Ctl(ctl::CtlArgs),
    Top(top::TopArgs),
    Image(image::ImageArgs),
    Param(param::ParamArgs),
    Profiles(profiles::ProfilesArgs),
    /// Measure this host's processor, and print matching cpu settings for --config
    ///
    /// With these settings, programs take about as long in a guest as on this host. The measurement
    /// takes half a minute, and needs an idle host. To use a profile other than hybrid, add a first
    /// line such as: profile = "optane"
    Calibrate,
    Doctor(doctor::DoctorArgs),
    Completions(completions::CompletionsArgs),
    Man(man::ManArgs),
}

impl Cli {
    /// Runs the subcommand. If it fails, the caller prints the error and selects the exit status.
    pub(crate) fn run(self) -> anyhow::Result<ExitCode> {
        if matches!(self.command, Subcommand::Replay(_) | Subcommand::Sweep(_)) {
            crate::out_of_memory::spawn_monitor();
        }
        match self.command {
            Subcommand::Run(args) => run::run(args),
            Subcommand::CrashTest(args) => crash_test::run(args, Self::command()),
            Subcommand::Serve(args) => serve::run(args),
            Subcommand::Replay(args) => replay::run(args),
            Subcommand::Sweep(args) => sweep::run(args),
            Subcommand::Report(args) => report::run(args),
            Subcommand::Ctl(args) => ctl::run(args),
            Subcommand::Top(args) => top::run(args),
            Subcommand::Image(args) => image::run(args),
            Subcommand::Param(args) => param::run(args),
            Subcommand::Profiles(args) => profiles::run(args),
            Subcommand::Calibrate => calibrate::run(),
            Subcommand::Doctor(args) => doctor::run(args),
            Subcommand::Completions(args) => completions::run(args, Self::command()),
            Subcommand::Man(args) => man::run(args, Self::command()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::any::TypeId;
    use std::num::NonZeroUsize;

    use clap::{Arg, Command};

    use super::*;

    /// Asserts that each option of `command` and of its subcommands accepts `0x1` if it is an
    /// integer, and `NAME_` for `name` if it is an enum.
    fn assert_parsers_are_lenient(command: &Command) {
        let integer_types = [
            TypeId::of::<u8>(),
            TypeId::of::<u16>(),
            TypeId::of::<u32>(),
            TypeId::of::<u64>(),
            TypeId::of::<usize>(),
            TypeId::of::<NonZeroUsize>(),
        ];
        for arg in command
            .get_arguments()
            .filter(|arg| arg.get_action().takes_values())
        {
            let parser = arg.get_value_parser();
            let names = arg.get_possible_values().into_iter();
            let mut inputs: Vec<_> = names
                .map(|name| name.get_name().to_uppercase() + "_")
                .collect();
            if integer_types.iter().any(|&id| parser.type_id() == id) {
                inputs.push("0x1".to_owned());
            }
            for input in inputs {
                let isolated = Command::new("").arg(Arg::new("value").value_parser(parser.clone()));
                assert!(
                    isolated.try_get_matches_from(["", &input]).is_ok(),
                    "{} of {command} rejects {input}",
                    arg.get_id()
                );
            }
        }
        command
            .get_subcommands()
            .for_each(assert_parsers_are_lenient);
    }

    #[test]
    fn every_integer_and_enum_option_accepts_alternative_notations() {
        assert_parsers_are_lenient(&Cli::command());
    }
}
