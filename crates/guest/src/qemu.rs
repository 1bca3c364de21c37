//! Finds QEMU and its version.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::error::Error;
use crate::tools::{find_tool, run_to_completion};

const PROGRAM: &str = "qemu-system-x86_64";

/// A QEMU system emulator for x86-64.
#[derive(Clone, Debug)]
pub struct Qemu {
    path: PathBuf,
    version: (u32, u32),
}

impl Qemu {
    /// Returns the program that `PCMDIMM_QEMU` names, or else the one on `PATH`. It runs the
    /// program with `--version`.
    pub fn find() -> Result<Self, Error> {
        let path = match std::env::var_os("PCMDIMM_QEMU") {
            Some(path) if !path.is_empty() => path.into(),
            _ => find_tool(PROGRAM).ok_or(Error::MissingTool {
                tool: PROGRAM,
                package: "qemu-system-x86",
            })?,
        };
        let banner = run_to_completion(Command::new(&path).arg("--version"))?;
        match parse_version(&String::from_utf8_lossy(&banner)) {
            Some(version) => Ok(Self { path, version }),
            None => Err(Error::ToolFailed {
                tool: path.display().to_string(),
                message: "--version does not give a version of QEMU".into(),
            }),
        }
    }

    /// The path of the executable.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The major and minor version.
    pub fn version(&self) -> (u32, u32) {
        self.version
    }

    /// Returns whether plugins can read registers, which they need for a flush's address.
    pub fn supports_plugin(&self) -> bool {
        self.version >= (9, 0)
    }
}

/// Extracts the major and minor version from the output of `--version`.
fn parse_version(banner: &str) -> Option<(u32, u32)> {
    let (_, version) = banner.split_once("QEMU emulator version ")?;
    let mut numbers = version.split(['.', ' ', '\n']);
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}
