//! A guest command as the workload of a sweep.

use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use pcmdimm_device::{Device, Settings, Statistics};
use pcmdimm_emulator::{Emulator, Options, PowerOffReport};
use pcmdimm_guest::{GuestCommand, MachineFactory, Streams, TailBuffer};

use super::error::SweepError;
use super::hash::hash_file;

/// The number of trailing bytes of each output stream that the statistics store.
const STORED_OUTPUT_LEN: usize = 64 << 10;
/// The number of trailing bytes of each output stream that the error of a failed command shows.
const ERROR_OUTPUT_LEN: usize = 2000;
/// A file with one of these extensions counts as a program even if it is not executable.
const SCRIPT_EXTENSIONS: [&str; 8] = ["sh", "py", "pl", "rb", "js", "lua", "sql", "fio"];

/// A command, and the configuration of the guest that is booted for each of its runs.
pub(crate) struct GuestWorkload {
    /// The program and its arguments.
    pub(crate) argv: Vec<OsString>,
    pub(crate) machine_factory: MachineFactory,
    pub(crate) options: Options,
    /// Identifies `machine_factory` and `options` in the keys of cached runs.
    pub(crate) options_fingerprint: String,
}

impl GuestWorkload {
    /// Returns `argv` as UTF-8, with invalid bytes replaced.
    pub(super) fn to_argv_strings(&self) -> Vec<String> {
        self.argv
            .iter()
            .map(|argument| argument.to_string_lossy().into())
            .collect()
    }

    /// Returns a string that changes with the command, its options, and the contents of each
    /// program that it names, even inside a shell script argument.
    pub(super) fn compute_fingerprint(&self) -> String {
        let command_line = self.to_argv_strings().join(" ");
        let program_hashes: Vec<_> = command_line
            .split(|character: char| character.is_whitespace() || ";&|()'\"".contains(character))
            .chain(self.argv.iter().filter_map(|argument| argument.to_str()))
            .filter_map(|name| hash_file(find_program(name)?).ok())
            .collect();
        format!(
            "({:?}, {}, {program_hashes:?})",
            self.argv, self.options_fingerprint
        )
    }

    /// Boots a guest on a new module with `settings`, and runs the command, which must succeed.
    pub(super) fn run(&self, settings: &Settings) -> Result<Statistics, SweepError> {
        let setup = (self.machine_factory)().map_err(SweepError::MachineFactory)?;
        let mut options = self.options.clone();
        if let Some(mode) = setup.pmem_mode {
            options = options.pmem(mode);
        }
        let command = GuestCommand::new(&self.argv[0])
            .args(&self.argv[1..])
            .inherit_env()
            .current_dir(&setup.working_directory);
        let (emulator, launch) =
            Emulator::start(Device::new(settings.clone())?, setup.machine, &options)?;
        let mut stdout = TailBuffer::<STORED_OUTPUT_LEN>::default();
        let mut stderr = TailBuffer::<STORED_OUTPUT_LEN>::default();
        let result = emulator.boot(launch, |session| {
            session.run_command(&command, Streams::new(&mut stdout, &mut stderr))
        });
        let is_fast_forwarding = emulator
            .memory()
            .is_some_and(|memory| memory.is_fast_forwarding());
        let PowerOffReport {
            mut statistics,
            fault,
            ..
        } = emulator.power_off()?;
        if let Some(fault) = fault {
            return Err(fault.into());
        }
        let status = result?;
        let format_output = |max_len| stdout.to_text(max_len) + "\n" + &stderr.to_text(max_len);
        if status != 0 {
            let output = format_output(ERROR_OUTPUT_LEN).trim().into();
            return Err(SweepError::CommandFailed { status, output });
        }
        if is_fast_forwarding {
            return Err(SweepError::NeverMeasured);
        }
        let document = statistics.document_mut();
        document.command = Some(self.to_argv_strings());
        document.output = Some(format_output(STORED_OUTPUT_LEN));
        Ok(statistics)
    }
}

/// Resolves `name` to an executable or a script, in the working directory or else in `$PATH`.
fn find_program(name: &str) -> Option<PathBuf> {
    let is_script = name
        .rsplit_once('.')
        .is_some_and(|(_, extension)| SCRIPT_EXTENSIONS.contains(&extension));
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let candidates = std::env::split_paths(&search_path).map(|directory| directory.join(name));
    [PathBuf::from(name)]
        .into_iter()
        .chain(candidates)
        .find(|path| {
            path.metadata().is_ok_and(|file| {
                file.is_file() && (is_script || file.permissions().mode() & 0o111 != 0)
            })
        })
}
