//! Runs the setup script in a guest, and records a workload or a recovery there.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Cursor, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use pcmdimm_device::Device;
use pcmdimm_emulator::{Emulator, GuestSession, PLUGIN_LIBRARY, PreparedGuest};
use pcmdimm_engine::memory::{MemoryHandle, ViewSnapshot};
use pcmdimm_guest::pmem::Namespace;
use pcmdimm_guest::symbols::{KERNEL_TEXT_END, relay};
use pcmdimm_guest::{GuestCommand, MachineSetup, Streams};

use super::recording_builder::{RecordingBuilder, split_blocks_copied_by};
use super::symbols::{Symbolizer, add_stacks};
use super::timeout::run_with_timeout;
use super::{
    OutputTail, PROGRESS_PATH, PROGRESS_VARIABLE, build_shell_command, describe_guest_failure,
    detect_namespace, load_image,
};
use crate::check::FailureKind;
use crate::recording::{Action, Extent, MAX_STEPS, Pages};
use crate::{CheckFailure, CrashImage, Error, Recording};

/// How often the memory interface's event log is drained.
const DRAIN_INTERVAL: Duration = Duration::from_millis(20);
/// The function with which Linux's pmem driver writes blocks.
const BLOCK_COPY: &str = "memcpy_flushcache";
/// Calls [`BLOCK_COPY`] for file data that is in the kernel's buffers, as in `sendfile`.
const FILE_DATA_COPY: &str = "_copy_from_iter_flushcache";
/// An upper bound on the bytes that the relay prints.
const MAX_RELAY_OUTPUT: usize = 16 << 20;

/// A recovery that did not exit with status 0.
pub(crate) struct FailedRecovery {
    /// The index of the crash image that it started from.
    pub image_index: usize,
    pub failure: CheckFailure,
}

/// A module and an unbooted guest, ready to record.
pub(crate) struct Recorder {
    guest: PreparedGuest,
    emulator: Emulator,
    directory: PathBuf,
    eadr: bool,
    pub namespace: Namespace,
    /// Whether ext4's metadata blocks on an fsdax namespace may tear like other writes. ext4 does
    /// not survive that, so by default they are atomic.
    pub torn_blocks: bool,
}

impl Recorder {
    /// Attaches `device`, whose far memory holds `namespace`, to the machine of `setup`.
    pub(crate) fn new(
        device: Device,
        namespace: Namespace,
        setup: MachineSetup,
    ) -> Result<Self, Error> {
        let eadr = device.settings().cpu.eadr;
        let cpu_count = setup.machine.cpu_count().get();
        let (emulator, guest) = Emulator::start_recording(
            device,
            namespace,
            (setup.machine, cpu_count),
            PLUGIN_LIBRARY,
            MAX_STEPS,
        )?;
        Ok(Self {
            guest,
            emulator,
            directory: setup.working_directory,
            eadr,
            namespace,
            torn_blocks: false,
        })
    }

    /// Returns a recording with the current contents of far memory and no steps.
    pub(crate) fn capture_initial_state(&self) -> Result<Recording, Error> {
        let view = get_memory(&self.emulator).view();
        Ok(Recording {
            base: copy_pages(&view.take_snapshot()?),
            eadr: self.eadr,
            ..Recording::new(view.size())
        })
    }

    /// Runs the shell script `setup` and makes its result durable, then records `workload`. Their
    /// output goes to `stdout` and `stderr`, except the standard output of a successful workload.
    pub(crate) fn record_workload(
        self,
        setup: Option<&OsStr>,
        workload: &OsStr,
        stdout: &mut dyn Write,
        stderr: &mut dyn Write,
    ) -> Result<Recording, Error> {
        let command = build_shell_command(&[relay::PATH, "run"], workload, &self.directory);
        let setup = setup.map(|setup| build_shell_command(&[], setup, &self.directory));
        self.with_session(|recorder| {
            if let Some(setup) = &setup {
                let guest = recorder.session.guest_mut();
                let status = guest.run(setup, Streams::new(stdout, stderr))?;
                if status != 0 {
                    return Err(Error::CommandFailed {
                        command: "--setup",
                        status,
                    });
                }
            }
            let (recording, status) = recorder.record_command(&command, stderr)?;
            if status != 0 {
                let _ = stdout.write_all(&recording.output);
                return Err(Error::CommandFailed {
                    command: "--run",
                    status,
                });
            }
            if let count @ 1.. = recorder.memory.get_cpu_statistics().unmapped_flushes {
                log::warn!(
                    "this QEMU cannot fault in a flush's page, so {count} flushes are not \
                     recorded; lines that only they flush will be reported as never flushed"
                );
            }
            Ok(recording)
        })
    }

    /// Records `script` on each of `images`. Stops at the first that fails or exceeds `timeout`.
    /// The inner error describes that failure.
    pub(crate) fn record_recoveries(
        self,
        script: &OsStr,
        images: &[CrashImage],
        timeout: Duration,
    ) -> Result<Result<Vec<Recording>, FailedRecovery>, Error> {
        let command = build_shell_command(&[relay::PATH, "run"], script, &self.directory)
            .env(PROGRESS_VARIABLE, PROGRESS_PATH);
        self.with_session(|recorder| {
            let mut recordings = Vec::new();
            for (image_index, image) in images.iter().enumerate() {
                match recorder.record_recovery(&command, image, timeout)? {
                    Ok(recording) => recordings.push(recording),
                    Err(mut failure) => {
                        failure.is_recovery = true;
                        return Ok(Err(FailedRecovery {
                            image_index,
                            failure,
                        }));
                    }
                }
            }
            Ok(Ok(recordings))
        })
    }

    /// Boots the guest and calls `work`. A fault of the memory interface overrides its result.
    fn with_session<T>(
        self,
        work: impl FnOnce(&mut RecordingSession) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Self {
            guest,
            emulator,
            torn_blocks,
            eadr,
            ..
        } = self;
        let memory = get_memory(&emulator);
        let result = emulator.boot(guest, |session| {
            session
                .guest_mut()
                .write_file(relay::PATH, relay::PROGRAM)?;
            let mut symbolizer = Symbolizer::default();
            symbolizer.kernel = relay::read_kernel_symbols(session.guest_mut(), KERNEL_TEXT_END)?;
            work(&mut RecordingSession {
                session,
                memory,
                symbolizer,
                has_module_symbols: false,
                torn_blocks,
                eadr,
            })
        });
        memory.fault().map_or(result, |fault| Err(fault.into()))
    }
}

fn get_memory(emulator: &Emulator) -> &MemoryHandle {
    emulator
        .memory()
        .expect("a recording has a memory interface")
}

/// A booted guest in which commands are recorded.
struct RecordingSession<'a, 'b> {
    session: &'a mut GuestSession<'b>,
    memory: &'a MemoryHandle,
    symbolizer: Symbolizer,
    has_module_symbols: bool,
    torn_blocks: bool,
    eadr: bool,
}

impl RecordingSession<'_, '_> {
    /// Unmounts the guest's file systems on far memory and the disk. Fails if one is still in use.
    fn unmount_devices(&mut self) -> Result<(), Error> {
        if !self.session.guest_mut().unmount_devices()? {
            return Err(Error::FileSystemBusy);
        }
        Ok(())
    }

    /// Returns the address ranges of the kernel's `BLOCK_COPY` function, whose writes are recorded
    /// as atomic blocks because ext4 is not the subject of the test. The list is empty if
    /// `torn_blocks` is set or `namespace` has no ext4.
    fn find_atomic_copy(&self, namespace: Namespace) -> Vec<Range<u64>> {
        if self.torn_blocks || !namespace.has_ext4() {
            return Vec::new();
        }
        let code = self.symbolizer.kernel.find_code_ranges(BLOCK_COPY);
        if code.is_empty() {
            log::warn!("the kernel's symbols lack {BLOCK_COPY}, so ext4's blocks may tear");
        }
        code
    }

    /// Loads `image` into far memory, and records `command` on it. The inner error is a nonzero
    /// exit status, an expired `timeout` or a failure of the guest. The recording's output is
    /// replaced by the progress of `image`.
    fn record_recovery(
        &mut self,
        command: &GuestCommand,
        image: &CrashImage,
        timeout: Duration,
    ) -> Result<Result<Recording, CheckFailure>, Error> {
        self.unmount_devices()?;
        let view = self.memory.view();
        load_image(
            &File::options().write(true).open(view.path())?,
            view.size(),
            image,
        )?;
        let guest = self.session.guest_mut();
        guest.write_file(PROGRESS_PATH, image.progress())?;
        let handle = guest.get_handle();
        let mut stderr = OutputTail::default();
        let (result, has_timed_out) = run_with_timeout(timeout, handle, || {
            self.record_command(command, &mut stderr)
        });
        let stderr = stderr.concat(OutputTail::default());
        let failure = match result {
            Ok((mut recording, 0)) => {
                recording
                    .steps
                    .retain(|step| !matches!(step.action, Action::Printed(_)));
                recording.output.clear();
                recording.record_output(image.progress())?;
                // The progress was printed before the recovery's first step.
                recording.steps.rotate_right(1);
                return Ok(Ok(recording));
            }
            _ if has_timed_out => CheckFailure::new(FailureKind::Hung, &stderr),
            Ok((recording, status)) => CheckFailure::new(
                FailureKind::Exited(status),
                &[recording.output, stderr].concat(),
            ),
            Err(Error::Guest(pcmdimm_guest::Error::GuestFailed { reason, console })) => {
                describe_guest_failure(reason, &console)
            }
            Err(error) => return Err(error),
        };
        Ok(Err(failure))
    }

    /// Records `command`, which must wrap its script in the guest's relay program, and also returns
    /// its exit status. It remounts far memory first, so that no earlier write remains in the
    /// guest's RAM or the journal.
    fn record_command(
        &mut self,
        command: &GuestCommand,
        stderr: &mut dyn Write,
    ) -> Result<(Recording, u8), Error> {
        self.unmount_devices()?;
        let view = self.memory.view();
        let namespace = detect_namespace(&mut File::open(view.path())?)?;
        if namespace.has_ext4() {
            self.session.guest_mut().mount_pmem()?;
        }
        log::debug!("the recording starts");
        let mut builder = RecordingBuilder::new(view.size(), self.find_atomic_copy(namespace));
        let mut stdout = Cursor::new(vec![0; MAX_RELAY_OUTPUT]);
        let status =
            self.run_and_drain_events(command, Streams::new(&mut stdout, stderr), &mut builder)?;
        log::debug!("the recording has ended");
        let output = relay::get_workload_output(&stdout.get_ref()[..stdout.position() as usize])
            .filter(|output| output.len() >= builder.output_len as usize)
            .ok_or(Error::OutputLost)?;

        let mut recording = builder.recording.with_eadr(self.eadr);
        let snapshot = self.memory.take_initial_snapshot();
        recording.base = copy_pages(&snapshot.ok_or(Error::NoStartMarker)?);
        recording.output = output.to_vec();
        if namespace.has_ext4() {
            let entries = relay::list_files(self.session.guest_mut(), namespace)?;
            recording.extents = collect_extents(&entries.unwrap_or_default());
        }
        self.symbolize_recording(&mut recording)?;
        Ok((recording, status))
    }

    /// Runs `command` while another thread moves its events to `builder`. Returns its exit status.
    /// If `builder` fails, the guest is killed.
    fn run_and_drain_events(
        &mut self,
        command: &GuestCommand,
        streams: Streams,
        builder: &mut RecordingBuilder,
    ) -> Result<u8, Error> {
        let memory = self.memory;
        let handle = self.session.guest_mut().get_handle();
        let (done_sender, done_receiver) = mpsc::channel::<()>();
        std::thread::scope(|scope| {
            let drain_thread = scope.spawn(move || {
                loop {
                    let is_last = done_receiver.recv_timeout(DRAIN_INTERVAL)
                        != Err(RecvTimeoutError::Timeout);
                    let result = builder.add_events(memory.take_recording());
                    if result.is_err() || is_last {
                        return result.inspect_err(|_| handle.kill());
                    }
                }
            });
            let status = self.session.run_command(command, streams);
            drop(done_sender);
            drain_thread
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok(status?)
        })
    }

    /// Adds call stacks and symbols, and splits the block writes that turn out to be file data.
    fn symbolize_recording(&mut self, recording: &mut Recording) -> Result<(), Error> {
        if !self.has_module_symbols && self.needs_module_symbols(recording) {
            self.symbolizer.kernel = relay::read_kernel_symbols(self.session.guest_mut(), "")?;
            self.has_module_symbols = true;
        }
        let call_tree = self.memory.get_call_tree();
        add_stacks(recording, &call_tree);
        split_blocks_copied_by(
            recording,
            &self.symbolizer.kernel.find_code_ranges(FILE_DATA_COPY),
        )?;
        self.symbolizer
            .symbolize_sites(recording, &call_tree.objects);
        log::debug!("the recording is symbolized");
        Ok(())
    }

    /// Returns whether a kernel module executed a step other than a fence. Every module has locked
    /// instructions, which do not justify reading the whole symbol table.
    fn needs_module_symbols(&self, recording: &Recording) -> bool {
        let steps = recording
            .steps
            .iter()
            .filter(|step| step.action != Action::Fence);
        steps.map(|step| recording.get_site(step.site)).any(|site| {
            site.is_kernel() && self.symbolizer.kernel.is_past_last_symbol(site.address)
        })
    }
}

fn copy_pages(snapshot: &ViewSnapshot) -> Pages {
    snapshot
        .pages()
        .map(|(address, page)| (address, page.into()))
        .collect()
}

fn collect_extents(entries: &[relay::FileEntry]) -> Vec<Extent> {
    let extents = entries.iter().flat_map(|entry| {
        entry.extents.iter().map(|extent| Extent {
            address: extent.address,
            len: extent.len,
            offset: extent.offset,
            path: entry.path.to_string_lossy().into_owned(),
        })
    });
    extents.collect()
}
