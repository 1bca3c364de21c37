//! The reasons for which a driver's request is rejected.

/// A defect in a request's descriptors, header or range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum RequestError {
    #[error("the descriptor chain has a loop or too many descriptors")]
    ChainTooLong,
    #[error("descriptor index {index} is outside its table of {table_len} entries")]
    DescriptorIndexOutOfRange { index: u16, table_len: u32 },
    #[error("indirect descriptor {index} is inside an indirect table")]
    NestedIndirectTable { index: u16 },
    #[error("indirect descriptor {index}: length {len} is not a positive multiple of 16")]
    InvalidIndirectLength { index: u16, len: u32 },
    #[error("indirect descriptor {index} has the NEXT flag")]
    IndirectWithNext { index: u16 },
    #[error("descriptor {index} is outside the guest memory that the front end shares")]
    DescriptorOutsideMemory { index: u16 },
    #[error("the buffer at {address:#x} is outside the guest memory that the front end shares")]
    BufferOutsideMemory { address: u64 },
    #[error("the buffers total 4 GiB or more")]
    BuffersTooLarge,
    #[error("a device-readable buffer follows a device-writable one")]
    ReadableAfterWritable,
    #[error("the buffers are too short for the header or the data")]
    BuffersTooShort,
    #[error("no device-writable byte is available for the status")]
    MissingStatus,
    #[error("request type {kind} has data buffers of the wrong direction")]
    WrongDataDirection { kind: u32 },
    #[error("request type {kind} has a payload of the wrong length")]
    InvalidPayloadLength { kind: u32 },
    #[error("length {len} is not a multiple of the sector size")]
    UnalignedLength { len: u64 },
    #[error("the range of {sector_count} sectors exceeds the maximum for one request")]
    RangeTooLong { sector_count: u32 },
    #[error("the request at sector {sector} extends past the end of the disk")]
    OutsideDisk { sector: u64 },
    #[error("request type {kind} is not supported")]
    UnsupportedType { kind: u32 },
    #[error("flags {flags:#x} are not supported for request type {kind}")]
    UnsupportedFlags { kind: u32, flags: u32 },
}

impl RequestError {
    /// Whether the driver gets `VIRTIO_BLK_S_UNSUPP`, as opposed to `VIRTIO_BLK_S_IOERR`.
    pub(super) fn is_unsupported(self) -> bool {
        matches!(
            self,
            Self::UnsupportedType { .. } | Self::UnsupportedFlags { .. }
        )
    }
}
