//! The image file: a copy-on-write page store, and a redo journal of the requests since its last
//! checkpoint. `docs/images.md` describes the format.
//!
//! The layers, from the top:
//!
//! | Module | Job |
//! |---|---|
//! | `storage` | [`Image`]: the model's storage and its journal, which stop at the first error |
//! | `pager` | Routes each access through `cache` or `direct_io` |
//! | `store` | Checkpoints, made of `index`, `allocator`, `catalog` and `superblock` |
//! | `file` | Locking and checksummed page I/O, through `mapping` on a tmpfs |

mod allocator;
mod bit_set;
mod cache;
mod catalog;
mod direct_io;
mod error;
mod file;
mod index;
mod journal;
mod mapping;
mod pager;
mod repair;
mod storage;
mod store;
mod superblock;
#[cfg(test)]
mod tests;

pub use error::{ImageDamage, ImageError, UnsupportedFeature};
pub(crate) use file::FileAccess;
pub(crate) use journal::{JournalOperation, JournalRecord};
pub use repair::RepairReport;
pub(crate) use repair::{drop_damaged_pages, verify_checksums};
pub(crate) use storage::{Image, PowerState};
pub use superblock::FORMAT_VERSION;
pub(crate) use superblock::MAX_JOURNAL_SIZE;
