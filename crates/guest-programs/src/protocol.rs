//! The frames that the host and the guest's agent exchange over a virtio serial port.
//!
//! A frame is a kind byte and a body length, then fields that each start with their own length.
//! Lengths are little-endian `u32`s, and numbers in fields are decimal text. The host embeds the
//! agent from this same package, so the format needs no version.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

const HEADER_LEN: usize = 1 + size_of::<u32>();
/// Far above the kernel's own limit on a command's arguments and environment.
const MAX_BODY_LEN: usize = 32 << 20;
/// The maximum bytes of a stream in one frame, which then fits one buffer of the serial driver.
pub const MAX_CHUNK_LEN: usize = (32 << 10) - 16;
/// The maximum number of paths in the reply to [`FrameKind::ListFiles`].
pub const MAX_LISTED_FILES: usize = 10;

/// Defines `FrameKind`, and a table of its variants by discriminant.
macro_rules! define_frame_kinds {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// The type of a frame. The agent answers each request with `Done` or `Failed`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum FrameKind { $($(#[$doc])* $name,)* }

        const FRAME_KINDS: &[FrameKind] = &[$(FrameKind::$name,)*];
    };
}

define_frame_kinds! {
    /// From the agent: it has started, or has completed a request.
    Done,
    /// From the agent: a request failed. Fields: the reason.
    Failed,
    /// From the agent: a command's output. Fields: the descriptor (1 or 2), the bytes.
    Output,
    /// From the agent: it has written one `Input` to the command, and accepts another.
    InputConsumed,
    /// From the agent: the command has exited and all its output is sent. Fields: the status.
    Exited,

    /// Request: mount a file system. Fields: source, target (created if missing), type, flags,
    /// options.
    Mount,
    /// Request: unmount every file system that is on a block device.
    UnmountDevices,
    /// Request: create a directory with mode 1777, like `/tmp`. Fields: path.
    CreateDirectory,
    /// Request: create a symbolic link. Fields: target, path.
    CreateSymlink,
    /// Request: write a file, which is executable if it is new. Fields: path, contents.
    WriteFile,
    /// Request: read a sysfs file for the side effect, and discard the contents. Fields: path.
    ReadFile,
    /// Request: give an interface the addresses of QEMU's user network. Fields: its name.
    ConfigureNetwork,
    /// Request: wait until a path exists. Fields: path.
    WaitForPath,
    /// Request: make a mount point the root directory. Fields: path.
    SwitchRoot,
    /// Request: write back one file system, or all file systems and disks. Fields: a path, or none.
    Sync,
    /// Request: list the regular files under some directories, without crossing file systems.
    /// Fields: a subdirectory to skip, then the directories. The reply's fields: the file count,
    /// then the first paths in sorted order.
    ListFiles,

    /// Starts a command. Fields: see [`RunRequest::to_fields`].
    Run,
    /// Fields: bytes for the command's input. An empty field closes the input.
    Input,
    /// The host no longer reads this output of the command. Fields: the descriptor.
    CloseOutput,
    /// Fields: a signal number for the command's process group.
    Signal,
    /// Fields: the terminal's rows, columns.
    Resize,
}

/// A received frame.
#[derive(Debug)]
pub struct Frame {
    /// Determines the meaning of `fields`.
    pub kind: FrameKind,
    /// The fields, without their lengths.
    pub fields: Vec<Vec<u8>>,
}

fn malformed_frame_error() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "malformed frame")
}

/// Sends one frame in one write. Fails with `ArgumentListTooLong` if its body exceeds 32 MiB.
pub fn send_frame(mut port: impl Write, kind: FrameKind, fields: &[&[u8]]) -> io::Result<()> {
    let body_len: usize = fields
        .iter()
        .map(|field| size_of::<u32>() + field.len())
        .sum();
    if body_len > MAX_BODY_LEN {
        return Err(io::ErrorKind::ArgumentListTooLong.into());
    }
    let mut bytes = Vec::with_capacity(HEADER_LEN + body_len);
    bytes.push(kind as u8);
    bytes.extend((body_len as u32).to_le_bytes());
    for field in fields {
        bytes.extend((field.len() as u32).to_le_bytes());
        bytes.extend_from_slice(field);
    }
    port.write_all(&bytes)
}

impl Frame {
    /// Blocks until it has read one frame from `port`.
    pub fn receive(mut port: impl Read) -> io::Result<Self> {
        let mut header = [0; HEADER_LEN];
        port.read_exact(&mut header)?;
        let [kind, body_len @ ..] = header;
        let kind = *FRAME_KINDS
            .get(usize::from(kind))
            .ok_or_else(malformed_frame_error)?;
        let body_len = u32::from_le_bytes(body_len) as usize;
        if body_len > MAX_BODY_LEN {
            return Err(malformed_frame_error());
        }
        let mut body = vec![0; body_len];
        port.read_exact(&mut body)?;

        let mut fields = Vec::new();
        let mut rest = &body[..];
        while !rest.is_empty() {
            let (len, tail) = rest.split_first_chunk().ok_or_else(malformed_frame_error)?;
            let len = u32::from_le_bytes(*len) as usize;
            let (field, tail) = tail
                .split_at_checked(len)
                .ok_or_else(malformed_frame_error)?;
            fields.push(field.to_vec());
            rest = tail;
        }
        Ok(Self { kind, fields })
    }

    /// Returns the field at `index`, or an `InvalidData` error if there is none.
    pub fn get_field(&self, index: usize) -> io::Result<&[u8]> {
        Ok(self.fields.get(index).ok_or_else(malformed_frame_error)?)
    }

    /// Parses the field at `index` as a decimal number.
    pub fn parse_field<T: std::str::FromStr>(&self, index: usize) -> io::Result<T> {
        let text = String::from_utf8_lossy(self.get_field(index)?);
        text.parse().map_err(|_| malformed_frame_error())
    }
}

/// The size of a terminal, in characters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TerminalSize {
    /// The height.
    pub rows: u16,
    /// The width.
    pub columns: u16,
}

/// The contents of a [`FrameKind::Run`] frame.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RunRequest {
    /// The working directory.
    pub directory: PathBuf,
    /// Machine code that the agent executes just before it starts the command.
    pub start_marker: Vec<u8>,
    /// Machine code that the agent executes just after the command exits.
    pub end_marker: Vec<u8>,
    /// The size of the command's pseudo-terminal. Without one, its standard streams are pipes.
    pub terminal: Option<TerminalSize>,
    /// The program, then its arguments.
    pub arguments: Vec<OsString>,
    /// The complete environment.
    pub environment: BTreeMap<OsString, OsString>,
}

impl RunRequest {
    const FIXED_FIELD_COUNT: usize = 6;

    /// Encodes the directory, start marker, end marker, rows (0 for pipes), columns and argument
    /// count, then the arguments, then each variable's name and value.
    pub fn to_fields(&self) -> Vec<Vec<u8>> {
        let terminal = self.terminal.unwrap_or_default();
        let mut fields = vec![
            self.directory.as_os_str().as_bytes().to_vec(),
            self.start_marker.clone(),
            self.end_marker.clone(),
            terminal.rows.to_string().into(),
            terminal.columns.to_string().into(),
            self.arguments.len().to_string().into(),
        ];
        let variables = self
            .environment
            .iter()
            .flat_map(|(name, value)| [name, value]);
        let strings = self.arguments.iter().chain(variables);
        fields.extend(strings.map(|string| string.as_bytes().to_vec()));
        fields
    }

    /// Decodes the fields that [`to_fields`](Self::to_fields) returns.
    pub fn from_frame(frame: &Frame) -> io::Result<Self> {
        let get_string =
            |index| io::Result::Ok(OsString::from_vec(frame.get_field(index)?.to_vec()));
        let terminal = TerminalSize {
            rows: frame.parse_field(3)?,
            columns: frame.parse_field(4)?,
        };
        let arguments =
            Self::FIXED_FIELD_COUNT..Self::FIXED_FIELD_COUNT + frame.parse_field::<usize>(5)?;
        let mut environment = BTreeMap::new();
        for index in (arguments.end..frame.fields.len()).step_by(2) {
            environment.insert(get_string(index)?, get_string(index + 1)?);
        }
        Ok(Self {
            directory: get_string(0)?.into(),
            start_marker: frame.get_field(1)?.to_vec(),
            end_marker: frame.get_field(2)?.to_vec(),
            terminal: (terminal.rows > 0).then_some(terminal),
            arguments: arguments.map(get_string).collect::<io::Result<_>>()?,
            environment,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binary_and_empty_fields_round_trip() {
        let fields: [&[u8]; 3] = [b"a\0\xff\n", b"", b"42"];
        let mut bytes = Vec::new();
        send_frame(&mut bytes, FrameKind::Run, &fields).unwrap();
        let frame = Frame::receive(&bytes[..]).unwrap();
        assert_eq!(frame.kind, FrameKind::Run);
        assert_eq!(frame.fields, fields);
        assert_eq!(frame.parse_field::<u8>(2).unwrap(), 42);
    }

    #[test]
    fn a_run_request_round_trips() {
        for terminal in [
            None,
            Some(TerminalSize {
                rows: 2,
                columns: 3,
            }),
        ] {
            let request = RunRequest {
                directory: "/directory".into(),
                start_marker: vec![1],
                end_marker: vec![2],
                terminal,
                arguments: vec!["program".into(), "".into()],
                environment: [("A".into(), "".into()), ("B".into(), "b".into())].into(),
            };
            let frame = Frame {
                kind: FrameKind::Run,
                fields: request.to_fields(),
            };
            assert_eq!(RunRequest::from_frame(&frame).unwrap(), request);
        }
    }

    #[test]
    fn a_frame_with_an_invalid_kind_or_length_is_rejected() {
        let frames: [&[u8]; 4] = [
            &[0xff, 0, 0, 0, 0],
            &[0, 0xff, 0xff, 0xff, 0xff],
            &[0, 2, 0, 0, 0, 1, 1],
            &[0, 5, 0, 0, 0, 9, 0, 0, 0, 1],
        ];
        for bytes in frames {
            let error = Frame::receive(bytes).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData);
        }
    }
}
