//! The QEMU process, which never outlives this process.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal, setsid};

use crate::console::read_last_lines;
use crate::error::{Error, IoContext};

/// A running QEMU. Dropping it kills the process, and waits for its exit.
#[derive(Debug)]
pub(crate) struct QemuProcess {
    child: Child,
    /// Receives the last lines of output once, when QEMU closes its output.
    console_receiver: mpsc::Receiver<String>,
    /// The thread that spawned QEMU lives until this is dropped.
    _keep_alive: mpsc::Sender<()>,
}

impl QemuProcess {
    /// Starts `command`, and captures its standard output and standard error.
    pub(crate) fn spawn(command: Command) -> Result<Self, Error> {
        let action = format!("start {}", command.get_program().display());
        Self::spawn_on_console_thread(command).context(action)
    }

    /// Spawns `command` in a new session, from a dedicated thread that then collects its output.
    /// The kernel kills the child when that thread or this process exits.
    fn spawn_on_console_thread(mut command: Command) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        command.stdout(writer.try_clone()?).stderr(writer);
        let parent_pid = getpid();
        // SAFETY: between fork and exec, the closure only makes system calls.
        unsafe {
            command.pre_exec(move || {
                // In a separate session, QEMU does not receive the terminal's Ctrl-C.
                setsid()?;
                set_parent_process_death_signal(Some(Signal::KILL))?;
                if getppid() != Some(parent_pid) {
                    return Err(rustix::io::Errno::SRCH.into());
                }
                Ok(())
            });
        }

        // Linux sends the death signal when the parent *thread* exits, so a dedicated thread
        // spawns QEMU and outlives it.
        let (child_sender, child_receiver) = mpsc::channel();
        let (console_sender, console_receiver) = mpsc::channel();
        let (keep_alive, drop_receiver) = mpsc::channel();
        thread::Builder::new()
            .name("console".into())
            .spawn(move || {
                let _ = child_sender.send(command.spawn());
                // This closes the pipe's write ends in this process.
                drop(command);
                let _ = console_sender.send(read_last_lines(reader));
                // A second call of `take_console_output` then returns immediately.
                drop(console_sender);
                let _ = drop_receiver.recv();
            })?;
        let child = child_receiver.recv().map_err(io::Error::other)??;
        Ok(Self {
            child,
            console_receiver,
            _keep_alive: keep_alive,
        })
    }

    /// Returns QEMU's exit status, or `None` if it does not exit within `timeout`.
    pub(crate) fn wait_for_exit(&mut self, timeout: Duration) -> Option<ExitStatus> {
        let deadline = Instant::now() + timeout;
        while Instant::now() < deadline {
            if let Ok(Some(status)) = self.child.try_wait() {
                return Some(status);
            }
            thread::sleep(Duration::from_millis(5));
        }
        None
    }

    /// Kills QEMU if it is still running, and waits for its exit.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Returns the last lines of output. QEMU must have exited. Blocks for up to 5 seconds, and
    /// returns an empty string after that timeout or on a second call.
    pub(crate) fn take_console_output(&self) -> String {
        // If QEMU is a wrapper script, its other children could hold the pipe open indefinitely.
        self.console_receiver
            .recv_timeout(Duration::from_secs(5))
            .unwrap_or_default()
    }
}

impl Drop for QemuProcess {
    fn drop(&mut self) {
        self.kill();
    }
}
