//! `pcmdimm image import`: copies a raw file into a region.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, ensure};

use super::access::{RegionArg, is_image_itself, run_interruptible, with_powered_device};
use crate::args::values;
use crate::files::open_input;

/// Copy a raw file to the start of a region, without modelling time or wear
///
/// The rest of the region is unchanged.
#[derive(clap::Args)]
pub(super) struct ImportArgs {
    /// The image file
    image: PathBuf,
    /// The raw file to read (- for standard input)
    file: PathBuf,
    /// The region to write
    #[arg(long, value_parser = values::enum_parser::<RegionArg>())]
    region: RegionArg,
}

pub(super) fn run(args: &ImportArgs) -> anyhow::Result<ExitCode> {
    ensure!(
        !is_image_itself(&args.image, &args.file),
        "an image cannot be imported into itself"
    );
    let name = args.file.display();
    let source = open_input(&args.file).with_context(|| format!("cannot read {name}"))?;
    ensure!(
        !source.metadata()?.is_dir(),
        "{name} is a directory; name a raw file"
    );
    run_interruptible(|is_interrupted| {
        let byte_count = with_powered_device(&args.image, |device| {
            Ok(device.import_from_file(args.region.into(), source, &args.file, is_interrupted)?)
        })?;
        errln!("imported {byte_count} bytes");
        Ok(())
    })
}
