//! `pcmdimm image export`: copies a region to a raw file.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::access::{RegionArg, is_image_itself, open_read_only, run_interruptible};
use crate::args::values;
use crate::files::is_standard_stream;

/// Copy a region to a raw, sparse file
#[derive(clap::Args)]
pub(super) struct ExportArgs {
    /// The image file
    image: PathBuf,
    /// The file to write (- for standard output)
    file: PathBuf,
    /// The region to copy
    #[arg(long, value_parser = values::enum_parser::<RegionArg>())]
    region: RegionArg,
    /// Overwrite the file if it exists
    #[arg(long)]
    force: bool,
    /// Write zeros for poisoned lines, instead of failing at the first one
    #[arg(long)]
    zero_unreadable: bool,
}

pub(super) fn run(args: &ExportArgs) -> anyhow::Result<ExitCode> {
    ensure!(
        !is_image_itself(&args.image, &args.file),
        "an image cannot be exported over itself"
    );
    let mut device = open_read_only(&args.image)?;
    let region = args.region.into();
    if let Some(stream) = open_stream(args)? {
        device.export_to_stream(region, stream, &args.file, args.zero_unreadable)?;
        return Ok(ExitCode::SUCCESS);
    }
    if let Ok(existing) = args.file.metadata() {
        let name = args.file.display();
        ensure!(
            existing.is_file(),
            "{name} is not a regular file; name a file, or use - and redirect"
        );
        ensure!(
            existing.len() == 0 || args.force,
            "{name} exists; replace it with --force, or choose another name"
        );
    }
    run_interruptible(|is_interrupted| {
        Ok(device.export_to_file(region, &args.file, args.zero_unreadable, is_interrupted)?)
    })
}

/// Opens the destination if it is standard output, a FIFO or a character device. Returns `None` for
/// any other destination, and fails if standard output is selected and is a terminal.
fn open_stream(args: &ExportArgs) -> anyhow::Result<Option<File>> {
    if is_standard_stream(&args.file) {
        ensure!(
            !io::stdout().is_terminal(),
            "standard output is a terminal; redirect it to a file or a pipe"
        );
        return Ok(Some(io::stdout().as_fd().try_clone_to_owned()?.into()));
    }
    let file_type = args.file.metadata().map(|metadata| metadata.file_type());
    if !file_type.is_ok_and(|file_type| file_type.is_fifo() || file_type.is_char_device()) {
        return Ok(None);
    }
    let stream = File::options().write(true).open(&args.file);
    stream
        .map(Some)
        .with_context(|| format!("cannot write {}", args.file.display()))
}
