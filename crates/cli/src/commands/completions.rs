//! `pcmdimm completions`: generates shell completion scripts.

use std::process::ExitCode;

use clap_complete::Shell;

use crate::args::values;

/// Print a shell completion script
///
/// For bash: pcmdimm completions bash > ~/.local/share/bash-completion/completions/pcmdimm
#[derive(clap::Args)]
pub(super) struct CompletionsArgs {
    /// The shell to generate the script for
    #[arg(value_parser = values::enum_parser::<Shell>())]
    shell: Shell,
}

pub(super) fn run(args: CompletionsArgs, mut cli: clap::Command) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut cli, "pcmdimm", &mut script);
    crate::output::write_stdout(&script)?;
    Ok(ExitCode::SUCCESS)
}
