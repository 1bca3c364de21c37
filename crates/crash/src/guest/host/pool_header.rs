//! Adjusts a PMDK pool's header so that the pool opens on the host.
//!
//! The header's shutdown state identifies the module on which the pool was last opened. PMDK
//! rejects an unclosed pool on any other device, but accepts one with an empty shutdown state.

use std::borrow::Cow;
use std::ops::Range;

const SIGNATURES: [&[u8]; 3] = [b"PMEMOBJ\0", b"PMEMBLK\0", b"PMEMLOG\0"];
const FEATURES_OFFSET: usize = 16;
/// The checksum covers only the header's first half, and there is a shutdown state.
const REQUIRED_FEATURES: u8 = 0b110;
const SHUTDOWN_STATE: Range<usize> = 4024..4088;

/// Returns `page`, the first of a file, with the shutdown state zeroed if it is a pool header.
pub(super) fn clear_shutdown_state(page: &[u8]) -> Cow<'_, [u8]> {
    let mut page = Cow::Borrowed(page);
    if SIGNATURES
        .iter()
        .any(|signature| page.starts_with(signature))
        && page[FEATURES_OFFSET] & REQUIRED_FEATURES == REQUIRED_FEATURES
    {
        page.to_mut()[SHUTDOWN_STATE].fill(0);
    }
    page
}
