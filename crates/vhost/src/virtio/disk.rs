//! The device's features, limits and configuration space (5.2.3, 5.2.4).

use std::mem::offset_of;
use std::ops::Range;

use pcmdimm_device::Request;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH,
    VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

pub(crate) const OFFERED_FEATURES: u64 = 1 << VIRTIO_F_VERSION_1
    | 1 << VIRTIO_RING_F_INDIRECT_DESC
    | 1 << VIRTIO_RING_F_EVENT_IDX
    | 1 << VIRTIO_BLK_F_SEG_MAX
    | 1 << VIRTIO_BLK_F_BLK_SIZE
    | 1 << VIRTIO_BLK_F_FLUSH
    | 1 << VIRTIO_BLK_F_CONFIG_WCE
    | 1 << VIRTIO_BLK_F_MQ
    | 1 << VIRTIO_BLK_F_DISCARD
    | 1 << VIRTIO_BLK_F_WRITE_ZEROES;

/// The number of queues that a vhost-user message can index. QEMU requests one for each vCPU.
pub(crate) const MAX_QUEUE_COUNT: u16 = 256;
/// QEMU's limit.
pub(crate) const MAX_QUEUE_SIZE: u16 = 1024;
/// The maximum number of data buffers. With the header and status, they fill QEMU's default queue.
const SEG_MAX: u32 = 126;
pub(super) const SECTOR_SIZE: u64 = 512;
/// The maximum number of sectors in one discard or write-zeroes request.
pub(super) const MAX_RANGE_SECTORS: u32 = (Request::MAX_DISCARD_LEN / SECTOR_SIZE) as u32;
pub(super) const SERIAL_NUMBER: &[u8; 20] = b"pcmdimm\0\0\0\0\0\0\0\0\0\0\0\0\0";
/// The offset of the only field of the configuration space that a driver may write.
pub(crate) const WRITEBACK_OFFSET: usize = offset_of!(virtio_blk_config, wce);

pub(crate) fn has_feature(features: u64, bit: u32) -> bool {
    features >> bit & 1 == 1
}

/// The disk's extent in the module, and the settings that the driver has chosen.
#[derive(Clone, Copy)]
pub(crate) struct DiskConfig {
    /// The module's address of sector 0.
    pub(super) base_address: u64,
    sector_count: u64,
    /// The negotiated feature bits.
    pub features: u64,
    /// The cache mode that the driver last wrote: write-back if true, else write-through.
    pub writeback: bool,
}

impl DiskConfig {
    pub(crate) fn new(region: Range<u64>) -> Self {
        let sector_count = (region.end - region.start) / SECTOR_SIZE;
        Self {
            base_address: region.start,
            sector_count,
            features: OFFERED_FEATURES,
            writeback: true,
        }
    }

    pub(crate) fn sector_count(self) -> u64 {
        self.sector_count
    }

    /// Whether a write may complete before it is durable, which requires that the driver can flush
    /// (5.2.5.2, 5.2.6.2).
    pub(super) fn caches_writes(self) -> bool {
        self.writeback && has_feature(self.features, VIRTIO_BLK_F_FLUSH)
    }

    /// Reads `len` bytes at `offset` in the configuration space. Unknown fields read as zeros.
    pub(crate) fn read_config_space(self, offset: usize, len: usize) -> Vec<u8> {
        let mut space = [0; size_of::<virtio_blk_config>()];
        macro_rules! set_fields {
            ($($field:ident = $value:expr;)*) => {$(
                let bytes = $value.to_le_bytes();
                space[offset_of!(virtio_blk_config, $field)..][..bytes.len()].copy_from_slice(&bytes);
            )*};
        }
        set_fields! {
            capacity = self.sector_count;
            seg_max = SEG_MAX;
            blk_size = SECTOR_SIZE as u32;
            wce = u8::from(self.caches_writes());
            num_queues = MAX_QUEUE_COUNT;
            max_discard_sectors = MAX_RANGE_SECTORS;
            max_discard_seg = 1_u32;
            discard_sector_alignment = 1_u32;
            max_write_zeroes_sectors = MAX_RANGE_SECTORS;
            max_write_zeroes_seg = 1_u32;
            write_zeroes_may_unmap = 1_u8;
        }
        space
            .into_iter()
            .skip(offset)
            .chain(std::iter::repeat(0))
            .take(len)
            .collect()
    }
}
