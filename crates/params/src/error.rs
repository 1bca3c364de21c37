//! The errors of the store.

use crate::{Parameter, ParameterValue};

/// The reason that an operation failed. `E` is the error type of the storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError<E> {
    /// The storage failed.
    #[error("{0}")]
    Storage(E),
    /// The parameter table has no parameter with this ID.
    #[error("parameter {0} is not in the table")]
    UnknownId(u8),
    /// The parameter table has two parameters with this ID.
    #[error("parameter {0} is in the table twice")]
    DuplicateId(u8),
    /// The frame count of the parameter with this ID is out of range.
    #[error("parameter {0} needs {min} to {max} frames", min = Parameter::MIN_FRAMES, max = Parameter::MAX_FRAMES)]
    InvalidFrameCount(u8),
    /// The parameter table needs this many bytes, which exceeds the capacity of the storage.
    #[error("the table needs {0} bytes, which exceeds the storage's capacity; use fewer frames")]
    InsufficientCapacity(usize),
    /// A value of this many bytes does not fit in a frame.
    #[error("a value of {0} bytes is too long; the maximum is {max}", max = ParameterValue::MAX_LEN)]
    ValueTooLong(usize),
    /// The newest frame of the parameter with this ID has an invalid checksum or length.
    #[error("parameter {0} fails its checksum; write it again or clear it")]
    CorruptFrame(u8),
}
