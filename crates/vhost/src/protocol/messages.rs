//! The handlers of the vhost-user messages. An error ends the connection.

use std::fs::File;
use std::sync::Arc;

use vhost::vhost_user::Error::ReqHandlerError;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags, VhostUserInflight,
    VhostUserLog, VhostUserMemoryRegion, VhostUserShMemConfig, VhostUserSharedMsg,
    VhostUserSingleMemoryRegion, VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{
    Error, GpuBackend, Result, VhostUserBackendReqHandlerMut, VhostUserProtocolFeatures,
    VhostUserVirtioFeatures,
};

use super::FrontEndSession;
use super::memory_table::{MAX_REGION_COUNT, MemoryTable};
use crate::virtio::{
    InflightRegion, MAX_QUEUE_COUNT, MAX_QUEUE_SIZE, OFFERED_FEATURES, WRITEBACK_OFFSET,
};

const PROTOCOL_FEATURES: u64 = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits();

fn create_handler_error(reason: impl Into<String>) -> Error {
    ReqHandlerError(std::io::Error::other(reason.into()))
}

fn reject_unsupported<T>(feature: &str) -> Result<T> {
    Err(create_handler_error(format!(
        "the module does not support {feature}"
    )))
}

/// Converts the queue `index` to a byte. Fails if it is `MAX_QUEUE_COUNT` or more.
fn check_queue_index(index: u32) -> Result<u8> {
    u8::try_from(index)
        .or_else(|_| reject_unsupported(&format!("more than {MAX_QUEUE_COUNT} queues")))
}

fn check_queue_size(size: u32) -> Result<u16> {
    if size.is_power_of_two() && size <= MAX_QUEUE_SIZE.into() {
        return Ok(size as u16);
    }
    Err(create_handler_error(format!(
        "queue size {size} is invalid; use a power of two up to {MAX_QUEUE_SIZE}"
    )))
}

/// Validates and returns the queue count and the queue size of `inflight`.
fn check_inflight_layout(inflight: &VhostUserInflight) -> Result<(u16, u16)> {
    check_queue_index(u32::from(inflight.num_queues).saturating_sub(1))?;
    Ok((
        inflight.num_queues,
        check_queue_size(inflight.queue_size.into())?,
    ))
}

impl VhostUserBackendReqHandlerMut for FrontEndSession {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    /// Disables all rings, which is all that the specification recommends for this deprecated
    /// message.
    fn reset_owner(&mut self) -> Result<()> {
        (0..=u8::MAX)
            .try_for_each(|index| self.set_ring_enabled(index, false))
            .map_err(ReqHandlerError)
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(OFFERED_FEATURES | PROTOCOL_FEATURES)
    }

    fn set_features(&mut self, features: u64) -> Result<()> {
        let unknown_features = features & !(OFFERED_FEATURES | PROTOCOL_FEATURES);
        if unknown_features != 0 {
            return reject_unsupported(&format!("the features {unknown_features:#x}"));
        }
        self.disk.features = features;
        if features & PROTOCOL_FEATURES == 0 {
            // Without protocol features, there is no message that enables a ring.
            (0..=u8::MAX)
                .try_for_each(|index| self.set_ring_enabled(index, true))
                .map_err(ReqHandlerError)?;
        }
        self.publish_disk_config().map_err(ReqHandlerError)
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(VhostUserProtocolFeatures::MQ
            | VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::CONFIG
            | VhostUserProtocolFeatures::INFLIGHT_SHMFD
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS)
    }

    fn set_protocol_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn get_queue_num(&mut self) -> Result<u64> {
        Ok(MAX_QUEUE_COUNT.into())
    }

    fn get_config(&mut self, offset: u32, size: u32, _: VhostUserConfigFlags) -> Result<Vec<u8>> {
        self.is_cache_mode_known = true;
        Ok(self.disk.read_config_space(offset as usize, size as usize))
    }

    /// Applies a write of `bytes` at `offset` in the configuration space. Only the cache mode is
    /// writable; the other fields ignore writes.
    fn set_config(&mut self, offset: u32, bytes: &[u8], _: VhostUserConfigFlags) -> Result<()> {
        if let Some(&mode) = WRITEBACK_OFFSET
            .checked_sub(offset as usize)
            .and_then(|index| bytes.get(index))
        {
            self.disk.writeback = mode != 0;
            self.is_cache_mode_known = true;
        }
        self.publish_disk_config().map_err(ReqHandlerError)
    }

    fn set_mem_table(
        &mut self,
        regions: &[VhostUserMemoryRegion],
        files: Vec<File>,
        _postcopy: Option<bool>,
    ) -> Result<Option<Vec<u64>>> {
        self.memory_table = MemoryTable::default();
        for (&region, file) in regions.iter().zip(files) {
            self.memory_table
                .add_region(region, file)
                .map_err(ReqHandlerError)?;
        }
        self.publish_memory_table()
            .map(|()| None)
            .map_err(ReqHandlerError)
    }

    fn get_max_mem_slots(&mut self) -> Result<u64> {
        Ok(MAX_REGION_COUNT as u64)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _postcopy: Option<bool>,
    ) -> Result<Option<u64>> {
        self.memory_table
            .add_region(**region, file)
            .map_err(ReqHandlerError)?;
        self.publish_memory_table()
            .map(|()| None)
            .map_err(ReqHandlerError)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        self.memory_table
            .remove_region(**region)
            .and_then(|()| self.publish_memory_table())
            .map_err(ReqHandlerError)
    }

    fn set_vring_num(&mut self, index: u32, size: u32) -> Result<()> {
        self.get_ring_setup(check_queue_index(index)?).layout.size = check_queue_size(size)?;
        Ok(())
    }

    fn set_vring_addr(
        &mut self,
        index: u32,
        _: VhostUserVringAddrFlags,
        descriptors: u64,
        used: u64,
        available: u64,
        _log: u64,
    ) -> Result<()> {
        let translate = |address, front_end_pid| {
            self.memory_table
                .translate_address(address, front_end_pid)
                .map_err(ReqHandlerError)
        };
        // Checking one address is enough to detect RAM that is not shared.
        let descriptors = translate(descriptors, self.front_end_pid)?;
        let available = translate(available, None)?;
        let used = translate(used, None)?;
        let layout = &mut self.get_ring_setup(check_queue_index(index)?).layout;
        layout.descriptor_table = descriptors;
        layout.available_ring = available;
        layout.used_ring = used;
        Ok(())
    }

    fn set_vring_base(&mut self, index: u32, base: u32) -> Result<()> {
        self.get_ring_setup(check_queue_index(index)?).base = base as u16;
        Ok(())
    }

    /// Stops the ring `index`, waiting for its requests in flight, and returns its next available
    /// index.
    fn get_vring_base(&mut self, index: u32) -> Result<VhostUserVringState> {
        let queue = check_queue_index(index)?;
        self.stop_ring(queue).map_err(ReqHandlerError)?;
        Ok(VhostUserVringState::new(
            index,
            self.get_ring_setup(queue).base.into(),
        ))
    }

    /// Starts the ring `index`, whose driver signals new requests through `kick`. Fails without
    /// one.
    fn set_vring_kick(&mut self, index: u8, kick: Option<File>) -> Result<()> {
        let Some(kick) = kick else {
            return reject_unsupported("a queue without kicks");
        };
        self.start_ring(index, kick).map_err(ReqHandlerError)
    }

    fn set_vring_call(&mut self, index: u8, call: Option<File>) -> Result<()> {
        let call = call.map(Arc::new);
        self.get_ring_setup(index).call_fd.clone_from(&call);
        self.with_ring(index, |ring| ring.set_call_fd(call))
            .map_err(ReqHandlerError)
    }

    fn set_vring_err(&mut self, index: u8, error: Option<File>) -> Result<()> {
        let error = error.map(Arc::new);
        self.get_ring_setup(index).error_fd.clone_from(&error);
        self.with_ring(index, |ring| ring.error_fd = error)
            .map_err(ReqHandlerError)
    }

    fn set_vring_enable(&mut self, index: u32, enabled: bool) -> Result<()> {
        self.set_ring_enabled(check_queue_index(index)?, enabled)
            .map_err(ReqHandlerError)
    }

    /// Creates an empty log of in-flight requests with the `requested` queue count and size, for
    /// the front end to retain. It selects write-through if the driver's cache mode is unknown.
    fn get_inflight_fd(
        &mut self,
        requested: &VhostUserInflight,
    ) -> Result<(VhostUserInflight, File)> {
        let (queue_count, queue_size) = check_inflight_layout(requested)?;
        // If the driver's cache mode is unknown, write-through is the safe choice.
        self.disk.writeback &= self.is_cache_mode_known;
        let file = InflightRegion::create_file(queue_count, queue_size).map_err(ReqHandlerError)?;
        Ok((
            VhostUserInflight::new(
                InflightRegion::compute_size(queue_count, queue_size) as u64,
                0,
                queue_count,
                queue_size,
            ),
            file,
        ))
    }

    /// Maps the front end's log of in-flight requests from `file`, and restores a write-through
    /// cache mode that is stored there.
    fn set_inflight_fd(&mut self, inflight: &VhostUserInflight, file: File) -> Result<()> {
        let (queue_count, queue_size) = check_inflight_layout(inflight)?;
        let region = InflightRegion::map_file(file, inflight.mmap_offset, queue_count, queue_size)
            .map_err(ReqHandlerError)?;
        self.disk.writeback &= !region.is_write_through();
        self.is_cache_mode_known = true;
        self.inflight = Some(region);
        self.publish_disk_config().map_err(ReqHandlerError)
    }

    fn reset_device(&mut self) -> Result<()> {
        reject_unsupported("a reset by message")
    }

    fn set_log_base(&mut self, _: &VhostUserLog, _: File) -> Result<()> {
        reject_unsupported("live migration")
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        _: File,
    ) -> Result<Option<File>> {
        reject_unsupported("live migration")
    }

    fn check_device_state(&mut self) -> Result<()> {
        reject_unsupported("live migration")
    }

    fn set_gpu_socket(&mut self, _: GpuBackend) -> Result<()> {
        reject_unsupported("a display")
    }

    fn get_shared_object(&mut self, _: VhostUserSharedMsg) -> Result<File> {
        reject_unsupported("a shared object")
    }

    fn get_shmem_config(&mut self) -> Result<VhostUserShMemConfig> {
        reject_unsupported("shared memory windows")
    }
}
