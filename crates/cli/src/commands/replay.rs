//! `pcmdimm replay`: runs a trace or a generated workload on a module, in virtual time.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressDrawTarget};
use pcmdimm_device::Device;
use pcmdimm_emulator::replay::{
    self, HookError, OpenTrace, ReplayHooks, ReplayOptions, ReplayStage,
};
use pcmdimm_trace::{Format, RequestLog, TraceFile, TraceReader, Workload};

use crate::args::device::DeviceArgs;
use crate::args::recording::{RecordingArgs, validate_recording_path};
use crate::args::values;
use crate::files::{JsonOutput, ResultFormat, STATISTICS_FORMAT, is_standard_stream, open_input};
use crate::progress::create_progress_bar;
use crate::signals::{INTERRUPTED_STATUS, register_interrupt_flag};

const AFTER_HELP: &str = "\
Workloads:
  sequential, random, zipf, chase, and the WHISPER mixes echo, tpcc, ycsb, ctree, hashmap, vacation.
  Keys, with their defaults: count=1M footprint=256MiB base=0 size=64B run=1 streams=1 writes=0%
  fences=0% flushes=0% skew=0.99 gap=0ns dependent=false persistent=false

Examples:
  pcmdimm replay --profile pcm-buffered mcf.trace.gz
  pcmdimm replay --generate zipf,writes=30%,footprint=64MiB --stats zipf.json";

/// The CSV file of `--log`, which is identified by its first column names.
const REQUEST_LOG_FORMAT: ResultFormat = ResultFormat {
    name: "a log of requests that pcmdimm wrote",
    matches_header: |header| {
        TraceFile::decompress_prefix(header).starts_with(&RequestLog::HEADER.as_bytes()[..48])
    },
};

/// Replay a memory trace or a built-in workload, in virtual time
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(super) struct ReplayArgs {
    /// A trace: plain, gzip, zstd, xz or bzip2 (- for standard input). Several traces run
    /// concurrently, one per core
    #[arg(value_name = "TRACE", required_unless_present = "generate")]
    traces: Vec<PathBuf>,

    /// Replay a built-in workload instead: `NAME[,KEY=VALUE]...`
    #[arg(long, value_name = "WORKLOAD", conflicts_with_all = ["traces", "format"])]
    generate: Option<Workload>,

    /// The trace's format [default: detected]
    #[arg(long, value_name = "F", value_parser = values::trace_format_parser())]
    format: Option<Format>,

    /// Exclude the first N requests from the statistics
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = values::parse_count::<u64>)]
    warmup: u64,

    /// Cut the power as soon as the last request has been issued, instead of shutting down
    #[arg(long)]
    power_cut: bool,

    /// Bypass the CPU cache model, even for a trace that was recorded before the caches
    #[arg(long)]
    no_cpu_cache: bool,

    /// Use the CPU cache model for any trace or workload
    #[arg(long, conflicts_with = "no_cpu_cache")]
    cpu_cache: bool,

    /// Write the statistics as JSON (- for standard output)
    #[arg(long, value_name = "FILE")]
    stats: Option<PathBuf>,

    /// Write each request's timestamps as CSV (compressed if .gz or .zst)
    #[arg(long, value_name = "FILE.csv")]
    log: Option<PathBuf>,

    #[command(flatten)]
    recording: RecordingArgs,

    #[command(flatten)]
    device: DeviceArgs,
}

impl ReplayArgs {
    fn to_options(&self) -> ReplayOptions {
        let mut device = self.device.to_options();
        if self.no_cpu_cache {
            device = device.set("trace.cpu_cache=false");
        } else if self.cpu_cache {
            device = device
                .set("trace.cpu_cache=true")
                .set("trace.force_cpu_cache=true");
        }
        ReplayOptions {
            device,
            image: self.device.image.clone(),
            is_block_size_explicit: self.device.assigns_block_size(),
            warmup_count: self.warmup,
            power_cut: self.power_cut,
        }
    }

    /// Opens the trace at `path`. Also returns a progress bar that tracks the bytes read from it.
    fn open_trace_with_bar(&self, path: &Path) -> anyhow::Result<(OpenTrace, ProgressBar)> {
        let name = if is_standard_stream(path) {
            ensure!(
                !io::stdin().is_terminal(),
                "standard input is a terminal; pipe a trace into it"
            );
            "standard input".into()
        } else {
            path.display().to_string()
        };
        let file = open_input(path).with_context(|| format!("cannot open {name}"))?;
        let metadata = file.metadata()?;
        ensure!(
            !self.recording.would_overwrite(&metadata),
            "{name} is the trace being replayed; record to another file"
        );
        let bar = create_progress_bar(metadata.is_file().then_some(metadata.len()));
        let reader = TraceReader::with_file_name(bar.wrap_read(file), path, self.format)
            .with_context(|| name.clone())?;
        Ok((OpenTrace { name, reader }, bar))
    }
}

pub(super) fn run(args: ReplayArgs) -> anyhow::Result<ExitCode> {
    let statistics_output = JsonOutput::prepare(args.stats.as_deref(), STATISTICS_FORMAT)?;
    let options = args.to_options();
    let mut hooks = ConsoleHooks {
        args: &args,
        trace_bars: Vec::new(),
        current_stage: None,
        interrupt_flag: None,
    };
    let report = match &args.generate {
        Some(workload) => replay::run_workload(workload, &options, &mut hooks)?,
        None => replay::run_traces(&args.traces, &options, &mut hooks)?,
    };
    statistics_output
        .select_text_stream()
        .write(format!("{}\n", report.statistics.summary()))?;
    statistics_output.write(&report.statistics)?;
    Ok(if report.is_interrupted {
        INTERRUPTED_STATUS.into()
    } else {
        ExitCode::SUCCESS
    })
}

/// Opens a replay's files, shows its progress, and stops it after a termination signal.
struct ConsoleHooks<'a> {
    args: &'a ReplayArgs,
    /// One bar for each trace that has been opened for the next stage.
    trace_bars: Vec<ProgressBar>,
    current_stage: Option<(ReplayStage, ProgressBar)>,
    /// `None` until the first stage begins. No file has been written before then, so a signal may
    /// kill the process while it blocks on a pipe or sizes the block region.
    interrupt_flag: Option<Arc<AtomicBool>>,
}

impl ReplayHooks for ConsoleHooks<'_> {
    fn open_trace(&mut self, path: &Path) -> Result<OpenTrace, HookError> {
        let (trace, bar) = self.args.open_trace_with_bar(path)?;
        self.trace_bars.push(bar);
        Ok(trace)
    }

    fn start_recording(&mut self, device: &mut Device) -> Result<(), HookError> {
        if let Some(path) = &self.args.log {
            validate_recording_path(path, REQUEST_LOG_FORMAT)?;
            device.add_recorder(path, |path| RequestLog::create(path))?;
        }
        Ok(self.args.recording.attach_recorders(device)?)
    }

    fn begin_stage(&mut self, stage: ReplayStage) -> Result<(), HookError> {
        if self.interrupt_flag.is_none() {
            self.interrupt_flag = Some(register_interrupt_flag()?);
        }
        let bar = match stage {
            ReplayStage::Workload { request_count } => create_progress_bar(Some(request_count)),
            ReplayStage::Alone { core } => self.trace_bars.swap_remove(core),
            ReplayStage::Trace | ReplayStage::Multiprogrammed => self.trace_bars.swap_remove(0),
        };
        for unused_bar in self.trace_bars.drain(..) {
            unused_bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        self.current_stage = Some((stage, bar));
        Ok(())
    }

    fn report_progress(&mut self, issued_count: u64) -> bool {
        if let Some((stage, bar)) = &self.current_stage
            && !bar.is_hidden()
        {
            // A trace's bar is advanced by its reader instead.
            if let ReplayStage::Workload { .. } = stage {
                bar.set_position(issued_count);
            }
            let requests = HumanCount(issued_count);
            bar.set_message(match stage {
                ReplayStage::Workload { .. } | ReplayStage::Trace => format!("{requests} requests"),
                ReplayStage::Alone { core } => format!("core {core} alone, {requests} requests"),
                ReplayStage::Multiprogrammed => format!("all cores, {requests} requests"),
            });
        }
        self.interrupt_flag
            .as_ref()
            .is_none_or(|flag| !flag.load(Ordering::Relaxed))
    }

    fn end_stage(&mut self) {
        self.trace_bars.clear();
        if let Some((_, bar)) = self.current_stage.take() {
            bar.finish_and_clear();
        }
    }
}
