//! `pcmdimm image`: offline operations on an image, while no module has it open.

mod access;
mod export;
mod import;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use pcmdimm_device::{DeviceOptions, FORMAT_VERSION, OpenMode, repair_image, verify_image};
use pcmdimm_engine::control::ControlCommand;
use pcmdimm_units::format::format_count_of;

use crate::args::device::DeviceArgs;
use crate::args::fault_injection::{AgeArgs, InjectArgs};
use access::power_cycle;
pub(super) use access::{modify_image, open_read_only};

/// The most addresses of poisoned lines that `image check` prints.
const MAX_LISTED_LINES: usize = 20;

/// Create, inspect, check, import into or export from a module's image
#[derive(clap::Args)]
pub(super) struct ImageArgs {
    #[command(subcommand)]
    action: ImageAction,
}

#[derive(clap::Subcommand)]
enum ImageAction {
    /// Create an image
    Create {
        /// The file to create
        #[arg(
            value_name = "IMAGE",
            required_unless_present = "image",
            conflicts_with = "image"
        )]
        path: Option<PathBuf>,
        #[command(flatten)]
        device: DeviceArgs,
    },
    /// Print the module's size, health, wear and last save
    Info(InfoArgs),
    /// Verify every checksum, and list the poisoned lines
    Check {
        /// The image file
        image: PathBuf,
    },
    /// Discard the corrupt parts of an image, so that the rest can be used
    ///
    /// A corrupt superblock is restored from its copy, without data loss. A corrupt page reads as
    /// zeros afterwards. If that page held the module's metadata, other data may be wrong too, so
    /// repair a copy and verify the data that you recover.
    Repair {
        /// The image file
        image: PathBuf,
    },
    /// Change an image's settings permanently; --set overrides them for one run only
    Set {
        /// The image file
        image: PathBuf,
        /// The new values, such as media.write_latency=2us
        #[arg(value_name = "KEY=VALUE", required = true)]
        settings: Vec<String>,
    },
    Import(import::ImportArgs),
    Export(export::ExportArgs),
    /// Add wear and resistance drift without simulating the writes or the time
    Age {
        /// The image file
        image: PathBuf,
        #[command(flatten)]
        age: AgeArgs,
    },
    /// Flip bits in the cells of one line
    Inject {
        /// The image file
        image: PathBuf,
        #[command(flatten)]
        inject: InjectArgs,
    },
}

#[derive(clap::Args)]
struct InfoArgs {
    /// The image file
    image: PathBuf,
    /// Print JSON, with every setting
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: ImageArgs) -> anyhow::Result<ExitCode> {
    match args.action {
        ImageAction::Create { path, device } => create_image(path, &device)?,
        ImageAction::Info(args) => print_info(&args)?,
        ImageAction::Check { image } => check_image(&image)?,
        ImageAction::Repair { image } => repair_and_check_image(&image)?,
        ImageAction::Set { image, settings } => {
            let options = DeviceOptions::new()
                .image(image)
                .open_mode(OpenMode::Reconfigure);
            power_cycle(&settings.into_iter().fold(options, DeviceOptions::set))?;
        }
        ImageAction::Import(args) => return import::run(&args),
        ImageAction::Export(args) => return export::run(&args),
        ImageAction::Age { image, age } => apply_command(&image, &age.to_command())?,
        ImageAction::Inject { image, inject } => apply_command(&image, &inject.to_command())?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Creates the image at `path` or else at `--image`, and prints its status.
fn create_image(path: Option<PathBuf>, device: &DeviceArgs) -> anyhow::Result<()> {
    let image = path
        .or(device.image.clone())
        .context("missing the path of the image to create")?;
    power_cycle(
        &device
            .to_options()
            .image(&image)
            .open_mode(OpenMode::Create),
    )?;
    print_info(&InfoArgs { image, json: false })
}

fn print_info(InfoArgs { image, json }: &InfoArgs) -> anyhow::Result<()> {
    let mut device = open_read_only(image)?;
    let mut status = device.build_status_report();
    let poisoned_count = device.poisoned_lines().len() as u64;
    let allocated_bytes = image.metadata()?.blocks() * 512;
    let version = device.image_format_version().unwrap_or(FORMAT_VERSION);
    if *json {
        status.json["file"] = serde_json::json!({"format": version, "bytes": allocated_bytes});
        status.json["unreadable_lines"] = poisoned_count.into();
        return outln!("{:#}", status.json);
    }
    if poisoned_count > 0 {
        let lines = format_count_of(poisoned_count, "line");
        status.text += &format!("\n  Unreadable   {lines}, which `pcmdimm image check` lists");
    }
    let allocated_mib = allocated_bytes as f64 / f64::from(1 << 20);
    outln!(
        "{}: format {version}, {allocated_mib:.1} MiB on disk\n{}",
        image.display(),
        status.text
    )
}

/// Verifies the checksums of `image`, and prints its poisoned lines. Fails only if the file is
/// corrupt or unreadable: poisoned lines are valid module state.
fn check_image(image: &Path) -> anyhow::Result<()> {
    verify_image(image)?;
    let mut device = open_read_only(image)?;
    let poisoned_lines = device.poisoned_lines();
    if let Some(error) = device.storage_error() {
        return Err(error.clone().into());
    }
    outln!("{}: the file is intact", image.display())?;
    if poisoned_lines.is_empty() {
        return Ok(());
    }
    let mut addresses: Vec<_> = poisoned_lines
        .iter()
        .take(MAX_LISTED_LINES)
        .map(|address| format!("{address:#x}"))
        .collect();
    if poisoned_lines.len() > MAX_LISTED_LINES {
        addresses.push("...".into());
    }
    outln!(
        "poisoned lines, which cannot be read until they are written: {} ({})",
        poisoned_lines.len(),
        addresses.join(", ")
    )
}

/// Repairs `image` in place, which may discard corrupt data, prints each repair, and then runs
/// `check_image`.
fn repair_and_check_image(image: &Path) -> anyhow::Result<()> {
    let repairs = repair_image(image)?;
    if repairs.superblock_rewritten {
        outln!("restored a superblock from its copy, without data loss")?;
    }
    if repairs.journal_truncated {
        outln!(
            "truncated the journal, which discards the last writes before the module's process died"
        )?;
    }
    if repairs.pages_dropped > 0 {
        outln!(
            "pages of 4 KiB that now read as zeros: {}",
            repairs.pages_dropped
        )?;
    }
    if repairs.index_pages_dropped > 0 {
        outln!(
            "ranges of up to 2 MiB that now read as zeros: {}",
            repairs.index_pages_dropped
        )?;
    }
    check_image(image)
}

/// Executes a control command on the module in `image`, and prints the reply.
fn apply_command(image: &Path, command: &ControlCommand) -> anyhow::Result<()> {
    let reply = modify_image(image, |device| Ok(command.apply_to(device)?))?;
    outln!("{}", reply.text)
}
