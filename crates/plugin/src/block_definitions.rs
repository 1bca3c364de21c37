//! Writes decoded blocks into the shared memory, where the engine reads them in place.

use pcmdimm_cpu::core_model::{BlockHeader, DecodedBlock, Operation};
use pcmdimm_cpu::stream::{BLOCK_ALIGNMENT, BLOCK_ID_COUNT, BLOCKS_OFFSET};

use crate::link::EngineLink;
use crate::qemu;

const GENERATION_ID_COUNT: usize = BLOCK_ID_COUNT / 2;

/// The allocator of block IDs. Each generation of translated code fills one half of the table.
#[derive(Default)]
pub(crate) struct BlockDefinitions {
    /// The first ID of the half that is being filled.
    first_id: usize,
    used_id_count: usize,
}

impl BlockDefinitions {
    /// Copies `block` into the shared memory, and returns its ID. Exits QEMU if the current half of
    /// the block IDs is used up.
    pub(crate) fn add_block(&mut self, link: &EngineLink, block: &DecodedBlock) -> usize {
        let id = self.first_id + self.used_id_count;
        let size = size_of::<BlockHeader>() + size_of_val(&block.operations[..]);
        self.used_id_count += size.div_ceil(BLOCK_ALIGNMENT);
        if self.used_id_count > GENERATION_ID_COUNT {
            qemu::exit_with_error(
                "the table of translated blocks is full; use -accel tcg,tb-size=1024 or less",
            );
        }
        let header = link
            .get_pointer(BLOCKS_OFFSET + id * BLOCK_ALIGNMENT)
            .cast::<BlockHeader>();
        // SAFETY: the range is aligned and within the table, and no unsimulated event refers to it.
        unsafe {
            header.write(block.header);
            let operations = header.add(1).cast::<Operation>();
            operations.copy_from(block.operations.as_ptr(), block.operations.len());
        }
        id
    }

    /// Switches to the other half of the block IDs, after QEMU has discarded its translated code.
    /// The engine may still be reading the definitions in the current half.
    pub(crate) fn start_generation(&mut self) {
        *self = Self {
            first_id: GENERATION_ID_COUNT - self.first_id,
            used_id_count: 0,
        };
    }
}
