//! `pcmdimm crash-test`: runs a checker on the crash images of a workload.

mod command_line;
mod interruption;
mod progress;
mod report;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::ValueHint;
use pcmdimm_crash::crash_test::{self, CrashTestOptions, CrashTestOutcome, ShardSelection};
use pcmdimm_crash::guest::CheckLocation;

use crate::args::device::DeviceArgs;
use crate::args::machine::MachineArgs;
use crate::args::shard::Shard;
use crate::args::values;
use crate::files::JsonOutput;
use crate::signals::INTERRUPTED_STATUS;
use command_line::CommandLine;
use interruption::InterruptHandler;
use progress::ConsoleObserver;
use report::{FINDINGS_FORMAT, ResultPrinter};

#[derive(clap::ValueEnum, Clone, Copy)]
enum CheckLocationArg {
    /// In a sandbox on the host if possible, with a guest to confirm each failure
    Auto,
    /// Only on the host
    Host,
    /// Only in a guest
    Guest,
}

/// Check that a workload survives a power cut at any point
///
/// Records --run once in a guest, builds the crash images that x86's persistence rules allow, and
/// runs --check on each. Far memory is /mnt/pmem. Exits with status 0 if every image passes, and
/// with 1 otherwise. Without --check, it reports the stores that never became durable.
#[derive(clap::Args)]
pub(super) struct CrashTestArgs {
    /// A shell command that initializes far memory; its writes are durable
    #[arg(long, value_name = "SH", value_hint = ValueHint::CommandString)]
    setup: Option<OsString>,

    /// The workload, as a shell command
    #[arg(long, value_name = "SH", value_hint = ValueHint::CommandString, required_unless_present = "recording")]
    run: Option<OsString>,

    /// The checker: a shell command that exits with status 0 on a consistent image. The file
    /// $PCMDIMM_PROGRESS holds the workload's output up to the power cut
    #[arg(long, value_name = "SH", value_hint = ValueHint::CommandString)]
    check: Option<OsString>,

    /// Where the checker runs
    #[arg(long, value_name = "PLACE", default_value = "auto", requires = "check")]
    #[arg(value_parser = values::enum_parser::<CheckLocationArg>())]
    check_on: CheckLocationArg,

    /// The number of concurrent checks [default: one per host core, and one guest]
    #[arg(long, value_name = "N", requires = "check", value_parser = values::count_parser(1..=1024_u16))]
    jobs: Option<u16>,

    /// If all images pass, cut the power a second time during this many recoveries
    #[arg(long, value_name = "N", default_value_t = 4, requires = "check")]
    #[arg(value_parser = values::count_parser(0..=1000_u16))]
    recoveries: u16,

    /// The shell command that performs a recovery [default: --check]
    #[arg(long, value_name = "SH", value_hint = ValueHint::CommandString, requires = "check")]
    recover: Option<OsString>,

    /// Check at most this many images, the most likely to fail first; 0 only saves the recording
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = values::count_parser(0..=1_000_000_u32))]
    max_images: u32,

    /// The timeout of each check [default: ten times the longest check so far, at least 10]
    #[arg(long, value_name = "SECONDS", value_parser = values::parse_seconds)]
    timeout: Option<u32>,

    /// Stop at the first failure
    #[arg(long, conflicts_with_all = ["shard", "merge"])]
    fail_fast: bool,

    /// Allow torn writes to ext4's metadata blocks too, which ext4 does not survive
    #[arg(long)]
    torn_blocks: bool,

    /// Write the findings as JSON (- for standard output)
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// The output directory for recordings and shards' findings; it is created only if needed
    #[arg(long, value_name = "DIR", default_value = "pcmdimm-crash", value_hint = ValueHint::DirPath)]
    out: PathBuf,

    /// Use this saved recording, instead of --setup and --run
    #[arg(long, value_name = "FILE", conflicts_with_all = ["setup", "run", "torn_blocks", "image", "pmem"])]
    recording: Option<PathBuf>,

    /// Check only this crash state of the recording, as named in a failure report
    #[arg(long, value_name = "STATE", requires = "recording", requires = "check")]
    #[arg(conflicts_with_all = ["run", "shard", "merge", "max_images", "json"])]
    only: Option<String>,

    /// Save that crash state as a module image, as it was before the check
    #[arg(long, value_name = "PATH", requires = "only", conflicts_with = "run")]
    keep: Option<PathBuf>,

    /// Check only shard I of N; shards with the same --out share one recording
    #[arg(long, value_name = "I/N", requires = "check")]
    shard: Option<Shard>,

    /// Report the combined findings of this command's shards
    #[arg(long, conflicts_with = "shard", requires = "check")]
    merge: bool,

    #[command(flatten)]
    machine: MachineArgs,

    #[command(flatten)]
    device: DeviceArgs,
}

/// Runs the crash test and prints its result. The exit status is 0 if it passed, 1 if it failed,
/// and 130 after an interrupt. `cli` reparses the arguments, for the campaign ID and the
/// reproduction commands.
pub(super) fn run(args: CrashTestArgs, cli: clap::Command) -> anyhow::Result<ExitCode> {
    let json_output = JsonOutput::prepare(args.json.as_deref(), FINDINGS_FORMAT)?;
    let command_line = CommandLine::from_process_args(cli)?;
    let interrupt_handler = InterruptHandler::new(json_output.select_text_stream());
    let printer = ResultPrinter {
        command_line: &command_line,
        output_directory: &args.out,
        json_output,
    };
    let options = args.to_options(&command_line);
    let result = crash_test::run(
        &options,
        &mut ConsoleObserver::new(&printer, &interrupt_handler, options.pmem_mode),
    );
    if result.is_err() && interrupt_handler.is_interrupted() {
        interrupt_handler.print_counts_once();
        return Ok(INTERRUPTED_STATUS.into());
    }
    let has_passed = match result? {
        CrashTestOutcome::Recorded(recording) => {
            outln!("{}", recording.path.display())?;
            true
        }
        CrashTestOutcome::SingleImage(None) => {
            outln!("PASSED: the image passes the check")?;
            true
        }
        CrashTestOutcome::SingleImage(Some(failure)) => {
            outln!("{failure}")?;
            false
        }
        CrashTestOutcome::Audited(audit) => {
            printer.print_audit(&audit)?;
            audit.has_passed()
        }
        CrashTestOutcome::Finished(findings, recoveries) => {
            if args.shard.is_some() {
                errln!(
                    "pcmdimm: once all shards are done, repeat the command with --merge instead of --shard"
                );
            }
            printer.print_summary(&findings, &recoveries, args.shard)?;
            findings.failed_count() + recoveries.failed_count == 0
        }
    };
    Ok(if has_passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

impl CrashTestArgs {
    fn to_options(&self, command_line: &CommandLine) -> CrashTestOptions {
        CrashTestOptions {
            setup_script: self.setup.clone(),
            workload_script: self.run.clone(),
            check_script: self.check.clone(),
            recovery_script: self.recover.clone(),
            check_location: match self.check_on {
                CheckLocationArg::Auto => CheckLocation::Auto,
                CheckLocationArg::Host => CheckLocation::Host,
                CheckLocationArg::Guest => CheckLocation::Guest,
            },
            job_count: self.jobs.map(usize::from),
            timeout: self
                .timeout
                .map(|seconds| Duration::from_secs(seconds.into())),
            recovery_count: self.recoveries.into(),
            max_images: self.max_images as usize,
            seed: self.device.seed.unwrap_or(0),
            fail_fast: self.fail_fast,
            torn_blocks: self.torn_blocks,
            output_directory: self.out.clone(),
            recording_path: self.recording.clone(),
            only_state: self.only.clone(),
            saved_image_path: self.keep.clone(),
            campaign_id: command_line.to_campaign_id(),
            shard: self.shard.map(|shard| ShardSelection {
                number: shard.number as u64,
                count: shard.count as u64,
                contains: Box::new(move |image_index| shard.contains(image_index)),
            }),
            merge: self.merge,
            machine_factory: self.machine.to_factory(),
            pmem_mode: self.machine.pmem_mode(),
            device: self.device.to_options(),
            image_path: self.device.image.clone(),
        }
    }
}
