//! Quantities that carry their unit, in code and in settings (`185ns`, `4GiB`, `2.47pJ`).
//!
//! ```
//! use pcmdimm_units::{Rate, Size, Time};
//!
//! let (size, rate): (Size, Rate) = ("4KiB".parse()?, "2GB/s".parse()?);
//! assert_eq!(rate.get_transfer_time(size.bytes()), Time::from_ns(2048));
//! # Ok::<(), pcmdimm_units::UnitError>(())
//! ```

#![forbid(unsafe_code)]

pub mod format;
pub mod parse;
mod quantity;

pub use quantity::{Energy, Rate, Size, Time, UnitError};

/// Bytes in a cache line, for address arithmetic. Wear is counted by line.
pub const LINE_SIZE: u64 = 64;
/// [`LINE_SIZE`] as a slice length.
pub const LINE_LEN: usize = LINE_SIZE as usize;
/// Bytes in a page, for address arithmetic.
pub const PAGE_SIZE: u64 = 4096;
/// [`PAGE_SIZE`] as a slice length.
pub const PAGE_LEN: usize = PAGE_SIZE as usize;
/// Cache lines in a page.
pub const LINES_PER_PAGE: u64 = PAGE_SIZE / LINE_SIZE;
