//! The counters of the modelled CPU.

macro_rules! define_statistics {
    ($($(#[$doc:meta])* $field:ident,)*) => {
        /// The CPU's counters. They cover far memory unless they say otherwise.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[cfg_attr(feature = "config", derive(serde::Serialize, serde::Deserialize))]
        #[cfg_attr(feature = "config", serde(default))]
        #[non_exhaustive]
        pub struct Statistics {
            $($(#[$doc])* pub $field: u64,)*
        }

        impl Statistics {
            /// Returns the counters that result from applying `combine` to each counter and the
            /// same counter of `other`.
            #[must_use]
            pub fn combined(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
                Self { $($field: combine(self.$field, other.$field),)* }
            }
        }
    };
}

define_statistics! {
    /// Instructions of any kind, the kernel's included, with timing on.
    instructions,
    /// Loads, one for each line touched.
    loads,
    /// Ordinary stores, one for each line touched.
    stores,
    /// Non-temporal stores, one for each line touched.
    non_temporal_stores,
    /// Loads and stores that found their line neither cached nor prefetched.
    misses,
    /// Lines that the prefetcher read.
    prefetches,
    /// Dirty lines that left the cache without a flush.
    write_backs,
    /// `clwb`, `clflush` and `clflushopt` instructions.
    flushes,
    /// Fences, and instructions that act as one, that had a flush or a non-temporal store to await.
    fences,
    /// Flushes of an address that the guest had not mapped, in any memory. They have no effect.
    unmapped_flushes,
    /// Lines that were dirty in the cache when the power was cut.
    lost_lines,
    /// Lines read from the guest's ordinary RAM, when that is timed.
    ram_reads,
    /// Modelled nanoseconds for which the vCPUs waited for either memory.
    stalled_ns,
    /// Modelled nanoseconds that the guest's clock showed beyond the model's, because the
    /// emulator was too slow. Only statistics of version 0.1.0 have a value other than 0.
    behind_ns,
    /// The part of `stalled_ns` that was for far memory.
    far_stalled_ns,
    /// The part of `behind_ns` that arose while far memory was in use.
    far_behind_ns,
    /// Nanoseconds in which programs computed. This and the next nine add up to the time of all
    /// vCPUs, and only the out-of-order model fills them.
    computing_ns,
    /// Nanoseconds that programs lost to mispredicted branches.
    branches_ns,
    /// Nanoseconds for which programs waited for the outer caches, other cores and page walks.
    caches_ns,
    /// Nanoseconds for which programs waited for ordinary RAM.
    ram_ns,
    /// Nanoseconds for which programs or the kernel waited for lines from far memory.
    far_loads_ns,
    /// Nanoseconds for which programs or the kernel waited for flushes, fences and non-temporal
    /// stores to far memory.
    flushes_ns,
    /// Nanoseconds for which programs or the kernel waited for dirty lines to be written back to
    /// far memory.
    write_back_waits_ns,
    /// Nanoseconds for which a vCPU was halted while the disk served its request.
    disk_ns,
    /// Nanoseconds in the kernel, apart from its waits for far memory.
    kernel_ns,
    /// Nanoseconds for which a vCPU was halted otherwise.
    idle_ns,
    /// Cycles in which a vCPU was not halted, in the out-of-order model.
    cycles,
    /// Branches of any kind that the out-of-order model mispredicted.
    mispredictions,
    /// Page walks, for any memory.
    page_walks,
}
