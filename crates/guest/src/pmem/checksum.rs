//! The checksum of NVDIMM labels and info blocks.

use zerocopy::little_endian::U64;

/// Computes Fletcher-64 over the little-endian 32-bit words of `bytes`, as Linux's
/// `nd_fletcher64` does. A block's own checksum field must be zero in `bytes`.
pub(super) fn compute_fletcher64(bytes: &[u8]) -> U64 {
    let mut low = 0_u32;
    let mut high = 0_u32;
    let (words, _) = bytes.as_chunks();
    for &word in words {
        low = low.wrapping_add(u32::from_le_bytes(word));
        high = high.wrapping_add(low);
    }
    U64::new(u64::from(high) << 32 | u64::from(low))
}
