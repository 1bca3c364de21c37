//! Pointer chasing: memory in which each load returns the address of the next.

use std::hint::black_box;
use std::io;

use memmap2::{Advice, MmapMut};
use pcmdimm_units::{LINE_LEN, LINE_SIZE, LINES_PER_PAGE};

use crate::timing::measure_ns;

const HUGE_PAGE_SIZE: usize = 2 << 20;

#[derive(Clone, Copy)]
pub(crate) enum PageSize {
    Small,
    /// If the kernel grants them.
    Huge,
}

/// A mapping of [`Self::SIZE`] bytes, aligned to a huge page.
pub(crate) struct ChaseRegion {
    map: MmapMut,
    /// The offset of the first whole huge page in `map`.
    start: usize,
}

impl ChaseRegion {
    pub(crate) const SIZE: u64 = 512 << 20;

    /// Maps and populates a region that is aligned to a huge page. `page_size` is only advice.
    pub(crate) fn new(page_size: PageSize) -> io::Result<Self> {
        let mut map = MmapMut::map_anon(Self::SIZE as usize + HUGE_PAGE_SIZE)?;
        // A kernel without huge pages rejects either advice, and uses small pages.
        let _ = map.advise(match page_size {
            PageSize::Small => Advice::NoHugePage,
            PageSize::Huge => Advice::HugePage,
        });
        map.fill(1);
        Ok(Self {
            start: map.as_ptr().align_offset(HUGE_PAGE_SIZE),
            map,
        })
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.map[self.start..][..Self::SIZE as usize]
    }

    /// Stores a pointer at each of the byte `offsets`, so that they form one cycle. Each run of
    /// `window_len` offsets is shuffled first, with a fixed seed.
    pub(crate) fn link_ring(
        &mut self,
        offsets: impl Iterator<Item = u64>,
        window_len: usize,
    ) -> PointerRing<'_> {
        let mut offsets: Vec<_> = offsets.map(|offset| self.start + offset as usize).collect();
        let mut rng = fastrand::Rng::with_seed(0);
        for window in offsets.chunks_mut(window_len) {
            rng.shuffle(window);
        }
        let base = self.map.as_ptr().expose_provenance();
        for (&from, &to) in offsets.iter().zip(offsets.iter().cycle().skip(1)) {
            self.map[from..][..size_of::<usize>()].copy_from_slice(&(base + to).to_ne_bytes());
        }
        let nodes = offsets
            .into_iter()
            .map(|offset| Node(&self.map[offset]))
            .collect();
        PointerRing { nodes }
    }

    /// Links all lines in the first `size` bytes. The ring stays within 64 pages at a time, since
    /// even huge pages miss in the TLB under a hypervisor. It takes only every fourth of their
    /// lines, which is too few for a prefetcher.
    pub(crate) fn link_lines(&mut self, size: u64) -> PointerRing<'_> {
        const WINDOW_LEN: usize = 64 * LINES_PER_PAGE as usize / 4;
        let every_fourth_line =
            |first_line: u64| (first_line * LINE_SIZE..size).step_by(4 * LINE_LEN);
        self.link_ring(
            [0, 2, 1, 3].into_iter().flat_map(every_fourth_line),
            WINDOW_LEN,
        )
    }
}

/// A word of a ring, which holds the address of the next.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Node<'a>(&'a u8);

impl Node<'_> {
    /// Follows the node's pointer, with a volatile load that the compiler cannot remove.
    #[inline(always)]
    fn load_next(self) -> Self {
        let word = std::ptr::with_exposed_provenance::<Self>(std::ptr::from_ref(self.0).addr());
        // SAFETY: each word of a ring points to another, in memory that the ring has borrowed.
        unsafe { word.read_volatile() }
    }
}

pub(crate) struct PointerRing<'a> {
    nodes: Vec<Node<'a>>,
}

impl<'a> PointerRing<'a> {
    /// Returns `count` evenly spaced nodes.
    pub(crate) fn pick_nodes(&self, count: usize) -> Vec<Node<'a>> {
        (0..count)
            .map(|index| self.nodes[index * self.nodes.len() / count])
            .collect()
    }

    /// Returns the nanoseconds per load, when many independent chains follow the ring.
    pub(crate) fn time_independent_load(&self) -> f64 {
        const CHAIN_COUNT: usize = 64;
        const STEP_COUNT: u64 = 1000;
        let mut nodes = self.pick_nodes(CHAIN_COUNT);
        measure_ns(CHAIN_COUNT as u64 * STEP_COUNT, || {
            for _ in 0..STEP_COUNT {
                for node in &mut nodes {
                    *node = node.load_next();
                }
            }
        })
    }

    /// Returns the latency of a load in nanoseconds, after two warm-up laps of the ring.
    pub(crate) fn time_dependent_load(&self) -> f64 {
        const LOAD_COUNT: u64 = 20_000;
        const MAX_WARM_UP_COUNT: u64 = 1 << 20;
        let mut node = self.nodes[0];
        let mut chase_pointers =
            |count: u64| node = black_box((0..count).fold(node, |node, _| node.load_next()));
        chase_pointers((2 * self.nodes.len() as u64).min(MAX_WARM_UP_COUNT));
        measure_ns(LOAD_COUNT, || chase_pointers(LOAD_COUNT))
    }
}
