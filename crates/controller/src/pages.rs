//! Validation of settings that must be a whole number of pages.

use pcmdimm_media::{ConfigError, check_setting};
use pcmdimm_units::{PAGE_SIZE, Size};

/// Checks that `size`, the value of the setting `key`, is a multiple of the page size from `min`
/// to `max`.
pub(crate) fn check_whole_pages(
    key: &str,
    size: Size,
    min: Size,
    max: Size,
) -> Result<(), ConfigError> {
    let is_aligned = size.bytes().is_multiple_of(PAGE_SIZE);
    let hint = if !is_aligned && size.bytes().is_multiple_of(1000) {
        " (MB and GB are decimal; write MiB or GiB)"
    } else {
        ""
    };
    let allowed = format_args!("a multiple of 4KiB from {min} to {max}{hint}");
    check_setting(
        is_aligned && (min..=max).contains(&size),
        key,
        size,
        allowed,
    )
}
