//! `pcmdimm doctor`: checks the host's prerequisites, and prints a remedy for each missing one.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::time::Instant;

use pcmdimm_emulator::ClockSupport;
use pcmdimm_guest::{Error, Kernel, Qemu, find_tool};
use rustix::process::{Signal, set_parent_process_death_signal};

/// Check that this host can run guests, and print a remedy for each problem
///
/// Exits with status 1 if a prerequisite of `run` is missing.
#[derive(clap::Args)]
pub(super) struct DoctorArgs {
    /// First unpack Debian's or Ubuntu's kernel into your cache; this needs no root and installs
    /// nothing
    #[arg(long)]
    fetch_kernel: bool,

    /// Skip the last check, which boots a guest
    #[arg(long)]
    no_boot: bool,
}

/// Programs that only some workloads use, with their Debian packages.
const OPTIONAL_TOOLS: [(&str, &str); 5] = [
    ("fio", "fio"),
    ("pmempool", "pmdk-tools"),
    ("ndctl", "ndctl"),
    ("modprobe", "kmod"),
    ("bwrap", "bubblewrap"),
];

/// A description of what a check found, or its problem.
type CheckResult = Result<String, Problem>;

struct Problem {
    description: String,
    remedy: String,
}

impl Problem {
    fn new(description: impl ToString, remedy: impl Into<String>) -> Self {
        Self {
            description: description.to_string(),
            remedy: remedy.into(),
        }
    }
}

/// Prints a row for each check of the host. Exits with status 1 if QEMU, its plugin support, a
/// kernel or `mke2fs` is missing, or if the test guest fails.
pub(super) fn run(args: DoctorArgs) -> anyhow::Result<ExitCode> {
    if args.fetch_kernel {
        errln!("pcmdimm: fetching a kernel for guests (up to 450 MB); nothing is installed");
        Kernel::fetch()?;
    }
    let mut is_ready = print_result("QEMU", "MISSING", check_qemu())?;
    is_ready &= print_result("kernel", "MISSING", check_kernel())?;
    is_ready &= print_result("mke2fs", "MISSING", check_tool("mke2fs", "e2fsprogs"))?;
    if let Some(qemu) = Qemu::find().ok().filter(Qemu::supports_plugin) {
        match pcmdimm_emulator::check_plugin(&qemu) {
            Ok(clock_support) => {
                print_result("plugin", "FAILED", Ok("QEMU loads it".into()))?;
                print_result("clock", "warning", check_clock(clock_support))?;
            }
            Err(error) => {
                is_ready = false;
                print_result(
                    "plugin",
                    "FAILED",
                    Err(Problem::new("not loaded", error.to_string())),
                )?;
            }
        }
    }
    for (name, package) in OPTIONAL_TOOLS {
        print_result(name, "optional", check_tool(name, package))?;
    }
    print_result("libpmemobj", "optional", check_pmdk_headers())?;
    print_result("cores", "warning", check_core_count())?;
    if is_ready && !args.no_boot {
        is_ready = print_result("guest", "FAILED", check_boot()?)?;
    }
    Ok(if is_ready {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Prints the row of the check `name`, labeled `ok` or `failure_label`. Returns whether it passed.
fn print_result(name: &str, failure_label: &str, result: CheckResult) -> anyhow::Result<bool> {
    match &result {
        Ok(description) => outln!("{:<8}  {name:<10}  {description}", "ok")?,
        Err(problem) => {
            outln!("{failure_label:<8}  {name:<10}  {}", problem.description)?;
            for line in problem.remedy.lines() {
                outln!("    {line}")?;
            }
        }
    }
    Ok(result.is_ok())
}

/// Returns how to install `tool` on this distribution. `package` is its Debian package.
fn get_install_hint(tool: &'static str, package: &'static str) -> String {
    Error::MissingTool { tool, package }
        .get_install_hint()
        .unwrap_or_default()
}

/// Checks that QEMU is installed and recent enough for the plugin, and describes its version.
fn check_qemu() -> CheckResult {
    let remedy = get_install_hint("QEMU", "qemu-system-x86");
    let qemu = match Qemu::find() {
        Ok(qemu) => qemu,
        Err(Error::MissingTool { .. }) => return Err(Problem::new("not installed", remedy)),
        Err(error) => return Err(Problem::new(error, remedy)),
    };
    let (major, minor) = qemu.version();
    let description = format!("{major}.{minor} at {}", qemu.path().display());
    if !qemu.supports_plugin() {
        let description =
            format!("{description} cannot time memory accesses, which requires 9.0 to 11.1");
        return Err(Problem::new(description, remedy));
    }
    Ok(description)
}

fn check_clock(support: ClockSupport) -> CheckResult {
    match support {
        ClockSupport::Available => Ok("the model can drive the guest's clock".into()),
        ClockSupport::Unavailable(reason) => Err(Problem::new(
            format!(
                "the plugin cannot control QEMU's clock, since {reason}; only --timing off and --clock host work"
            ),
            format!(
                "Use a QEMU that is built with --enable-modules, such as your distribution's:\n{}",
                get_install_hint("QEMU", "qemu-system-x86")
            ),
        )),
    }
}

fn check_kernel() -> CheckResult {
    match Kernel::find() {
        Ok(kernel) => Ok(format!(
            "{}, with all required modules",
            kernel.path().display()
        )),
        Err(error) => Err(Problem::new(
            "no readable kernel has the NVDIMM, virtio, 9p and ext4 modules",
            error.get_install_hint().unwrap_or_default(),
        )),
    }
}

fn check_tool(name: &'static str, package: &'static str) -> CheckResult {
    match find_tool(name) {
        Some(path) => Ok(path.display().to_string()),
        None => Err(Problem::new(
            "not installed",
            get_install_hint(name, package),
        )),
    }
}

fn check_pmdk_headers() -> CheckResult {
    let paths = [
        "/usr/include/libpmemobj.h",
        "/usr/local/include/libpmemobj.h",
    ];
    match paths.into_iter().find(|path| Path::new(path).exists()) {
        Some(path) => Ok(path.into()),
        None => Err(Problem::new(
            "no headers to build PMDK programs with",
            get_install_hint("libpmemobj", "libpmem-dev libpmemobj-dev"),
        )),
    }
}

/// Reports a problem if only one host core is available.
fn check_core_count() -> CheckResult {
    match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => Err(Problem::new(
            "1, which the guest and the module must share",
            "Expect slow runs, and late completions under KVM",
        )),
        count => Ok(count.to_string()),
    }
}

/// Runs `pcmdimm run` as a child process, with a command that tests for far memory and the disk.
/// Its working directory is `/`, which always exists and is read-only in the guest.
fn check_boot() -> anyhow::Result<CheckResult> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args("run -- test -d /mnt/pmem/lost+found -a -b /dev/vda".split(' '));
    // The child must terminate with this process, even after SIGKILL.
    // SAFETY: between fork and exec, the closure only makes a system call.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
    let start = Instant::now();
    let output = command.current_dir("/").output()?;
    if !output.status.success() {
        let description = format!("`pcmdimm run` ended with {}", output.status);
        return Ok(Err(Problem::new(
            description,
            String::from_utf8_lossy(&output.stderr),
        )));
    }
    let seconds = start.elapsed().as_secs_f64();
    Ok(Ok(format!(
        "booted, ran a command and shut down in {seconds:.1} s"
    )))
}
