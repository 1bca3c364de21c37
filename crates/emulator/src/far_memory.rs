//! Formats the module's far memory as the guest's persistent-memory namespace.

use std::fs::File;
use std::ops::Range;

use pcmdimm_cpu::stream::FarMemoryRole;
use pcmdimm_device::{Device, Region, Status};
use pcmdimm_engine::memory::CpuView;
use pcmdimm_guest::pmem::{FarMemoryContents, MOUNT_POINT, Namespace, PmemMode, labels};

use crate::Error;

/// Formats far memory in `requested_mode` if it is blank, and returns its namespace. Warns if an
/// fsdax namespace has no file system to mount. In a system-memory mode, it also marks `device` as
/// system memory.
pub fn prepare_far_memory(
    device: &mut Device,
    requested_mode: Option<PmemMode>,
) -> Result<Namespace, Error> {
    let region = device.region_range(Region::Far);
    let namespace = Namespace::prepare(&mut FarRegion { device, region }, requested_mode)?;
    let mode = namespace.mode();
    let path = mode.device_path();
    if mode == PmemMode::Fsdax && !namespace.has_ext4() {
        log::warn!("{path} holds no ext4 file system, so nothing is mounted on {MOUNT_POINT}");
    }
    if mode.is_system_memory() {
        device.use_as_system_memory()?;
    }
    Ok(namespace)
}

/// Returns whether far memory in `mode` is a NUMA node, main memory or storage. `None` is storage.
pub(crate) fn get_memory_role(mode: Option<PmemMode>) -> FarMemoryRole {
    match mode {
        Some(mode @ PmemMode::Numa) => FarMemoryRole::Node {
            prefix_size: mode.prefix_size(),
        },
        Some(PmemMode::Main) => FarMemoryRole::Main,
        _ => FarMemoryRole::Storage,
    }
}

/// Writes the metadata of a devdax namespace into the bytes that precede a NUMA node's far memory.
pub(crate) fn format_node_metadata(view: &CpuView) -> Result<(), Error> {
    let file = File::options().read(true).write(true).open(view.path());
    let mut file = file.map_err(Error::from_host_call("open far memory"))?;
    Ok(Namespace::prepare(&mut file, Some(PmemMode::Devdax)).map(drop)?)
}

/// Untimed access to the far region of a device, by offset.
struct FarRegion<'a> {
    device: &'a mut Device,
    region: Range<u64>,
}

impl FarMemoryContents for FarRegion<'_> {
    fn size(&self) -> u64 {
        self.region.end - self.region.start
    }

    fn read(&mut self, offset: u64, bytes: &mut [u8]) {
        if !matches!(
            self.device.read_untimed(self.region.start + offset, bytes),
            Ok(Status::Ok)
        ) {
            // Unreadable data must not be mistaken for blank memory.
            bytes.fill(0xff);
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) {
        // The device retains a storage error, which ends the run.
        let _ = self.device.write_untimed(self.region.start + offset, bytes);
    }

    fn list_written_ranges(&mut self) -> Vec<Range<u64>> {
        let start = self.region.start;
        let ranges = self.device.written_ranges(Region::Far);
        ranges
            .into_iter()
            .map(|range| range.start - start..range.end - start)
            .collect()
    }

    fn read_labels(&mut self) -> Option<Vec<u8>> {
        let mut area = vec![0; labels::AREA_SIZE];
        self.device.read_labels(&mut area).then_some(area)
    }

    fn write_labels(&mut self, area: &[u8]) {
        // The device retains a storage error, as in `write`.
        let _ = self.device.write_labels(area);
    }
}
