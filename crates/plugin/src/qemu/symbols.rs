//! Looks up QEMU's symbols outside the plugin interface. docs/time.md lists them.
//!
//! A QEMU that is built with loadable modules, as distributions build it, exports its functions.

use std::ffi::CStr;

/// Returns the address of the symbol `name` as a `T`.
///
/// # Safety
///
/// `T` must be the type of a pointer to what QEMU exports as `name`.
pub(super) unsafe fn find_symbol<T: Copy>(name: &CStr) -> Result<T, String> {
    // SAFETY: `name` is a C string.
    let address = unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) };
    if address.is_null() {
        return Err(format!("it does not export {}", name.to_string_lossy()));
    }
    // SAFETY: the caller guarantees that `T` is a pointer of the right type.
    Ok(unsafe { std::mem::transmute_copy(&address) })
}
