//! The NVDIMM firmware, through which a guest reads the module's health, scrubs it, clears errors
//! and stores labels.
//!
//! In the guest it is a small ACPI table, which forwards each call to a thread of this process.

mod dsm;
mod health;
mod mailbox;
mod scrub;
mod ssdt;

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use pcmdimm_device::Device;
use pcmdimm_engine::EngineHandle;
use rustix::event::Timespec;

use dsm::{DsmHandler, PoisonClearer};
use mailbox::Mailbox;
use pcmdimm_engine::memfd::{create_memfd, get_proc_path};

/// The thread that serves the guest's firmware calls. Dropping it stops the thread.
pub(crate) struct Firmware {
    state: Arc<FirmwareState>,
    table: File,
    thread: Option<JoinHandle<()>>,
}

struct FirmwareState {
    mailbox: Mailbox,
    handler: Mutex<DsmHandler>,
    is_stopping: AtomicBool,
}

impl Firmware {
    /// Builds the ACPI table, and starts the thread that serves the guest's calls on `engine`.
    /// `metadata_size` is the number of the NVDIMM's bytes that precede far memory.
    pub(crate) fn start(
        engine: EngineHandle,
        clear_poison: PoisonClearer,
        metadata_size: u64,
    ) -> io::Result<Self> {
        let mailbox = Mailbox::new()?;
        let handler = Mutex::new(DsmHandler::new(clear_poison, metadata_size));
        let state = Arc::new(FirmwareState {
            mailbox,
            handler,
            is_stopping: false.into(),
        });
        let table = create_memfd("pcmdimm-table", &ssdt::build_ssdt())?;
        let thread = std::thread::Builder::new().name("firmware".into()).spawn({
            let state = Arc::clone(&state);
            move || serve_mailbox(&state, &engine)
        })?;
        Ok(Self {
            state,
            table,
            thread: Some(thread),
        })
    }

    pub(crate) fn build_qemu_arguments(&self) -> Vec<[String; 2]> {
        let table = [
            "-acpitable".into(),
            format!("file={}", get_proc_path(&self.table).display()),
        ];
        std::iter::once(table)
            .chain(self.state.mailbox.build_qemu_arguments())
            .collect()
    }
}

impl Drop for Firmware {
    fn drop(&mut self) {
        self.state.is_stopping.store(true, SeqCst);
        self.state.mailbox.ring_doorbell();
        self.thread.take().map(JoinHandle::join);
    }
}

/// Serves calls until the firmware stops, and continues any running scrub between them.
fn serve_mailbox(state: &Arc<FirmwareState>, engine: &EngineHandle) {
    let mut is_scrubbing = false;
    loop {
        let has_rung = state
            .mailbox
            .poll_doorbell(is_scrubbing.then(Timespec::default));
        if state.is_stopping.load(SeqCst) {
            return;
        }
        // After a power cut, calls get no reply, but the pipe is still drained so that QEMU never
        // blocks.
        let state = Arc::clone(state);
        is_scrubbing = !engine.is_power_cut()
            && engine.with_device(move |device| state.serve_call_or_scrub(device, has_rung))
                == Ok(true);
    }
}

impl FirmwareState {
    /// Serves a pending call if the doorbell `has_rung`, and otherwise scrubs one chunk. Returns
    /// whether a scrub is running. It runs on the engine's thread.
    fn serve_call_or_scrub(&self, device: &mut Device, has_rung: bool) -> bool {
        let mut handler = self.handler.lock().unwrap_or_else(PoisonError::into_inner);
        if has_rung
            && let Err(error) = self
                .mailbox
                .serve_call(|function, input| handler.handle_call(device, function, input))
        {
            log::warn!("cannot serve the guest's firmware call: {error}");
        } else if !has_rung && let Some(scrub) = &mut handler.scrub {
            scrub.scan_next_chunk(device);
        }
        handler
            .scrub
            .as_ref()
            .is_some_and(|scrub| scrub.is_running())
    }
}
