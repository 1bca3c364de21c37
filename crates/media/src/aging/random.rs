//! Stateless random numbers. Each value is a hash of the seed and of its purpose, so it does not
//! depend on the order of calls, the machine or a restart.

/// The bound on the magnitude of [`to_normal`].
pub(super) const MAX_NORMAL_DEVIATION: f64 = 3.4642;

/// The purpose of a random value.
#[derive(Clone, Copy)]
pub(super) enum RandomStream {
    Endurance,
    StuckCells,
    Misreads,
    InjectedErrors,
}

/// Hashes `key` and `value` to a pseudorandom number, with the finalizer of SplitMix64.
#[inline]
pub fn mix_hash(key: u64, value: u64) -> u64 {
    let mut hash = key.wrapping_add(value.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^ (hash >> 31)
}

/// Converts random `bits` to a uniform number in (0, 1].
pub(super) fn to_uniform(bits: u64) -> f64 {
    ((bits >> 11) + 1) as f64 / (1u64 << 53) as f64
}

/// Converts random `bits` to an approximately standard normal number, by summing four uniform ones.
pub(super) fn to_normal(bits: u64) -> f64 {
    let sum: u64 = (0..4).map(|index| (bits >> (16 * index)) & 0xffff).sum();
    (sum as f64 / 65_535.0 - 2.0) * 3f64.sqrt()
}

/// Yields each index below `count`, a power of two, once. The random `key` selects the first index
/// and an odd stride.
pub(super) fn permute_indexes(key: u64, count: u32) -> impl Iterator<Item = u32> {
    let first = key as u32;
    let stride = (key >> 32) as u32 | 1;
    (0..count).map(move |step| first.wrapping_add(step.wrapping_mul(stride)) & (count - 1))
}
