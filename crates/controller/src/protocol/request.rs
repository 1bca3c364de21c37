//! Requests from the host, and their completions.

use pcmdimm_units::Time;

/// The operation of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// Returns bytes.
    Read,
    /// Stores bytes, and completes once the module has them, which may be before they are durable.
    Write,
    /// Stores bytes, and completes once they are durable.
    PersistentWrite,
    /// Makes earlier writes durable, and completes once they are.
    Flush,
    /// Completes after all earlier flushes and persistent writes. Later writes wait for it; reads
    /// do not, unless `persistence.fence_suspends_reads` is set and they follow such a write.
    Fence,
    /// Makes a range read as zeros, durably, without writing its cells.
    Discard,
}

impl Kind {
    /// Whether this is a buffered or a persistent write.
    #[inline(always)]
    pub(crate) fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::PersistentWrite)
    }

    #[inline(always)]
    pub(crate) fn is_read_or_write(self) -> bool {
        matches!(self, Self::Read | Self::Write | Self::PersistentWrite)
    }
}

/// One transaction, for [`Controller::submit`](crate::Controller::submit).
///
/// Addresses are the module's own: far memory starts at 0. Any alignment is allowed. Requests take
/// effect in the order in which they are accepted, whatever order they complete in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub(crate) kind: Kind,
    pub(crate) address: u64,
    pub(crate) len: u64,
    /// The bytes to write. Empty if the request carries no data.
    pub(crate) data: &'a [u8],
    pub(crate) tag: u64,
    /// When the host was ready to send the request, or `Time::MAX` if unspecified.
    pub(crate) due: Time,
    pub(crate) is_speculative: bool,
    pub(crate) is_privileged: bool,
    pub(crate) returns_data: bool,
}

impl<'a> Request<'a> {
    /// The maximum length of a read or write, in bytes.
    pub const MAX_LEN: u64 = 4 << 20;
    /// The maximum length of a discard, in bytes.
    pub const MAX_DISCARD_LEN: u64 = 1 << 30;

    /// A request of any kind that carries no data, for traces that record only addresses.
    ///
    /// It costs the same time, energy and wear. A write leaves the bytes as they were (a poisoned
    /// line becomes valid zeros), and a read returns none. A flush of length 0 covers the whole
    /// module.
    #[inline]
    pub fn without_data(kind: Kind, address: u64, len: u64) -> Self {
        Self {
            kind,
            address,
            len,
            data: &[],
            tag: 0,
            due: Time::MAX,
            is_speculative: false,
            is_privileged: false,
            returns_data: false,
        }
    }

    /// Reads `len` bytes.
    #[inline]
    pub fn read(address: u64, len: u64) -> Self {
        Self {
            returns_data: true,
            ..Self::without_data(Kind::Read, address, len)
        }
    }

    /// Writes `data` at `address`. It completes once the module has the bytes, which may be before
    /// they are durable.
    #[inline]
    pub fn write(address: u64, data: &'a [u8]) -> Self {
        Self {
            data,
            ..Self::without_data(Kind::Write, address, data.len() as u64)
        }
    }

    /// A write that completes once it is durable.
    #[inline]
    pub fn persistent_write(address: u64, data: &'a [u8]) -> Self {
        Self {
            kind: Kind::PersistentWrite,
            ..Self::write(address, data)
        }
    }

    /// Makes every earlier write durable.
    #[inline]
    pub fn flush() -> Self {
        Self::flush_range(0, 0)
    }

    /// Makes the earlier writes to `len` bytes at `address` durable. A `len` of 0 covers the whole
    /// module.
    #[inline]
    pub fn flush_range(address: u64, len: u64) -> Self {
        Self::without_data(Kind::Flush, address, len)
    }

    /// A request that completes after all earlier flushes and persistent writes, and that later
    /// writes wait for. See [`Kind::Fence`].
    #[inline]
    pub fn fence() -> Self {
        Self::without_data(Kind::Fence, 0, 0)
    }

    /// Makes `len` bytes at `address` read as zeros, durably, without writing the cells.
    #[inline]
    pub fn discard(address: u64, len: u64) -> Self {
        Self::without_data(Kind::Discard, address, len)
    }

    /// Attaches a caller-defined `tag`, which is returned in the completion.
    #[inline]
    #[must_use]
    pub fn with_tag(self, tag: u64) -> Self {
        Self { tag, ..self }
    }

    /// Sets the time at which the host was ready to send the request. The statistics count the time
    /// from `due` to acceptance as waiting time.
    #[inline]
    #[must_use]
    pub fn due_at(self, due: Time) -> Self {
        Self { due, ..self }
    }

    /// Makes a read speculative: a hit in near memory skips the ready and send handshake.
    #[inline]
    #[must_use]
    pub fn speculative(self) -> Self {
        Self {
            is_speculative: true,
            ..self
        }
    }

    /// Allows the request to access the BIOS and TPM regions.
    #[inline]
    #[must_use]
    pub fn privileged(self) -> Self {
        Self {
            is_privileged: true,
            ..self
        }
    }

    /// The request's operation.
    #[inline]
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// The address of the first byte.
    #[inline]
    pub fn address(&self) -> u64 {
        self.address
    }

    /// The number of bytes that the request covers.
    #[inline]
    pub fn size(&self) -> u64 {
        self.len
    }

    /// The bytes to write. Empty if the request carries no data.
    #[inline]
    pub fn data(&self) -> &'a [u8] {
        self.data
    }

    /// The tag that [`with_tag`](Self::with_tag) attached, or 0.
    #[inline]
    pub fn tag(&self) -> u64 {
        self.tag
    }
}

/// Identifies a transaction in flight. An ID is reused after the transaction completes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(crate) u16);

impl RequestId {
    /// The ID as a small integer, suitable as a table index.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// How a request ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// The request succeeded.
    Ok,
    /// The module could not read or store the data. A poisoned read returns no bytes.
    Poisoned {
        /// The address of the first poisoned line.
        address: u64,
    },
}

impl Status {
    /// The storage behind the module has failed, as when the host's disk is full. Its address is
    /// outside every region.
    pub const STORAGE_FAILED: Self = Self::Poisoned { address: u64::MAX };
}

/// A finished request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Completion {
    /// The ID that [`Controller::submit`](crate::Controller::submit) returned.
    pub id: RequestId,
    /// The request's tag.
    pub tag: u64,
    /// The request's operation.
    pub kind: Kind,
    /// Whether the request succeeded.
    pub status: Status,
    /// When the controller accepted the request.
    pub accepted: Time,
    /// When the response reached the host.
    pub completed: Time,
    /// The bytes read. Empty for other kinds, and with a storage that retains no data.
    pub data: Vec<u8>,
}

impl Completion {
    /// The time from acceptance to completion.
    #[inline]
    pub fn latency(&self) -> Time {
        self.completed - self.accepted
    }
}

/// The reason why a request was rejected. A rejected request has no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SubmitError {
    /// Back-pressure: no credit is free.
    #[error(
        "the module has no free credit for this request; advance to the next event and submit it again"
    )]
    Busy,
    /// The range is not inside one region.
    #[error(
        "{len} bytes at {address:#x} are not inside one region of the module; check far.size and block.size"
    )]
    OutOfRange {
        /// The request's address.
        address: u64,
        /// The request's length in bytes.
        len: u64,
    },
    /// The range is in the BIOS or TPM region.
    #[error("{address:#x} is in the BIOS or TPM region, which only privileged requests may access")]
    PrivilegedRegion {
        /// The request's address.
        address: u64,
    },
    /// The request is empty or too long.
    #[error("a request of {len} bytes is not allowed; use 1 to {max} bytes")]
    InvalidLength {
        /// The request's length in bytes.
        len: u64,
        /// The maximum length for the request's kind.
        max: u64,
    },
}
