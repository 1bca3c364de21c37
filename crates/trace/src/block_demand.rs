//! The size of block region that a block trace needs.

use pcmdimm_units::Size;

use crate::TraceError;

/// The minimum `block.size` for a trace. The default is that of a trace without block requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockDemand {
    required_bytes: u64,
}

impl BlockDemand {
    /// The largest `block.size`, in bytes.
    pub(crate) const MAX_SIZE: u64 = 16 << 40;

    pub(crate) fn new(required_bytes: u64) -> Self {
        Self { required_bytes }
    }

    pub(crate) fn exceeds_max_size(self) -> bool {
        self.required_bytes > Self::MAX_SIZE
    }

    /// Returns `configured_size` if the trace fits in it, and otherwise the smallest sufficient
    /// power of two. If `is_fixed`, the latter is an error that names that size. A demand over
    /// `MAX_SIZE` is always an error.
    pub fn select_size(self, configured_size: Size, is_fixed: bool) -> Result<Size, TraceError> {
        if self.required_bytes <= configured_size.bytes() {
            return Ok(configured_size);
        } else if self.exceeds_max_size() {
            return Err(TraceError::DisksTooLarge {
                max_size: Size::new(Self::MAX_SIZE),
            });
        }
        let required_size = Size::new(self.required_bytes.next_power_of_two());
        if is_fixed {
            return Err(TraceError::BlockRegionTooSmall {
                configured_size,
                required_size,
            });
        }
        Ok(required_size)
    }
}
