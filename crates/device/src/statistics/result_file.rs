//! Output files that are checked before a long run, and never replace an unrelated file.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::fstat;

use crate::atomic_file::{PRIVATE_MODE, PendingFile};

/// The number of bytes of an existing file that [`ResultFormat::matches_header`] gets.
const HEADER_LEN: u64 = 4096;

/// The mode of a new file that is not private, before the umask is applied.
const DEFAULT_MODE: u32 = 0o666;

/// A format of output file.
#[derive(Clone, Copy)]
pub struct ResultFormat {
    /// The format's name in messages, such as "a statistics file".
    pub name: &'static str,
    /// Returns whether a file that starts with these bytes has this format, and so may be replaced.
    pub matches_header: fn(&[u8]) -> bool,
}

/// Why a result file cannot be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum ResultFileError {
    #[error("cannot write {}: {error}", path.display())]
    Write { path: PathBuf, error: io::Error },
    #[error("{} is not a regular file; name a file to write", .0.display())]
    NotRegular(PathBuf),
    #[error(
        "{} exists and is not {format}, so it is left alone; remove it or choose another name",
        path.display()
    )]
    Unrelated { path: PathBuf, format: &'static str },
}

/// The path of an output file, which was writable when it was checked.
pub struct ResultFile {
    path: PathBuf,
    format: ResultFormat,
    new_file_mode: u32,
}

enum Destination {
    /// A pipe, a terminal, `/dev/null`, or a file that standard output or error is redirected to.
    Stream,
    /// A regular file, which may not exist yet. Symbolic links are resolved.
    File(PathBuf),
}

impl ResultFile {
    /// Checks that `path` can be written, and is empty, missing or of `format`. Leaves no file.
    pub fn prepare(path: &Path, format: ResultFormat) -> Result<Self, ResultFileError> {
        let file = Self {
            path: path.to_owned(),
            format,
            new_file_mode: DEFAULT_MODE,
        };
        if let Destination::File(path) = file.resolve_destination()? {
            PendingFile::create(&path, PRIVATE_MODE).map_err(|error| file.to_write_error(error))?;
        }
        Ok(file)
    }

    /// Gives a new file the mode 0600. A file that is replaced keeps its mode.
    #[must_use]
    pub fn with_private_mode(mut self) -> Self {
        self.new_file_mode = PRIVATE_MODE;
        self
    }

    /// Writes `bytes`. A regular file is replaced atomically.
    pub fn write(&self, bytes: &[u8]) -> Result<(), ResultFileError> {
        let result = match self.resolve_destination()? {
            Destination::Stream => File::options()
                .append(true)
                .open(&self.path)
                .and_then(|mut stream| stream.write_all(bytes)),
            Destination::File(path) => {
                PendingFile::create(&path, self.new_file_mode).and_then(|file| {
                    file.as_file().write_all(bytes)?;
                    file.commit()
                })
            }
        };
        result.map_err(|error| self.to_write_error(error))
    }

    fn to_write_error(&self, error: io::Error) -> ResultFileError {
        ResultFileError::Write {
            path: self.path.clone(),
            error,
        }
    }

    /// Classifies the path. Fails for a file that must not, or cannot, be replaced.
    fn resolve_destination(&self) -> Result<Destination, ResultFileError> {
        let path = self.path.clone();
        let write_error = |error| self.to_write_error(error);
        let metadata = match fs::metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Destination::File(path));
            }
            result => result.map_err(write_error)?,
        };
        let file_type = metadata.file_type();
        if file_type.is_fifo() || file_type.is_char_device() || is_standard_stream(&metadata) {
            return Ok(Destination::Stream);
        }
        if !file_type.is_file() {
            return Err(ResultFileError::NotRegular(path));
        }
        let mut header = Vec::new();
        File::options()
            .read(true)
            .write(true)
            .open(&path)
            .and_then(|file| file.take(HEADER_LEN).read_to_end(&mut header))
            .map_err(write_error)?;
        if !header.trim_ascii().is_empty() && !(self.format.matches_header)(&header) {
            let format = self.format.name;
            return Err(ResultFileError::Unrelated { path, format });
        }
        let resolved_path = fs::canonicalize(path).map_err(write_error)?;
        Ok(Destination::File(resolved_path))
    }
}

/// Returns whether `file` is this process's standard output or standard error.
fn is_standard_stream(file: &fs::Metadata) -> bool {
    [fstat(io::stdout()), fstat(io::stderr())]
        .into_iter()
        .flatten()
        .any(|stream| stream.st_dev == file.dev() && stream.st_ino == file.ino())
}
