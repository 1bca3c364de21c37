//! Runs one command: its process, and the threads that forward its standard streams.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use pcmdimm_guest_programs::protocol::{Frame, FrameKind, MAX_CHUNK_LEN, RunRequest, TerminalSize};
use pcmdimm_guest_programs::sys::{self, MarkerFunction};

use crate::children::{kill_other_processes, reap_until};
use crate::host_port::HostPort;
use crate::terminal::{open_terminal, resize_terminal};

/// The most recently started command. Control frames have no effect after it has exited.
pub(crate) struct Job {
    input_sender: mpsc::Sender<Vec<u8>>,
    /// The master side of the command's terminal, if it has one.
    terminal: Option<File>,
    state: Arc<JobState>,
}

/// The state that a job's threads share.
#[derive(Default)]
struct JobState {
    /// The command's process ID, or 0 if it is not running.
    pid: AtomicI32,
    /// By descriptor: whether the host has closed that output.
    is_closed: [AtomicBool; 3],
}

/// The agent's ends of a command's standard streams.
struct JobStreams {
    terminal: Option<File>,
    input: File,
    /// Standard output, then standard error unless the command has a terminal.
    outputs: Vec<File>,
}

/// The functions that mark the start and end of a command for the plugin.
struct Markers {
    start: MarkerFunction,
    end: MarkerFunction,
}

impl Job {
    /// Starts the command of `request`. A thread sends [`FrameKind::Exited`] when it exits.
    pub(crate) fn start(request: &RunRequest, host: &HostPort) -> io::Result<Self> {
        let (program, arguments) = request
            .arguments
            .split_first()
            .ok_or(io::ErrorKind::InvalidData)?;
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&request.directory);
        command.env_clear().envs(&request.environment);
        // SAFETY: `GuestCommand::markers` requires valid function bodies. Only the host can send a
        // frame, and it controls all of this machine's memory anyway.
        let markers = unsafe {
            Markers {
                start: MarkerFunction::new(&request.start_marker)?,
                end: MarkerFunction::new(&request.end_marker)?,
            }
        };
        let JobStreams {
            terminal,
            input,
            outputs,
        } = match request.terminal {
            Some(size) => attach_terminal(&mut command, size)?,
            None => attach_pipes(&mut command)?,
        };
        sys::start_in_new_session(&mut command, terminal.is_some());

        let state = Arc::new(JobState::default());
        let (input_sender, input_receiver) = mpsc::channel();
        thread::spawn({
            let host = host.clone();
            move || forward_input(input, &input_receiver, &host)
        });
        let mut output_threads = Vec::new();
        for (descriptor, output) in (1..).zip(outputs) {
            let state = state.clone();
            let host = host.clone();
            output_threads.push(thread::spawn(move || {
                forward_output(output, descriptor, &state, &host)
            }));
        }

        // The next frame may be a signal, so this function returns only once `state.pid` is set.
        let spawned = Arc::new(Barrier::new(2));
        thread::spawn({
            let state = state.clone();
            let host = host.clone();
            let spawned = spawned.clone();
            move || {
                let status = run_command(command, &markers, &spawned, &state, &host);
                // This closes the last writers of the outputs, so the output threads reach EOF.
                kill_other_processes();
                for output_thread in output_threads {
                    output_thread.join().unwrap();
                }
                host.send_frame(FrameKind::Exited, &[status.to_string().as_bytes()]);
            }
        });
        spawned.wait();
        Ok(Self {
            input_sender,
            terminal,
            state,
        })
    }

    /// Applies an `Input`, `CloseOutput`, `Signal` or `Resize` frame.
    pub(crate) fn handle_control_frame(&self, frame: &Frame) -> io::Result<()> {
        let pid = self.state.pid.load(SeqCst);
        match frame.kind {
            FrameKind::Input => drop(self.input_sender.send(frame.get_field(0)?.to_vec())),
            FrameKind::CloseOutput => {
                self.state.is_closed[frame.parse_field::<usize>(0)?].store(true, SeqCst);
            }
            FrameKind::Signal if pid > 0 => sys::signal_process_group(pid, frame.parse_field(0)?),
            FrameKind::Resize if let Some(terminal) = &self.terminal => {
                let size = TerminalSize {
                    rows: frame.parse_field(0)?,
                    columns: frame.parse_field(1)?,
                };
                resize_terminal(terminal, size)?;
            }
            _ => {}
        }
        Ok(())
    }
}

/// Connects the three standard streams of `command` to new pipes, and returns the agent's ends.
fn attach_pipes(command: &mut Command) -> io::Result<JobStreams> {
    let (stdin_reader, stdin_writer) = io::pipe()?;
    let (stdout_reader, stdout_writer) = io::pipe()?;
    let (stderr_reader, stderr_writer) = io::pipe()?;
    command
        .stdin(stdin_reader)
        .stdout(stdout_writer)
        .stderr(stderr_writer);
    Ok(JobStreams {
        terminal: None,
        input: OwnedFd::from(stdin_writer).into(),
        outputs: vec![
            OwnedFd::from(stdout_reader).into(),
            OwnedFd::from(stderr_reader).into(),
        ],
    })
}

/// Connects the three standard streams of `command` to a new pseudo-terminal of `size`, and returns
/// its master side as both input and output.
fn attach_terminal(command: &mut Command, size: TerminalSize) -> io::Result<JobStreams> {
    let (master, slave) = open_terminal()?;
    resize_terminal(&master, size)?;
    command
        .stdin(slave.try_clone()?)
        .stdout(slave.try_clone()?)
        .stderr(slave);
    Ok(JobStreams {
        terminal: Some(master.try_clone()?),
        input: master.try_clone()?,
        outputs: vec![master],
    })
}

/// Runs `command` between the two `markers`, and returns its status as a shell would. It waits on
/// `spawned` after it has set `state.pid`. If the command cannot start, the status is 127 (not
/// found) or 126, and the reason goes to the host as standard error.
fn run_command(
    mut command: Command,
    markers: &Markers,
    spawned: &Barrier,
    state: &JobState,
    host: &HostPort,
) -> i32 {
    markers.start.call();
    let pid = command.spawn().map(|child| child.id() as i32);
    state.pid.store(*pid.as_ref().unwrap_or(&0), SeqCst);
    spawned.wait();
    let status = pid.and_then(reap_until);
    markers.end.call();
    state.pid.store(0, SeqCst);

    status.map(sys::to_shell_status).unwrap_or_else(|error| {
        let (status, reason) = match error.kind() {
            io::ErrorKind::NotFound => (127, "command not found".to_owned()),
            _ => (126, error.to_string()),
        };
        let message = format!("pcmdimm: {}: {reason}\n", command.get_program().display());
        host.send_frame(FrameKind::Output, &[b"2", message.as_bytes()]);
        status
    })
}

/// Writes `chunks` to the command's `input` and acknowledges each, until an empty chunk arrives.
fn forward_input(mut input: File, chunks: &mpsc::Receiver<Vec<u8>>, host: &HostPort) {
    for chunk in chunks {
        if chunk.is_empty() || input.write_all(&chunk).is_err() {
            return;
        }
        host.send_frame(FrameKind::InputConsumed, &[]);
    }
}

/// Sends the command's `output` to the host. If the host closes `descriptor`, this closes the
/// pipe, so a writer gets the SIGPIPE that it would get on the host.
fn forward_output(mut output: File, descriptor: usize, state: &JobState, host: &HostPort) {
    let mut buffer = vec![0; MAX_CHUNK_LEN];
    while let Ok(len @ 1..) = output.read(&mut buffer) {
        if state.is_closed[descriptor].load(SeqCst) {
            return;
        }
        host.send_frame(
            FrameKind::Output,
            &[descriptor.to_string().as_bytes(), &buffer[..len]],
        );
    }
}
