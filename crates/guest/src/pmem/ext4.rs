//! Creates and detects the file system of an fsdax namespace.

use pcmdimm_units::PAGE_SIZE;

use super::contents::{FarMemoryContents, iter_nonzero_pages};
use crate::error::{Error, IoContext};
use crate::tools::{
    create_memory_file, create_tool_command, get_descriptor_path, run_to_completion,
};

/// The offset of the superblock's `s_magic` from the start of the file system.
const MAGIC_OFFSET: u64 = 1024 + 56;
const MAGIC: [u8; 2] = [0x53, 0xef];

/// Listed in full, so that the host's mke2fs.conf cannot enable one that the guest's kernel lacks.
const FEATURES: &str = "none,has_journal,ext_attr,dir_index,filetype,extent,64bit,flex_bg,\
    sparse_super,large_file,huge_file,dir_nlink,extra_isize,metadata_csum";
/// A stripe of 2 MiB keeps large files on huge pages. Blank memory needs no zeroing.
const OPTIONS: &str = "stride=512,stripe_width=512,lazy_itable_init=1,lazy_journal_init=1";

/// Returns whether an ext4 file system starts at `offset`.
pub(super) fn has_superblock(contents: &mut impl FarMemoryContents, offset: u64) -> bool {
    let mut magic = [0; 2];
    if offset < contents.size() - PAGE_SIZE {
        contents.read(offset + MAGIC_OFFSET, &mut magic);
    }
    magic == MAGIC
}

/// Creates a file system from `offset` to the end of `contents`, which must be blank.
pub(super) fn create_file_system(
    contents: &mut impl FarMemoryContents,
    offset: u64,
) -> Result<(), Error> {
    let mut scratch = create_memory_file("ext4", &[])?;
    scratch
        .set_len(contents.size() - offset)
        .context("allocate space for a file system")?;
    let mut mke2fs = create_tool_command("mke2fs", "e2fsprogs")?;
    mke2fs.args("-q -F -t ext4 -b 4096 -I 256 -m 0 -L pmem".split(' '));
    mke2fs.args(["-O", FEATURES, "-E", OPTIONS]);
    run_to_completion(mke2fs.arg(get_descriptor_path(&scratch)))?;
    for (page_offset, page) in iter_nonzero_pages(&mut scratch) {
        contents.write(offset + page_offset, &page);
    }
    Ok(())
}
