//! Formats far memory for the guest: its namespace and its file system.
//!
//! This does the work of `ndctl create-namespace` and `mkfs.ext4` on the host, where it takes
//! milliseconds and is neither timed nor counted as wear.

mod checksum;
mod contents;
mod ext4;
mod info_block;
pub mod labels;
pub(crate) mod mode;

use crate::error::Error;
pub use contents::FarMemoryContents;
use contents::iter_nonzero_pages;
use info_block::{ALIGNMENT, read_info_block, write_info_block};
use labels::LabeledNamespace;
use mode::MEMORY_BLOCK_SIZE;
pub use mode::PmemMode;

/// The directory on which the guest mounts an fsdax namespace.
pub const MOUNT_POINT: &str = "/mnt/pmem";

/// The size in bytes of the smallest namespace that Linux enables.
const MIN_NAMESPACE_SIZE: u64 = 16 << 20;
/// The minimum bytes of RAM in which a guest runs.
const MIN_MAIN_MEMORY_SIZE: u64 = 256 << 20;

/// The format of far memory. If it has several namespaces, this describes the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Namespace {
    mode: PmemMode,
    size: u64,
    data_offset: u64,
    has_ext4: bool,
    needs_labels: bool,
}

impl Namespace {
    /// Formats blank memory in the `requested` mode, or fsdax by default. Memory that holds any
    /// data is never modified: it keeps its mode, and requesting another mode is an error.
    pub fn prepare(
        contents: &mut impl FarMemoryContents,
        requested: Option<PmemMode>,
    ) -> Result<Self, Error> {
        let mode = requested.unwrap_or(PmemMode::Fsdax);
        validate_size(contents.size(), mode)?;
        let mut namespace = Self::detect(contents);
        let can_format = match namespace.mode {
            PmemMode::Empty => mode.is_system_memory(),
            PmemMode::Raw if !namespace.needs_labels && mode != PmemMode::Raw => {
                iter_nonzero_pages(contents).next().is_none()
            }
            _ => false,
        };
        if can_format && mode.is_system_memory() {
            namespace.mode = mode;
            namespace.needs_labels = false;
            return Ok(namespace);
        }
        if can_format {
            format_namespace(contents, mode)?;
        }
        let namespace = Self::detect(contents);
        match (
            namespace.mode,
            requested.filter(|&mode| mode != namespace.mode),
        ) {
            (_, None) => Ok(namespace),
            (PmemMode::Empty, Some(requested)) => Err(Error::NoNamespace { requested }),
            (current, Some(requested)) => Err(Error::ModeConflict { current, requested }),
        }
    }

    /// Reads the current format from the labels, the info block and the ext4 superblock.
    fn detect(contents: &mut impl FarMemoryContents) -> Self {
        let size = contents.size();
        let unlabeled = [LabeledNamespace {
            range: 0..size,
            has_uuid: false,
        }];
        let mut namespaces = contents
            .read_labels()
            .and_then(|area| labels::parse_namespaces(&area))
            .unwrap_or_else(|| unlabeled.to_vec());
        namespaces.retain(|LabeledNamespace { range, .. }| {
            range.end <= size && range.end - range.start >= ALIGNMENT
        });
        let (mode, data_offset) = match namespaces.first().map(|first| first.range.start) {
            Some(start) => read_info_block(contents, start).unwrap_or((PmemMode::Raw, start)),
            None => (PmemMode::Empty, 0),
        };
        Self {
            mode,
            size,
            data_offset,
            has_ext4: mode == PmemMode::Fsdax && ext4::has_superblock(contents, data_offset),
            needs_labels: namespaces != unlabeled,
        }
    }

    /// How the guest sees far memory.
    pub fn mode(&self) -> PmemMode {
        self.mode
    }

    /// The size of far memory in bytes.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// The offset in far memory of the device's first byte. Invalid for [`PmemMode::Sector`].
    pub(crate) fn data_offset(&self) -> u64 {
        self.data_offset
    }

    /// Whether there is a file system for the guest to mount on [`MOUNT_POINT`].
    pub fn has_ext4(&self) -> bool {
        self.has_ext4
    }

    /// Whether a guest needs the module's labels to find the namespace.
    pub fn needs_labels(&self) -> bool {
        self.needs_labels
    }
}

/// Checks that Linux can use `size` bytes of far memory in `mode`.
fn validate_size(size: u64, mode: PmemMode) -> Result<(), Error> {
    let (min_size, step) = match mode {
        PmemMode::Numa => (MEMORY_BLOCK_SIZE, MEMORY_BLOCK_SIZE),
        PmemMode::Main => (MIN_MAIN_MEMORY_SIZE, ALIGNMENT),
        _ => (MIN_NAMESPACE_SIZE, ALIGNMENT),
    };
    if size >= min_size && size.is_multiple_of(step) {
        return Ok(());
    }
    Err(Error::InvalidFarSize {
        size,
        min_mib: min_size >> 20,
        step_mib: step >> 20,
    })
}

/// Writes the metadata that `mode` needs, if any, to blank memory.
fn format_namespace(contents: &mut impl FarMemoryContents, mode: PmemMode) -> Result<(), Error> {
    match mode {
        PmemMode::Empty => contents.write_labels(&labels::build_empty_area()),
        PmemMode::Devdax => write_info_block(contents, mode),
        PmemMode::Fsdax => {
            ext4::create_file_system(contents, ALIGNMENT)?;
            write_info_block(contents, mode);
        }
        PmemMode::Raw | PmemMode::Sector | PmemMode::Numa | PmemMode::Main => {}
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use pcmdimm_units::{PAGE_LEN, PAGE_SIZE};

    use super::*;

    fn create_blank_memory(size: u64) -> File {
        let file = crate::tools::create_memory_file("far", &[]).unwrap();
        file.set_len(size).unwrap();
        file
    }

    fn assert_rejected(memory: &mut File, mode: Option<PmemMode>, expected: &str) {
        let error = Namespace::prepare(memory, mode).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }

    #[test]
    fn the_stored_info_blocks_are_stable() {
        for (mode, expected) in [
            (PmemMode::Fsdax, 0xfd9b_cec9),
            (PmemMode::Devdax, 0xb63c_bb65),
        ] {
            let mut memory = create_blank_memory(256 << 20);
            write_info_block(&mut memory, mode);
            let mut page = [0; PAGE_LEN];
            memory.read(PAGE_SIZE, &mut page);
            assert_eq!(crc32fast::hash(&page), expected, "{mode}");
        }
    }

    #[test]
    fn memory_keeps_its_first_mode_and_rejects_another() {
        let modes = [PmemMode::Fsdax, PmemMode::Devdax, PmemMode::Raw];
        for mode in modes {
            let mut memory = create_blank_memory(MIN_NAMESPACE_SIZE);
            let namespace = Namespace::prepare(&mut memory, Some(mode)).unwrap();
            assert_eq!(namespace.mode(), mode);
            assert_eq!(namespace.has_ext4(), mode == PmemMode::Fsdax);
            memory.write(MIN_NAMESPACE_SIZE - 1, b"x");
            let ranges = memory.list_written_ranges();

            assert_eq!(Namespace::prepare(&mut memory, None).unwrap(), namespace);
            for other in modes.into_iter().filter(|&other| other != mode) {
                assert_rejected(&mut memory, Some(other), &format!("in use as {mode}"));
            }
            assert_eq!(memory.list_written_ranges(), ranges);
        }
    }

    #[test]
    fn only_blank_memory_becomes_system_memory() {
        for mode in [PmemMode::Numa, PmemMode::Main] {
            let mut memory = create_blank_memory(MIN_MAIN_MEMORY_SIZE);
            let namespace = Namespace::prepare(&mut memory, Some(mode)).unwrap();
            assert_eq!(namespace.mode(), mode);
            assert_eq!(memory.list_written_ranges(), []);
            Namespace::prepare(&mut memory, Some(PmemMode::Devdax)).unwrap();
            assert_rejected(&mut memory, Some(mode), "in use as devdax");
        }
    }

    #[test]
    fn a_damaged_file_system_is_not_reformatted() {
        let mut memory = create_blank_memory(MIN_NAMESPACE_SIZE);
        Namespace::prepare(&mut memory, None).unwrap();
        memory.write(ALIGNMENT, &[0; PAGE_LEN]);
        assert!(!Namespace::prepare(&mut memory, None).unwrap().has_ext4());
    }

    #[test]
    fn a_size_that_linux_cannot_use_is_rejected() {
        for (size, mode) in [
            (0, None),
            (MIN_NAMESPACE_SIZE - ALIGNMENT, None),
            (MIN_NAMESPACE_SIZE + PAGE_SIZE, None),
            (MIN_NAMESPACE_SIZE, Some(PmemMode::Numa)),
            (MIN_NAMESPACE_SIZE, Some(PmemMode::Main)),
        ] {
            assert_rejected(&mut create_blank_memory(size), mode, "far.size");
        }
    }
}
