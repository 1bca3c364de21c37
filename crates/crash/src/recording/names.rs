//! A recording's metadata about the code that ran and the files in far memory.

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::Recording;

/// An instruction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Site {
    /// Its virtual address, or its encoded offset in a file. Only the kernel's have the top bit set.
    pub address: u64,
    /// The executable or library, and the address in it that `objdump` shows.
    pub object: Option<(String, u64)>,
    /// The function, with the source line where it is known.
    pub symbol: Option<String>,
}

impl Site {
    pub(crate) fn new(address: u64) -> Self {
        Self {
            address,
            ..Self::default()
        }
    }

    pub(crate) fn is_kernel(&self) -> bool {
        self.address >> 63 == 1
    }

    /// Returns whether the path of its executable or library is known and satisfies `predicate`.
    pub(crate) fn is_in_object(&self, predicate: impl Fn(&Path) -> bool) -> bool {
        self.object
            .as_ref()
            .is_some_and(|(path, _)| predicate(path.as_ref()))
    }

    /// Returns the symbol, which all instructions of a source line share, or else the address.
    pub(crate) fn format_source(&self) -> String {
        self.symbol
            .as_deref()
            .map_or_else(|| self.to_string(), sanitize_line)
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let location = self.object.as_ref().map(|(path, address)| {
            format!(
                "{}+{address:#x}",
                sanitize_line(path.rsplit('/').next().unwrap_or(path))
            )
        });
        match (self.symbol.as_deref().map(sanitize_line), location) {
            (Some(symbol), Some(location)) => write!(f, "{symbol} [{location}]"),
            (None, Some(location)) => f.write_str(&location),
            (symbol, None) => {
                f.write_str(&symbol.unwrap_or_else(|| format!("{:#x}", self.address)))?;
                f.write_str(if self.is_kernel() { " [kernel]" } else { "" })
            }
        }
    }
}

/// A part of a file that is contiguous in far memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// Its start in far memory.
    pub address: u64,
    pub len: u64,
    /// Its start in the file.
    pub offset: u64,
    pub path: String,
}

/// A version of an executable or a library of the host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ProgramVersion {
    pub path: String,
    pub len: u64,
    /// Seconds and nanoseconds since the Unix epoch.
    pub modified: (i64, i64),
}

impl ProgramVersion {
    /// Reads the size and modification time of `path`. Returns `None` unless it is a regular file.
    pub(crate) fn read(path: &str) -> Option<Self> {
        let file = std::fs::metadata(path).ok().filter(|file| file.is_file())?;
        Some(Self {
            path: path.into(),
            len: file.len(),
            modified: (file.mtime(), file.mtime_nsec()),
        })
    }
}

impl Recording {
    /// Returns the path of a program or library that has changed since the recording, if any.
    pub(crate) fn find_changed_program(&self) -> Option<String> {
        let has_changed = |recorded: &&ProgramVersion| {
            ProgramVersion::read(&recorded.path).is_some_and(|current| current != **recorded)
        };
        self.programs
            .iter()
            .find(has_changed)
            .map(|program| sanitize_line(&program.path))
    }

    /// Returns `PATH+OFFSET` for the file that contained `address` at the end of the workload.
    pub(crate) fn describe_file_offset(&self, address: u64) -> Option<String> {
        self.extents.iter().find_map(|extent| {
            let offset = address
                .checked_sub(extent.address)
                .filter(|&offset| offset < extent.len)?;
            Some(format!(
                "{}+{:#x}",
                sanitize_line(&extent.path),
                extent.offset.wrapping_add(offset)
            ))
        })
    }
}

/// Trims trailing whitespace from `text`, truncates it to 400 characters, and replaces control
/// characters with spaces.
pub(crate) fn sanitize_line(text: &str) -> String {
    let replace_control = |character: char| {
        if character.is_control() {
            ' '
        } else {
            character
        }
    };
    text.trim_end()
        .chars()
        .take(400)
        .map(replace_control)
        .collect()
}
