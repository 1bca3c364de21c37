//! A running guest: the host's side of the agent's protocol.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use pcmdimm_guest_programs::protocol::{Frame, FrameKind, MAX_CHUNK_LEN};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use crate::command::{GuestCommand, HeadBuffer, Output, Streams};
use crate::error::{Error, IoContext};
use crate::handle::GuestHandle;
use crate::process::QemuProcess;
use crate::shares::Export;

/// The maximum number of unacknowledged input frames. They fit in the socket's buffer, so sending
/// one never blocks on a guest that is itself blocked sending output.
const MAX_INPUT_CREDITS: usize = 2;
/// How long QEMU has to exit by itself after the agent's port has closed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// The agent's reply to a request. The error is its reason for failing.
type Reply = Result<(), String>;

/// A booted guest. Dropping it kills QEMU immediately, without syncing or unmounting.
#[derive(Debug)]
pub struct Guest {
    pub(crate) process: QemuProcess,
    pub(crate) handle: GuestHandle,
    /// Each export precedes those of its subdirectories.
    pub(crate) exports: Vec<Export>,
    pub(crate) dilation: u32,
    /// The guest's RAM, kernel and initramfs, which QEMU opens through this process's descriptors.
    pub(crate) _memory_files: Vec<File>,
}

/// How a command ended.
struct CommandExit {
    status: u8,
    /// The last error from writing its output on the host, other than a broken pipe.
    output_result: io::Result<()>,
}

impl Guest {
    /// Returns a handle through which other threads can signal or kill the guest.
    pub fn get_handle(&self) -> GuestHandle {
        self.handle.clone()
    }

    /// Runs `command`, and returns its exit status as a shell would report it.
    ///
    /// When it exits, any process that it left running is killed. By the time this returns, its
    /// output has been written, and its writes to shared directories are on the host.
    pub fn run(&mut self, command: &GuestCommand, streams: Streams<'_>) -> Result<u8, Error> {
        let fields = command.request.to_fields();
        self.send_frame(
            FrameKind::Run,
            &Vec::from_iter(fields.iter().map(Vec::as_slice)),
        )?;
        // A terminal's input cannot be closed, so it ends with Ctrl-D.
        let has_terminal = command.request.terminal.is_some();
        let end_of_input: &[u8] = if has_terminal { b"\x04" } else { b"" };
        self.handle.set_running(true);
        let exit = self.forward_streams(streams, end_of_input);
        self.handle.set_running(false);
        let exit = exit?;
        for export in self.exports.clone() {
            if export.is_writable {
                let path = export.path.as_os_str().as_bytes();
                self.request("write back a shared directory", FrameKind::Sync, &[path])?;
            }
        }
        exit.output_result.context("write the command's output")?;
        Ok(exit.status)
    }

    /// Runs `command` with empty input, and collects its output.
    pub fn output(&mut self, command: &GuestCommand) -> Result<Output, Error> {
        let mut stdout = HeadBuffer::default();
        let mut stderr = HeadBuffer::default();
        let status = self.run(command, Streams::new(&mut stdout, &mut stderr))?;
        Ok(Output {
            status,
            stdout: stdout.bytes,
            stderr: stderr.bytes,
        })
    }

    /// Writes an executable file of less than 32 MiB in the guest, without starting a process.
    pub fn write_file(&mut self, path: &str, contents: &[u8]) -> Result<(), Error> {
        let fields = [path.as_bytes(), contents];
        self.request(&format!("write {path}"), FrameKind::WriteFile, &fields)
    }

    /// Forwards the running command's input and output until it exits. `end_of_input` is sent
    /// after the last input.
    fn forward_streams(
        &mut self,
        mut streams: Streams<'_>,
        end_of_input: &[u8],
    ) -> Result<CommandExit, Error> {
        if streams.input.is_none() {
            self.send_frame(FrameKind::Input, &[end_of_input])?;
        }
        let mut input_credits = MAX_INPUT_CREDITS;
        let mut output_result = Ok(());
        let mut buffer = vec![0; MAX_CHUNK_LEN];
        loop {
            if let Some(input) = streams.input
                && input_credits > 0
                && self.wait_for_input_or_frame(input)?
            {
                match rustix::io::read(input, &mut buffer[..]) {
                    Err(Errno::INTR | Errno::AGAIN) => {}
                    Ok(len @ 1..) => {
                        self.send_frame(FrameKind::Input, &[&buffer[..len]])?;
                        input_credits -= 1;
                    }
                    // An unreadable input, such as a background job's terminal, counts as empty.
                    Ok(0) | Err(_) => {
                        self.send_frame(FrameKind::Input, &[end_of_input])?;
                        streams.input = None;
                    }
                }
                continue;
            }

            let frame = self.receive_frame()?;
            match (frame.kind, frame.parse_field::<u8>(0), frame.get_field(1)) {
                (FrameKind::InputConsumed, ..) => {
                    input_credits = MAX_INPUT_CREDITS.min(input_credits + 1);
                }
                (FrameKind::Exited, Ok(status), _) => {
                    return Ok(CommandExit {
                        status,
                        output_result,
                    });
                }
                (FrameKind::Output, Ok(descriptor @ (1 | 2)), Ok(bytes)) => {
                    let output = &mut streams.outputs[usize::from(descriptor - 1)];
                    if let Some(writer) = output
                        && let Err(error) = writer.write_all(bytes).and_then(|()| writer.flush())
                    {
                        *output = None;
                        self.send_frame(FrameKind::CloseOutput, &[&frame.fields[0]])?;
                        if error.kind() != io::ErrorKind::BrokenPipe {
                            output_result = Err(error);
                        }
                    }
                }
                _ => return Err(self.handle_port_error(io::ErrorKind::InvalidData.into())),
            }
        }
    }

    /// Blocks until `input` or the agent's port is readable. Returns whether `input` is.
    fn wait_for_input_or_frame(&self, input: BorrowedFd<'_>) -> Result<bool, Error> {
        let mut descriptors = [
            PollFd::new(&input, PollFlags::IN),
            PollFd::new(self.handle.port(), PollFlags::IN),
        ];
        rustix::io::retry_on_intr(|| poll(&mut descriptors, None)).context("wait for the guest")?;
        Ok(!descriptors[0].revents().is_empty())
    }

    /// Sends a request and waits for its reply. If it fails, this terminates the guest, and the
    /// error's message reads "the guest cannot `action`".
    pub(crate) fn request(
        &mut self,
        action: &str,
        kind: FrameKind,
        fields: &[&[u8]],
    ) -> Result<(), Error> {
        self.try_request(kind, fields)?
            .map_err(|reason| self.abort(format!("the guest cannot {action}: {reason}")))
    }

    /// Makes a [`request`](Self::request) whose fields are `paths`. An error names the first path.
    pub(crate) fn request_on_paths(
        &mut self,
        kind: FrameKind,
        paths: &[&str],
    ) -> Result<(), Error> {
        let fields: Vec<_> = paths.iter().map(|path| path.as_bytes()).collect();
        self.request(&format!("prepare {}", paths[0]), kind, &fields)
    }

    /// Sends a request and returns its reply. The guest keeps running if the request fails.
    pub(crate) fn try_request(
        &mut self,
        kind: FrameKind,
        fields: &[&[u8]],
    ) -> Result<Reply, Error> {
        self.send_frame(kind, fields)?;
        let frame = self.receive_reply()?;
        if frame.kind == FrameKind::Done {
            return Ok(Ok(()));
        }
        let reason = String::from_utf8_lossy(frame.get_field(0).unwrap_or_default());
        Ok(Err(reason.replace(char::is_control, "")))
    }

    /// Waits for a frame of [`FrameKind::Done`] or [`FrameKind::Failed`].
    pub(crate) fn receive_reply(&mut self) -> Result<Frame, Error> {
        loop {
            let frame = self.receive_frame()?;
            match frame.kind {
                FrameKind::Done | FrameKind::Failed => return Ok(frame),
                // The previous command's input thread may send this after the command has exited.
                FrameKind::InputConsumed => {}
                _ => return Err(self.handle_port_error(io::ErrorKind::InvalidData.into())),
            }
        }
    }

    /// Limits how long each read from the agent's port blocks. `None` removes the limit.
    pub(crate) fn set_reply_timeout(&self, timeout: Option<Duration>) -> Result<(), Error> {
        self.handle
            .port()
            .set_read_timeout(timeout)
            .context("set the boot timeout")
    }

    /// Sends a frame to the agent without waiting for a reply. An error terminates QEMU.
    pub(crate) fn send_frame(&mut self, kind: FrameKind, fields: &[&[u8]]) -> Result<(), Error> {
        self.handle
            .send_frame(kind, fields)
            .map_err(|error| self.handle_port_error(error))
    }

    /// Blocks until the agent sends a frame. An error terminates QEMU.
    fn receive_frame(&mut self) -> Result<Frame, Error> {
        Frame::receive(self.handle.port()).map_err(|error| self.handle_port_error(error))
    }

    /// Terminates QEMU after `error` on the agent's port, and returns the underlying cause.
    fn handle_port_error(&mut self, error: io::Error) -> Error {
        if self.handle.is_killed() {
            self.process.kill();
            return Error::Killed;
        }
        let reason = match error.kind() {
            io::ErrorKind::WouldBlock => "the guest did not boot in time".to_owned(),
            io::ErrorKind::InvalidData => "the guest's agent sent a malformed frame".to_owned(),
            io::ErrorKind::ArgumentListTooLong => {
                "a command or a file for the guest is over 32 MiB".to_owned()
            }
            _ => match self.process.wait_for_exit(EXIT_TIMEOUT) {
                Some(status) if !status.success() => format!("QEMU ended unexpectedly ({status})"),
                _ => "the guest panicked, rebooted or powered off".to_owned(),
            },
        };
        self.abort(reason)
    }

    /// Kills QEMU, and returns an error with `reason` and the console's last lines.
    fn abort(&mut self, reason: String) -> Error {
        self.process.kill();
        Error::GuestFailed {
            reason,
            console: self.process.take_console_output(),
        }
    }
}
