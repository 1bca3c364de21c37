//! The virtio block device, independent of its transport. Section numbers in this module refer to
//! the virtio 1.2 specification, whose section 5.2 defines the device.

mod chain;
mod disk;
mod error;
mod inflight;
mod inflight_request;
mod lookahead;
mod queue;
mod request;
mod ring;

pub(crate) use disk::{
    DiskConfig, MAX_QUEUE_COUNT, MAX_QUEUE_SIZE, OFFERED_FEATURES, WRITEBACK_OFFSET, has_feature,
};
pub(crate) use inflight::InflightRegion;
pub(crate) use inflight_request::ChunkTag;
pub(crate) use lookahead::PrefetchHint;
pub(crate) use queue::RequestQueue;
pub(crate) use ring::{RingLayout, SplitRing};

/// The guest's memory, by guest-physical address.
pub(crate) type GuestRam = vm_memory::GuestMemoryMmap;
