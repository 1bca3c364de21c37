//! Boots a guest on a running module, runs commands in it, and shuts it down.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pcmdimm_engine::TimingMode;
use pcmdimm_engine::memory::{Marker, MemoryHandle};
use pcmdimm_guest::{Guest, GuestCommand, Output, Streams};

use crate::hotspots::GuestSymbols;
use crate::{Emulator, PreparedGuest};

/// The interval at which the module is checked for having stopped.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A booted guest.
pub struct GuestSession<'a> {
    guest: Guest,
    memory: Option<&'a MemoryHandle>,
}

impl GuestSession<'_> {
    /// Runs `command` and returns its exit status. It is timed and counted from its start to its
    /// exit.
    pub fn run_command(
        &mut self,
        command: &GuestCommand,
        streams: Streams<'_>,
    ) -> Result<u8, pcmdimm_guest::Error> {
        let command = self.prepare_command(command);
        self.guest.run(&command, streams)
    }

    /// Like [`run_command`](Self::run_command), but without input, and captures the output.
    pub fn capture_output(
        &mut self,
        command: &GuestCommand,
    ) -> Result<Output, pcmdimm_guest::Error> {
        let command = self.prepare_command(command);
        self.guest.output(&command)
    }

    /// The underlying guest. The far-memory accesses of a command that runs on it directly are
    /// neither timed nor counted, and become durable when the next timed command starts.
    pub fn guest_mut(&mut self) -> &mut Guest {
        &mut self.guest
    }

    /// Adds the markers that start and end the simulation to `command`, and registers the calling
    /// thread as the server of its streams.
    fn prepare_command(&self, command: &GuestCommand) -> GuestCommand {
        if let Some(memory) = self.memory {
            memory.register_stream_thread();
        }
        // During a fast-forward, the guest starts the simulation itself.
        let is_fast_forwarding = self.memory.is_some_and(MemoryHandle::is_fast_forwarding);
        let start = if is_fast_forwarding {
            &[][..]
        } else {
            &Marker::Start.machine_code()
        };
        command.clone().markers(start, &Marker::End.machine_code())
    }
}

impl Emulator {
    /// Boots `guest`, calls `work` with it, and terminates it. Its file systems are unmounted
    /// first, unless the power is to be cut.
    ///
    /// If the module stops in the meantime, the guest is killed, and [`power_off`](Self::power_off)
    /// returns the reason.
    pub fn boot<T, E: From<pcmdimm_guest::Error>>(
        &self,
        guest: PreparedGuest,
        work: impl FnOnce(&mut GuestSession<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let guest_handle = guest.get_guest_handle();
        std::thread::scope(|scope| {
            // Dropping the sender ends the watchdog thread, also after a panic.
            let (_sender, receiver) = mpsc::channel::<()>();
            scope.spawn(move || {
                while receiver.recv_timeout(STOP_POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    if self.has_stopped() {
                        guest_handle.kill();
                    }
                }
            });
            self.run_session(guest, work)
        })
    }

    /// Boots `prepared`, calls `work`, reads the guest's symbols if hotspots are enabled, and shuts
    /// the guest down. With `power_cut`, the guest is killed without syncing.
    fn run_session<T, E: From<pcmdimm_guest::Error>>(
        &self,
        prepared: PreparedGuest,
        work: impl FnOnce(&mut GuestSession<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut session = GuestSession {
            guest: prepared.machine.boot()?,
            memory: self.memory(),
        };
        drop(prepared.socket);
        let mut symbols = GuestSymbols::default();
        // Reading the symbols takes seconds. After the work, the guest would use that time to write
        // back data that a power cut should lose, and the host's clock would count it.
        if self.guest_symbols.is_some()
            && (self.power_cut || self.handle().timing() != TimingMode::Model)
        {
            symbols.read_kernel_symbols(session.guest_mut());
        }
        let result = work(&mut session);
        if let Some(stored_symbols) = &self.guest_symbols {
            symbols.read_file_extents(session.guest_mut(), prepared.namespace);
            symbols.read_kernel_symbols(session.guest_mut());
            stored_symbols.get_or_init(|| symbols);
        }
        session.guest.report_discarded_files();
        // The guest's data is synced even if the work has failed.
        let shutdown_result = if self.power_cut {
            Ok(())
        } else {
            session.guest.shut_down()
        };
        let value = result?;
        shutdown_result?;
        Ok(value)
    }
}
