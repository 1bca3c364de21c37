//! The negotiated state of one connection, and the starting and stopping of its rings.

use std::fs::File;
use std::io;
use std::sync::Arc;

use rustix::process::Pid;
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;

use super::memory_table::MemoryTable;
use crate::host::AttachedInterface;
use crate::virtio::{
    DiskConfig, InflightRegion, MAX_QUEUE_COUNT, RequestQueue, RingLayout, SplitRing, has_feature,
};

/// The front end's configuration of a ring, which is retained while the ring is stopped.
#[derive(Clone, Default)]
pub(super) struct RingSetup {
    pub layout: RingLayout,
    /// Only reported back to the front end. A starting ring derives its position from guest memory.
    pub base: u16,
    pub is_enabled: bool,
    pub call_fd: Option<Arc<File>>,
    pub error_fd: Option<Arc<File>>,
    is_started: bool,
}

pub(crate) struct FrontEndSession {
    interface: Arc<dyn AttachedInterface>,
    /// The front end's process ID, if it is known.
    pub(super) front_end_pid: Option<Pid>,
    pub(super) disk: DiskConfig,
    /// Whether `disk` has the cache mode that the driver assumes. QEMU retains the mode across a
    /// reconnection, and neither reads nor writes it again.
    pub(super) is_cache_mode_known: bool,
    pub(super) memory_table: MemoryTable,
    pub(super) inflight: Option<InflightRegion>,
    rings: Vec<RingSetup>,
}

impl FrontEndSession {
    pub(crate) fn new(
        interface: Arc<dyn AttachedInterface>,
        front_end_pid: Option<Pid>,
        disk: DiskConfig,
    ) -> Self {
        let rings = vec![RingSetup::default(); MAX_QUEUE_COUNT.into()];
        Self {
            interface,
            front_end_pid,
            disk,
            is_cache_mode_known: false,
            memory_table: MemoryTable::default(),
            inflight: None,
            rings,
        }
    }

    pub(super) fn get_ring_setup(&mut self, index: u8) -> &mut RingSetup {
        &mut self.rings[usize::from(index)]
    }

    /// Starts polling the ring `index`, after stopping it if it is running. `kick` is the eventfd
    /// by which the driver signals new requests; those queued before this call need no new signal.
    pub(super) fn start_ring(&mut self, index: u8, kick: File) -> io::Result<()> {
        self.stop_ring(index)?;
        let setup = self.get_ring_setup(index).clone();
        let event_idx = has_feature(self.disk.features, VIRTIO_RING_F_EVENT_IDX);
        let inflight = self.inflight.as_ref();
        let mut ring = SplitRing::start(
            index,
            self.memory_table.memory(),
            setup.layout,
            event_idx,
            inflight,
        )
        .map_err(|error| io::Error::other(format!("cannot start queue {index}: {error}")))?;
        ring.is_enabled = setup.is_enabled;
        ring.error_fd = setup.error_fd;
        ring.set_call_fd(setup.call_fd);
        self.interface.with_interface(move |interface| {
            interface.add_queue(RequestQueue::new(ring), kick)
        })??;
        self.get_ring_setup(index).is_started = true;
        Ok(())
    }

    /// Stops the ring `index` if it is running, and saves its next available index as its base.
    /// Blocks until its in-flight requests have completed at their modelled times.
    pub(super) fn stop_ring(&mut self, index: u8) -> io::Result<()> {
        if !self.get_ring_setup(index).is_started {
            return Ok(());
        }
        self.with_ring(index, |ring| ring.is_enabled = false)?;
        self.interface.wait_until(Box::new(move |interface| {
            interface
                .find_queue(index)
                .is_none_or(|queue| queue.is_drained())
        }))?;
        let next_available_index = self.interface.with_interface(move |interface| {
            interface.remove_queue(index).map(RequestQueue::stop)
        })?;
        let setup = self.get_ring_setup(index);
        setup.base = next_available_index.ok_or(io::ErrorKind::ConnectionAborted)?;
        setup.is_started = false;
        Ok(())
    }

    pub(super) fn set_ring_enabled(&mut self, index: u8, is_enabled: bool) -> io::Result<()> {
        self.get_ring_setup(index).is_enabled = is_enabled;
        self.with_ring(index, move |ring| ring.is_enabled = is_enabled)
    }

    /// Applies `change` to a ring, if it is running.
    pub(super) fn with_ring(
        &mut self,
        index: u8,
        change: impl FnOnce(&mut SplitRing) + Send + 'static,
    ) -> io::Result<()> {
        if self.get_ring_setup(index).is_started {
            self.interface.with_interface(move |interface| {
                interface
                    .find_queue(index)
                    .map(|queue| change(&mut queue.ring))
            })?;
        }
        Ok(())
    }

    /// Passes the current memory table to the running rings.
    pub(super) fn publish_memory_table(&self) -> io::Result<()> {
        let memory = self.memory_table.memory();
        self.interface.with_interface(move |interface| {
            interface
                .queues_mut()
                .for_each(|queue| queue.ring.set_memory(&memory))
        })
    }

    /// Passes `disk` to the interface, and stores its cache mode in the in-flight region.
    pub(super) fn publish_disk_config(&self) -> io::Result<()> {
        let disk = self.disk;
        if let Some(inflight) = &self.inflight {
            inflight.set_write_through(!disk.writeback);
        }
        self.interface
            .with_interface(move |interface| interface.disk = disk)
    }
}
