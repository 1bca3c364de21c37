//! Decides which version of the plugin interface to declare, and which releases of QEMU to reject.
//!
//! QEMU 9.0 to 11.0 accept version 2, and 11.1 only version 7. QEMU reads the number before it
//! calls the plugin, and has no function that gives its own. So a constructor looks for the banner
//! of `--version` in QEMU's constants.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// The oldest interface that can read registers, which came with QEMU 9.0.
const MIN_API_VERSION: c_int = 2;
/// The interface in which callbacks lost the plugin's ID and gained user data: the newest known.
pub(super) const USER_DATA_API_VERSION: c_int = 7;
/// The first development version after 11.1. The interface's version does not cover the internal
/// functions that the plugin calls, so any release can change their signatures.
const FIRST_UNSUPPORTED_RELEASE: [u32; 3] = [11, 1, 50];
const BANNER: &[u8] = b"QEMU emulator version ";

/// The release in QEMU's banner, if one was found.
static RELEASE: OnceLock<[u32; 3]> = OnceLock::new();

#[unsafe(export_name = "qemu_plugin_version")]
static DECLARED_API_VERSION: AtomicI32 = AtomicI32::new(MIN_API_VERSION);

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = {
    extern "C" fn choose_api_version() {
        // SAFETY: the callback has the type that is required, and takes no data.
        unsafe { libc::dl_iterate_phdr(Some(search_executable), std::ptr::null_mut()) };
    }
    choose_api_version
};

/// Rejects a QEMU whose callbacks or internal functions may have changed.
pub(super) fn check_compatibility(api_version: c_int) -> Result<(), String> {
    check_api_version(api_version)?;
    RELEASE.get().copied().map_or(Ok(()), check_release)
}

fn check_release(release @ [major, minor, patch]: [u32; 3]) -> Result<(), String> {
    if release < FIRST_UNSUPPORTED_RELEASE {
        return Ok(());
    }
    Err(format!(
        "this is QEMU {major}.{minor}.{patch}, and pcmdimm supports the internal functions of \
         QEMU 9.0 to 11.1 only; set PCMDIMM_QEMU to one of them, or upgrade pcmdimm"
    ))
}

fn check_api_version(api_version: c_int) -> Result<(), String> {
    if (MIN_API_VERSION..=USER_DATA_API_VERSION).contains(&api_version) {
        return Ok(());
    }
    Err(format!(
        "this QEMU has version {api_version} of the plugin interface, and pcmdimm supports \
         {MIN_API_VERSION} to {USER_DATA_API_VERSION}, which are those of QEMU 9.0 to 11.1; set \
         PCMDIMM_QEMU to one of them, or upgrade pcmdimm"
    ))
}

/// Searches the read-only segments of `program` for the banner, and declares the matching version.
/// The executable is the first object of `dl_iterate_phdr`, so the result ends the iteration.
unsafe extern "C" fn search_executable(
    program: *mut libc::dl_phdr_info,
    _: usize,
    _: *mut c_void,
) -> c_int {
    // SAFETY: the loader describes the program, whose read-only segments are mapped permanently.
    let release = unsafe {
        let program = &*program;
        let segments = std::slice::from_raw_parts(program.dlpi_phdr, program.dlpi_phnum.into());
        let constants = segments.iter().filter(|segment| {
            segment.p_type == libc::PT_LOAD
                && segment.p_flags & (libc::PF_R | libc::PF_W) == libc::PF_R
        });
        constants.rev().find_map(|segment| {
            let start = (program.dlpi_addr + segment.p_vaddr) as *const u8;
            find_release(std::slice::from_raw_parts(start, segment.p_filesz as usize))
        })
    };
    // The development versions of 11.1 are numbered from 11.0.50.
    if release.is_some_and(|release| *RELEASE.get_or_init(|| release) >= [11, 0, 50]) {
        DECLARED_API_VERSION.store(USER_DATA_API_VERSION, Relaxed);
    }
    1
}

/// Returns the version number of the first banner in `bytes` that has one.
fn find_release(mut bytes: &[u8]) -> Option<[u32; 3]> {
    loop {
        // SAFETY: both ranges are slices, and a match lies within the first.
        let found = unsafe {
            libc::memmem(
                bytes.as_ptr().cast(),
                bytes.len(),
                BANNER.as_ptr().cast(),
                BANNER.len(),
            )
        };
        bytes = bytes.get(found.addr().checked_sub(bytes.as_ptr().addr())? + BANNER.len()..)?;
        let end = bytes
            .iter()
            .position(|&byte| !byte.is_ascii_digit() && byte != b'.')?;
        let numbers = str::from_utf8(&bytes[..end])
            .ok()?
            .split('.')
            .map_while(|number| number.parse().ok());
        if let Ok(release) = Vec::from_iter(numbers).try_into() {
            return Some(release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn release_is_read_from_the_first_banner_that_has_one() {
        let constants = b"QEMU emulator version %s\0QEMU emulator version 11.1.4 (Debian)\n";
        assert_eq!(find_release(constants), Some([11, 1, 4]));
        assert_eq!(find_release(b"QEMU emulator version 9"), None);
        assert_eq!(find_release(b"nothing"), None);
    }

    #[test]
    fn release_after_11_1_is_rejected_with_the_remedy() {
        for release in [[9, 0, 0], [11, 0, 50], [11, 1, 49]] {
            assert_eq!(check_release(release), Ok(()));
        }
        for release in [[11, 1, 50], [11, 2, 0], [12, 0, 0]] {
            assert!(check_release(release).is_err_and(|error| error.contains("PCMDIMM_QEMU")));
        }
    }

    #[test]
    fn unknown_api_version_is_rejected_with_the_remedy() {
        assert!((2..=7).all(|api_version| check_compatibility(api_version).is_ok()));
        assert!(
            check_compatibility(8)
                .is_err_and(|error| error.contains("version 8") && error.contains("PCMDIMM_QEMU"))
        );
    }
}
