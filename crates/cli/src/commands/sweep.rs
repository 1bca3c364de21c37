//! `pcmdimm sweep`: runs workloads on every combination of the values of some settings.

use std::ffi::OsString;
use std::fs::File;
use std::num::NonZeroUsize;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::ensure;
use pcmdimm_emulator::Options;
use pcmdimm_report::{CSV_SIGNATURE, SweepResults};
use pcmdimm_trace::{Format, TraceReader, Workload};

use super::report::PAGE_FORMAT;
use crate::args::device::DeviceArgs;
use crate::args::machine::MachineArgs;
use crate::args::measurement::MeasurementArgs;
use crate::args::shard::Shard;
use crate::args::values;
use crate::files::{OutputFile, ResultFormat};
use crate::progress::create_progress_bar;
use crate::sweep::{
    Axis, CustomMetric, Grid, GridSpec, GuestWorkload, PendingRuns, RunStore, Schedule, SweepInput,
};

const AFTER_HELP: &str = "\
Examples:
  pcmdimm sweep --vary near.size=0B,16MiB --baseline plain-dram -- ./my-program /mnt/pmem/data
  pcmdimm sweep --generate zipf,writes=30% --vary near.size=16MiB,64MiB --vary channels=1,2";

const CSV_FORMAT: ResultFormat = ResultFormat {
    name: "a sweep's table",
    matches_header: |header| header.starts_with(CSV_SIGNATURE.as_bytes()),
};

/// Run a program or replay traces on every combination of some settings, and compare delay and
/// energy
#[derive(clap::Args)]
#[command(mut_arg("image", |arg| arg.hide(true)), after_help = AFTER_HELP)]
pub(super) struct SweepArgs {
    /// Trace files to replay on every design
    #[arg(value_name = "TRACE", required_unless_present_any = ["workloads", "command"])]
    traces: Vec<PathBuf>,

    /// A built-in workload, as for replay (repeatable)
    #[arg(long = "generate", value_name = "WORKLOAD")]
    workloads: Vec<Workload>,

    /// A command to run in a guest on every design, instead of traces
    #[arg(value_name = "CMD", last = true)]
    command: Vec<OsString>,

    /// Add a custom metric: the number in the capture group of the pattern's last match in the
    /// command's output (repeatable)
    #[arg(long = "figure", value_name = "NAME=PATTERN")]
    custom_metrics: Vec<CustomMetric>,

    #[command(flatten)]
    measurement: MeasurementArgs,

    /// A setting, or `profile`, and the values to try (repeatable)
    #[arg(long = "vary", value_name = "KEY=VALUE,...", required = true)]
    axes: Vec<Axis>,

    /// Also report delay and energy relative to this profile, with optional overrides
    #[arg(long, value_name = "PROFILE[,KEY=VALUE]...")]
    baseline: Option<String>,

    /// The output directory for results.csv, report.html and each run's statistics. Replays that
    /// it already holds are reused, as are the guest runs of an interrupted or sharded sweep
    #[arg(long, value_name = "DIR", default_value = "sweep")]
    out: PathBuf,

    /// Run only shard I of N, counted from 1
    #[arg(long, value_name = "I/N", default_value_t)]
    shard: Shard,

    /// Import finished runs from another shard's output directory (repeatable)
    #[arg(long, value_name = "DIR")]
    merge: Vec<PathBuf>,

    /// The number of concurrent runs [default: one replay per host core, or one guest per two]
    #[arg(long, short, value_name = "N", value_parser = values::parse_nonzero_count)]
    jobs: Option<NonZeroUsize>,

    /// The traces' format [default: detected]
    #[arg(long, value_name = "F", value_parser = values::trace_format_parser())]
    format: Option<Format>,

    /// Exclude the first N requests of each run from its statistics
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::parse_count::<u64>)]
    warmup: u64,

    #[command(flatten)]
    machine: MachineArgs,

    #[command(flatten)]
    device: DeviceArgs,
}

/// Runs this shard's jobs that have no cached result. Once every job has a result, writes
/// `results.csv` and `report.html`, and prints the Pareto front.
pub(super) fn run(mut args: SweepArgs) -> anyhow::Result<ExitCode> {
    // Traces may follow `--` too, and must if their names start with a hyphen.
    if args
        .command
        .iter()
        .all(|argument| is_trace_file(argument.as_ref()))
    {
        args.traces
            .extend(args.command.drain(..).map(PathBuf::from));
    }
    args.validate()?;
    let grid = args.build_grid()?;
    let inputs = args.load_inputs()?;
    let schedule = Schedule::new(&grid, &inputs, args.warmup)?;

    let store = RunStore::open(&args.out, &args.merge)?;
    let csv_file = OutputFile::prepare(&args.out.join("results.csv"), CSV_FORMAT)?;
    let page_file = OutputFile::prepare(&args.out.join("report.html"), PAGE_FORMAT)?;
    let pending = schedule.find_pending_runs(&store, |index| args.shard.contains(index))?;
    errln!(
        "Runs: {} to do, {} already done, {} in the whole sweep",
        pending.pending_count(),
        pending.finished_count(),
        schedule.job_count()
    );
    run_with_progress(pending, &args)?;

    let directory = args.out.display();
    let Some(results) = schedule.collect_results(&store, &args.custom_metrics)? else {
        ensure!(
            args.shard != Shard::default(),
            "a run's statistics file in {directory} was removed during the sweep"
        );
        errln!(
            "Shard {} is done. Once the others are, repeat the command without --shard, and with \
             --merge DIR for each other output directory.",
            args.shard
        );
        return Ok(ExitCode::SUCCESS);
    };
    csv_file.write(results.to_csv().as_bytes())?;
    page_file.write(results.render_page().as_bytes())?;
    schedule.expire_guest_runs(&store)?;
    print_results(&results)?;
    errln!("Wrote {directory}/results.csv and {directory}/report.html");
    Ok(ExitCode::SUCCESS)
}

impl SweepArgs {
    fn has_command(&self) -> bool {
        !self.command.is_empty()
    }

    /// Rejects conflicting options. clap cannot, because the arguments after `--` may be traces.
    fn validate(&self) -> anyhow::Result<()> {
        if self.has_command() {
            ensure!(
                self.traces.is_empty() && self.workloads.is_empty() && self.warmup == 0,
                "a command after -- cannot be combined with traces, --generate or --warmup; use separate sweeps"
            );
        } else {
            ensure!(
                self.custom_metrics.is_empty() && self.measurement == MeasurementArgs::default(),
                "--figure, --hotspots and --fast-forward require a command after --"
            );
        }
        ensure!(
            self.device.image.is_none(),
            "a sweep creates a new module for each run, so it takes no --image; use --profile or --config"
        );
        Ok(())
    }

    /// Resolves the settings of each combination of the `--vary` values, and of `--baseline`.
    fn build_grid(&self) -> anyhow::Result<Grid> {
        Ok(Grid::new(&GridSpec {
            base_options: self.device.to_options(),
            is_profile_explicit: self.device.profile.is_some() || self.device.config.is_some(),
            is_block_size_explicit: self.device.assigns_block_size(),
            axes: &self.axes,
            baseline: self.baseline.as_deref(),
            input_count: self.traces.len() + self.workloads.len() + usize::from(self.has_command()),
        })?)
    }

    /// Returns the sweep's workloads: the traces, the generated workloads and the guest command.
    /// Each trace is read in full, to hash it.
    fn load_inputs(&self) -> anyhow::Result<Vec<SweepInput>> {
        let mut inputs = Vec::new();
        for path in &self.traces {
            inputs.push(SweepInput::from_trace(path, self.format)?);
        }
        inputs.extend(self.workloads.iter().map(SweepInput::from_generator));
        if self.has_command() {
            inputs.push(SweepInput::from_guest(GuestWorkload {
                argv: self.command.clone(),
                machine_factory: self.machine.to_factory(),
                options: self.measurement.apply_to(Options::new()),
                options_fingerprint: format!("{:?}, {:?}", self.machine, self.measurement),
            })?);
        }
        Ok(inputs)
    }
}

/// Executes `pending` with a progress bar. Without a terminal, logs a line after each guest run,
/// since those are slow.
fn run_with_progress(pending: PendingRuns, args: &SweepArgs) -> anyhow::Result<()> {
    let run_count = pending.pending_count();
    let bar = create_progress_bar(Some(run_count as u64));
    bar.tick();
    let logs_each_run = bar.is_hidden() && args.has_command();
    Ok(pending.execute(args.jobs, |design_name, has_failed| {
        bar.inc(1);
        if logs_each_run && !has_failed {
            errln!("{} of {run_count} runs: {design_name}", bar.position());
        }
        bar.set_message(format!("{} of {run_count} runs", bar.position()));
    })?)
}

/// Prints the Pareto front, the custom metrics and the warnings.
fn print_results(results: &SweepResults) -> anyhow::Result<()> {
    outln!(
        "Pareto front of delay and energy:\n  {}",
        results.describe_pareto_front().join("\n  ")
    )?;
    let custom_metrics = results.describe_custom_metrics();
    if !custom_metrics.is_empty() {
        outln!("Custom metrics:\n  {}", custom_metrics.join("\n  "))?;
    }
    for warning in results.list_all_warnings() {
        errln!("warning: {warning}");
    }
    Ok(())
}

/// Returns whether `path` is a regular file that is not executable or that parses as a trace.
fn is_trace_file(path: &Path) -> bool {
    let Ok(metadata) = path.metadata() else {
        return false;
    };
    let is_executable = metadata.permissions().mode() & 0o111 != 0;
    let parses =
        || File::open(path).is_ok_and(|file| TraceReader::with_file_name(file, path, None).is_ok());
    metadata.is_file() && (!is_executable || parses())
}
