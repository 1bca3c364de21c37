//! Creates the resources that the engine shares with QEMU's plugin.

use std::io::PipeReader;
use std::sync::Arc;

use pcmdimm_cpu::CpuModel;
use pcmdimm_cpu::core_model::CoreKind;
use pcmdimm_cpu::stream::{MAX_VCPUS, PluginSetup};
use pcmdimm_device::{Device, Region};
use pcmdimm_units::Size;
use rustix::fs::{OFlags, fcntl_setfl};

use super::hotspots::HotspotCounters;
use super::state::{MemoryState, lock};
use super::stream_memory::StreamMemory;
use super::{CpuView, MemoryError, MemoryHandle, MemoryOptions};
use crate::TimingMode;

/// With more far memory, QEMU exceeds its 40 physical address bits and relocates the guest's
/// memory.
const MAX_FAR_SIZE: Size = Size::gib(512);

/// The engine's side of the memory interface, to be passed to
/// [`EngineHandle::attach_memory`](crate::EngineHandle::attach_memory). Dropping it terminates the
/// QEMU that uses it.
pub struct MemoryInterface {
    pub(crate) state: Arc<MemoryState>,
    pub(crate) wake_pipe: PipeReader,
}

impl MemoryInterface {
    /// Creates the CPU's view of `device`'s far memory and the shared memory of the event stream.
    /// Returns the engine's side and the owner's side. `timing` must be the engine's timing mode.
    pub fn new(
        device: &mut Device,
        timing: TimingMode,
        options: &MemoryOptions,
    ) -> Result<(Self, MemoryHandle), MemoryError> {
        if !(1..=MAX_VCPUS as u32).contains(&options.vcpu_count) {
            return Err(MemoryError::InvalidVcpuCount(options.vcpu_count));
        }
        let size = Size::new(device.region_range(Region::Far).end);
        if size > MAX_FAR_SIZE {
            return Err(MemoryError::FarMemoryTooLarge {
                size,
                max_size: MAX_FAR_SIZE,
            });
        }
        let cpu = &device.settings().cpu;
        let core_kind = if cpu.model == CpuModel::Flat {
            CoreKind::Flat
        } else {
            CoreKind::OutOfOrder
        };
        let setup = PluginSetup {
            vcpu_count: options.vcpu_count,
            core_kind: (timing == TimingMode::Model).then_some(core_kind),
            role: options.role,
            is_recording: options.recording_limit.is_some(),
            has_hotspots: options.hotspots,
            starts_at_boot: options.starts_at_boot,
            has_machine_checks: options.machine_checks,
            cpu: cpu.into(),
        };
        let (wake_pipe, wake_writer) = std::io::pipe()?;
        fcntl_setfl(&wake_pipe, OFlags::NONBLOCK)?;
        let block_size = device.settings().controller.near.block_size.bytes();
        let state = Arc::new(MemoryState {
            options: options.clone(),
            setup,
            stream: StreamMemory::new(setup)?,
            view: CpuView::new(device, options.role.prefix_size())?,
            fault: Default::default(),
            recorder: Default::default(),
            cpu_counters: Default::default(),
            hotspot_counters: Arc::new(HotspotCounters::new(block_size).into()),
            has_started: false.into(),
            wake_writer,
        });
        if options.hotspots {
            let counters = Arc::clone(&state.hotspot_counters);
            device.set_wear_observer(move |line, worn_line_count, is_partial| {
                if line < size.bytes() {
                    lock(&counters).add_wear(line, worn_line_count, is_partial);
                }
            });
        }
        let handle = MemoryHandle::new(Arc::clone(&state));
        Ok((Self { state, wake_pipe }, handle))
    }
}
