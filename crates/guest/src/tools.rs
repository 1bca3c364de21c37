//! Runs host programs, and creates the anonymous files that pass data to them and to QEMU.

use std::fs::File;
use std::io::{Seek, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rustix::fs::{Access, MemfdFlags, access, memfd_create};

use crate::error::{Error, IoContext};

/// Finds a program on `PATH` or in the `sbin` directories, which a normal user's `PATH` omits.
pub fn find_tool(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path)
        .chain(["/usr/sbin", "/sbin"].map(PathBuf::from))
        .map(|directory| directory.join(name))
        .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok())
}

/// Creates a command for `tool`, with empty input. `package` is the Debian package that has it.
pub(crate) fn create_tool_command(
    tool: &'static str,
    package: &'static str,
) -> Result<Command, Error> {
    let mut command = Command::new(find_tool(tool).ok_or(Error::MissingTool { tool, package })?);
    command.stdin(Stdio::null());
    Ok(command)
}

/// Runs `command`, and returns its standard output. A nonzero exit status is an error.
pub(crate) fn run_to_completion(command: &mut Command) -> Result<Vec<u8>, Error> {
    let tool = command.get_program().display().to_string();
    let output = command.output().context(format!("start {tool}"))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let message = match String::from_utf8_lossy(&output.stderr).trim() {
        "" => output.status.to_string(),
        message => message.to_owned(),
    };
    Err(Error::ToolFailed { tool, message })
}

/// Creates a memfd with `contents`. It has no path, so it is freed however the process exits.
pub(crate) fn create_memory_file(name: &str, contents: &[u8]) -> Result<File, Error> {
    let create = || {
        let mut file = File::from(memfd_create(name, MemfdFlags::CLOEXEC)?);
        file.write_all(contents)?;
        file.rewind().map(|()| file)
    };
    create().context(format!("create the in-memory file {name}"))
}

/// Returns the `/proc` path through which another process can open `file`.
pub(crate) fn get_descriptor_path(file: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}
