//! The location of an instruction, in a form that is the same in every process.

const OBJECT_BIT: u64 = 1 << 62;
const OFFSET_BITS: u32 = 40;

/// An offset into an object file, or else a virtual address. Adding to the word adds to either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CodeLocation(pub u64);

impl CodeLocation {
    /// The limit on executables and libraries in the object list.
    pub const MAX_OBJECT_COUNT: usize = 1 << 16;

    /// The location at `offset` in the file with the index `object` in the object list.
    pub fn in_object(object: usize, offset: u64) -> Self {
        Self(OBJECT_BIT | (object as u64) << OFFSET_BITS | (offset % (1 << OFFSET_BITS)))
    }

    /// Whether the location is in the kernel's half of the address space.
    #[inline]
    pub fn is_kernel(self) -> bool {
        self.0 >> 63 != 0
    }

    /// The index of the object file and the offset into it, unless this is a virtual address.
    #[inline]
    pub fn to_object_offset(self) -> Option<(usize, u64)> {
        (self.0 >> 62 == 1).then_some((
            ((self.0 & !OBJECT_BIT) >> OFFSET_BITS) as usize,
            self.0 % (1 << OFFSET_BITS),
        ))
    }
}
