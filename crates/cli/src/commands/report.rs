//! `pcmdimm report`: converts statistics files to an HTML page, folded stacks or a pprof profile.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use clap::builder::PossibleValuesParser;
use pcmdimm_report::{PAGE_SIGNATURE, Run, list_hotspot_metrics, render_page};
use pcmdimm_trace::TraceFile;

use crate::args::values::LenientNames;
use crate::files::{OutputFile, ResultFormat, is_standard_stream, open_input};

/// The HTML page of `report` or `sweep`.
pub(super) const PAGE_FORMAT: ResultFormat = ResultFormat {
    name: "a pcmdimm report",
    matches_header: |header| header.starts_with(PAGE_SIGNATURE.as_bytes()),
};

/// Lines of the form `outer;inner WEIGHT`.
const FOLDED_STACKS_FORMAT: ResultFormat = ResultFormat {
    name: "a file of folded stacks",
    matches_header: |header| {
        let text = String::from_utf8_lossy(header);
        let has_weight = |line: &str| {
            line.rsplit_once(' ')
                .is_some_and(|(_, weight)| weight.parse::<u64>().is_ok())
        };
        // The header's last line may be truncated.
        text.contains(';')
            && text
                .rsplit_once('\n')
                .is_some_and(|(lines, _)| lines.lines().all(has_weight))
    },
};

/// pcmdimm's profiles start with a `sample_type` whose name and unit are strings 1 and 2.
const PPROF_FORMAT: ResultFormat = ResultFormat {
    name: "a pprof profile that pcmdimm wrote",
    matches_header: |header| {
        TraceFile::decompress_prefix(header).starts_with(b"\n\x04\x08\x01\x10\x02")
    },
};

/// Input files must be smaller than this. Real statistics files are far smaller.
const INPUT_LIMIT_MIB: u64 = 64;

/// Generate an HTML page from the statistics of one or more runs
#[derive(clap::Args)]
pub(super) struct ReportArgs {
    /// Files that --stats wrote (- for standard input). Several are shown side by side
    #[arg(value_name = "STATS", required = true)]
    files: Vec<PathBuf>,

    /// The HTML file to write (- for standard output)
    #[arg(
        long,
        short,
        value_name = "FILE",
        default_value = "report.html",
        visible_alias = "out"
    )]
    output: PathBuf,

    /// Write a run's hotspots as folded stacks, instead of the page
    #[arg(long, value_name = "FILE", conflicts_with = "output")]
    folded: Option<PathBuf>,

    /// The metric that weights the folded stacks
    #[arg(long, default_value = "stall_ns", requires = "folded")]
    #[arg(value_parser = LenientNames(PossibleValuesParser::new(list_hotspot_metrics())))]
    measure: String,

    /// Write a run's hotspots as a gzipped pprof profile, instead of the page
    #[arg(long, value_name = "FILE", conflicts_with = "output")]
    pprof: Option<PathBuf>,
}

pub(super) fn run(args: ReportArgs) -> anyhow::Result<ExitCode> {
    if args.folded.is_some() || args.pprof.is_some() {
        export_hotspots(&args)?;
    } else {
        write_page(&args)?;
    }
    Ok(ExitCode::SUCCESS)
}

fn write_page(args: &ReportArgs) -> anyhow::Result<()> {
    let output = OutputFile::prepare(&args.output, PAGE_FORMAT)?;
    let mut runs = Vec::new();
    for path in &args.files {
        let name = select_run_name(path, &args.files);
        runs.push(load_run(path, &name).with_context(|| path.display().to_string())?);
    }
    output.write(render_page(&runs).as_bytes())?;
    if !output.is_stdout() {
        errln!("Wrote {}", args.output.display());
    }
    Ok(())
}

/// Writes the hotspots of one statistics file to `--folded`, `--pprof` or both. Fails if there are
/// several input files, or if the run has no hotspots.
fn export_hotspots(args: &ReportArgs) -> anyhow::Result<()> {
    let [input] = args.files.as_slice() else {
        bail!(
            "--folded and --pprof take one statistics file, but got {}",
            args.files.len()
        );
    };
    let run = load_run(input, "").with_context(|| input.display().to_string())?;
    ensure!(
        run.has_hotspots(),
        "{} has no hotspots; run the command again with --hotspots",
        input.display()
    );
    if let Some(path) = &args.folded {
        OutputFile::prepare(path, FOLDED_STACKS_FORMAT)?
            .write(run.to_folded_stacks(&args.measure).as_bytes())?;
    }
    if let Some(path) = &args.pprof {
        OutputFile::prepare(path, PPROF_FORMAT)?.write(&run.to_pprof())?;
    }
    Ok(())
}

/// Returns the file stem of `path`, or the whole path if that stem is not unique in `all_paths`.
fn select_run_name(path: &Path, all_paths: &[PathBuf]) -> String {
    if is_standard_stream(path) {
        return "standard input".into();
    }
    let same_stem_count = all_paths
        .iter()
        .filter(|other| other.file_stem() == path.file_stem())
        .count();
    match path.file_stem() {
        Some(stem) if same_stem_count == 1 => stem.to_string_lossy().into(),
        _ => path.display().to_string(),
    }
}

/// Reads the statistics file at `path`. `name` labels the run in the report.
fn load_run(path: &Path, name: &str) -> anyhow::Result<Run> {
    let mut input = open_input(path)?.take(INPUT_LIMIT_MIB << 20);
    let mut json = Vec::new();
    input.read_to_end(&mut json)?;
    ensure!(
        input.limit() > 0,
        "too large for a statistics file (limit {INPUT_LIMIT_MIB} MiB); name one that --stats wrote"
    );
    Ok(Run::from_json(name, &json)?)
}
