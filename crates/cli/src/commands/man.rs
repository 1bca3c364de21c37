//! `pcmdimm man`: generates man pages from the text of `--help`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

/// Print the man page, or write one for each subcommand
#[derive(clap::Args)]
pub(super) struct ManArgs {
    /// Write pcmdimm.1, pcmdimm-run.1 and so on to this directory, such as ~/.local/share/man/man1
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    out_dir: Option<PathBuf>,
}

pub(super) fn run(args: ManArgs, cli: clap::Command) -> anyhow::Result<ExitCode> {
    let cli = cli.disable_help_subcommand(true);
    if let Some(directory) = args.out_dir {
        std::fs::create_dir_all(&directory)
            .and_then(|()| clap_mangen::generate_to(cli, &directory))
            .with_context(|| format!("cannot write the man pages to {}", directory.display()))?;
    } else {
        let mut page = Vec::new();
        clap_mangen::Man::new(cli).render(&mut page)?;
        crate::output::write_stdout(&page)?;
    }
    Ok(ExitCode::SUCCESS)
}
