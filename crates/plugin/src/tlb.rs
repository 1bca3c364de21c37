//! A direct-mapped table of pages, which avoids a call into QEMU for every access.
//!
//! The plugin clears it wherever x86 requires a TLB flush, so a correct guest cannot observe stale
//! entries.

use pcmdimm_units::PAGE_SIZE;

/// The width of an address under five-level paging.
const ADDRESS_BITS: u32 = 57;
/// In a tag, the generation is counted in these steps, above the page number.
const GENERATION_STEP: u64 = (1 << ADDRESS_BITS) / PAGE_SIZE;

/// Caches a `T` for each of up to `LEN` 4 KiB pages.
pub(crate) struct Tlb<T, const LEN: usize> {
    /// Each has a tag and a value.
    entries: [(u64, T); LEN],
    /// Changing this invalidates all tags. It is never 0.
    generation: u64,
}

impl<T: Copy + Default, const LEN: usize> Tlb<T, LEN> {
    pub(crate) fn new() -> Self {
        Self {
            entries: [(0, T::default()); _],
            generation: GENERATION_STEP,
        }
    }

    #[inline]
    pub(crate) fn get(&self, address: u64) -> Option<T> {
        let (tag, value) = self.entries[Self::get_index(address)];
        (tag == self.get_tag(address)).then_some(value)
    }

    #[inline]
    pub(crate) fn insert(&mut self, address: u64, value: T) {
        self.entries[Self::get_index(address)] = (self.get_tag(address), value);
    }

    /// Invalidates all entries, in constant time unless the generation wraps.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.generation = self
            .generation
            .checked_add(GENERATION_STEP)
            .unwrap_or_else(|| {
                self.entries.fill((0, T::default()));
                GENERATION_STEP
            });
    }

    /// The entry that the page of `address` maps to.
    #[inline]
    fn get_index(address: u64) -> usize {
        (address / PAGE_SIZE) as usize % LEN
    }

    /// The page number of `address` combined with the current generation, so that `clear`
    /// invalidates it.
    #[inline]
    fn get_tag(&self, address: u64) -> u64 {
        (address / PAGE_SIZE % GENERATION_STEP) | self.generation
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entry_covers_exactly_its_page() {
        let mut tlb = Tlb::<u64, 16>::new();
        assert_eq!(tlb.get(0), None);
        tlb.insert(0xffff_8880_0000_1000, 7);
        assert_eq!(tlb.get(0xffff_8880_0000_1fff), Some(7));
        assert_eq!(tlb.get(0x0000_0880_0000_1000), None);
    }

    #[test]
    fn entry_stays_invalid_when_the_generation_wraps() {
        let mut tlb = Tlb::<(), 16>::new();
        tlb.insert(PAGE_SIZE, ());
        for _ in 0..2 * (u64::MAX / GENERATION_STEP) {
            tlb.clear();
            assert_eq!(tlb.get(PAGE_SIZE), None);
        }
    }
}
