//! The properties of a block that the front end uses.

use pcmdimm_units::{LINE_SIZE, PAGE_SIZE};

use super::instruction::{Instruction, InstructionClass};
use super::predictor::{BranchSite, BranchTarget, hash_target};
use crate::Parameters;

// The kinds of branch that end a block. They index `Latencies::taken_branch`.
const PLAIN_EXIT: u8 = 0;
const CALL_OR_RETURN_EXIT: u8 = 1;
const INDIRECT_EXIT: u8 = 2;

/// The address of a block's code.
#[derive(Clone, Copy, Debug, Default)]
pub struct CodeAddress {
    /// An address that is independent of where the code is mapped. Its page offset is exact.
    pub start: u64,
    /// Whether the code belongs to the kernel.
    pub in_kernel: bool,
    /// The offset of its page into far memory, if it is there.
    pub far_page: Option<u64>,
}

/// The front end's part of a block's header. Its flags are bytes, so that any bit pattern is valid.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(super) struct FetchInfo {
    /// The low bits of the numbers of the block's first and last line.
    pub first_line: u32,
    pub last_line: u32,
    /// The page offsets of its start and end. The next page may have any address.
    pub start_offset: u16,
    pub end_offset: u16,
    /// The branch that ends the block.
    pub branch: BranchSite,
    /// The block as the target of a branch.
    pub target: BranchTarget,
    /// One of the `_EXIT` constants.
    pub exit_kind: u8,
    /// 1 if the block ends in a conditional or indirect branch.
    pub is_predicted: u8,
    /// 1 if it ends in a string instruction, which is entered again without a branch.
    pub is_string: u8,
    /// 1 if it belongs to the kernel.
    pub in_kernel: u8,
}

impl FetchInfo {
    pub(super) fn new(
        cpu: &Parameters,
        address: CodeAddress,
        instructions: &[Instruction],
    ) -> Self {
        use InstructionClass::{ConditionalBranch, DirectBranch, IndirectBranch};
        let len: u64 = instructions
            .iter()
            .map(|instruction| u64::from(instruction.len))
            .sum();
        let start = address.start;
        let end = start + len;
        let last = instructions.last();
        let last_class = last.map(|last| last.class).unwrap_or_default();
        let uses_stack = last.is_some_and(Instruction::accesses_memory);
        Self {
            first_line: (start / LINE_SIZE) as u32,
            last_line: (end.saturating_sub(1) / LINE_SIZE) as u32,
            start_offset: (start % PAGE_SIZE) as u16,
            end_offset: (end % PAGE_SIZE) as u16,
            branch: BranchSite::new(end, cpu.branch_entries),
            target: hash_target(start),
            exit_kind: match last_class {
                IndirectBranch => INDIRECT_EXIT,
                DirectBranch if uses_stack => CALL_OR_RETURN_EXIT,
                _ => PLAIN_EXIT,
            },
            is_predicted: matches!(last_class, ConditionalBranch | IndirectBranch).into(),
            is_string: (last_class == InstructionClass::String).into(),
            in_kernel: address.in_kernel.into(),
        }
    }

    /// A hash of the block's address, for the stride prefetcher.
    #[inline]
    pub(super) fn compute_site_hash(&self) -> u32 {
        self.first_line ^ u32::from(self.start_offset)
    }
}
