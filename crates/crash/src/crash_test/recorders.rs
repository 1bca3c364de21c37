//! Records the workload, and the recoveries from some of its crash images.

use std::time::Duration;

use pcmdimm_device::Device;
use pcmdimm_emulator::{check_plugin, prepare_far_memory};
use pcmdimm_guest::pmem::PmemMode;

use super::device::{open_read_only, open_with_image};
use super::error::CrashTestError;
use super::observer::{CrashTestEvent, CrashTestObserver};
use super::options::CrashTestOptions;
use crate::guest::{CheckerPool, FailedRecovery, Recorder};
use crate::{CrashImage, Error, Recording};

/// Records the workload, and meanwhile boots the first guest of `checkers`.
pub(super) fn record_workload(
    options: &CrashTestOptions,
    checkers: Option<&mut CheckerPool>,
    observer: &mut dyn CrashTestObserver,
) -> Result<Recording, CrashTestError> {
    if options.pmem_mode.is_some_and(PmemMode::is_system_memory) {
        return Err(CrashTestError::SystemMemory);
    }
    let recorder = create_recorder(options, options.pmem_mode, || {
        open_read_only(options, observer)
    })?;
    observer.on_event(CrashTestEvent::RecordingStarted(recorder.namespace));
    let initial_state = recorder.capture_initial_state()?;
    let setup = options.setup_script.as_deref();
    let workload = options.workload_script.as_deref().unwrap_or_default();
    let mut stdout = observer.create_output_writer();
    let mut stderr = observer.create_output_writer();
    std::thread::scope(|scope| {
        if let Some(checkers) = checkers.filter(|_| options.max_images > 0) {
            // A boot error is ignored here, and recurs when the guest is needed.
            scope.spawn(move || checkers.prepare_guests(&initial_state));
        }
        Ok(recorder.record_workload(setup, workload, &mut stdout, &mut stderr)?)
    })
}

/// Records the recovery script, or else the checker, on each of `images`, which are crash images of
/// `recording`. The inner error is the first recovery that fails or exceeds `timeout`. The list is
/// empty if there is no script or image, or, with a warning, if KVM prevents recording.
pub(super) fn record_recoveries(
    options: &CrashTestOptions,
    recording: &Recording,
    images: &[CrashImage],
    timeout: Duration,
) -> Result<Result<Vec<Recording>, FailedRecovery>, CrashTestError> {
    let script = options
        .recovery_script
        .as_ref()
        .or(options.check_script.as_ref());
    let (Some(first_image), Some(script)) = (images.first(), script) else {
        return Ok(Ok(Vec::new()));
    };
    let machine = (options.machine_factory)()?.machine;
    if let Some(reason) = machine.explain_missing_plugin_support() {
        if !machine.uses_kvm() {
            return Err(CrashTestError::PluginUnavailableForRecovery(reason));
        }
        log::warn!("recoveries cannot be crash-tested {reason}");
        return Ok(Ok(Vec::new()));
    }
    // Blank memory was raw, and must not be formatted.
    let is_blank = first_image
        .iter_pages()
        .flat_map(|(_, page)| page)
        .all(|&byte| byte == 0);
    let mode = is_blank.then_some(PmemMode::Raw);
    let recorder = create_recorder(options, mode, || open_with_image(recording, first_image))?;
    let result = recorder.record_recoveries(script, images, timeout)?;
    if let Err(failed) = &result
        && failed.image_index == 0
        && options.recovery_script.is_some()
        && let Some(status) = failed.failure.get_exec_error_status()
    {
        let command = "--recover";
        return Err(Error::CommandFailed { command, status }.into());
    }
    Ok(result)
}

/// Creates a recorder with far memory in `mode`. It opens the device only if QEMU can record.
fn create_recorder(
    options: &CrashTestOptions,
    mode: Option<PmemMode>,
    open_device: impl FnOnce() -> Result<Device, CrashTestError>,
) -> Result<Recorder, CrashTestError> {
    let setup = (options.machine_factory)()?;
    if let Some(reason) = setup.machine.explain_missing_plugin_support() {
        return Err(CrashTestError::PluginUnavailable(reason));
    }
    check_plugin(setup.machine.qemu())?;
    let mut device = open_device()?;
    let namespace = prepare_far_memory(&mut device, mode)?;
    if namespace.needs_labels() {
        return Err(CrashTestError::LabeledNamespace);
    }
    let mut recorder = Recorder::new(device, namespace, setup)?;
    recorder.torn_blocks = options.torn_blocks;
    Ok(recorder)
}
