//! For build scripts: builds another package's program or shared library into `OUT_DIR`.
//!
//! Stable cargo cannot depend on such an artifact, or give one package its own linker flags and
//! panic strategy, so a nested cargo builds it. The embedding crate depends on the package without
//! the default features that contain its code. That makes cargo provide the source, from a checkout
//! or a registry, and the package's own build script reports the source directory.
//!
//! This crate is internal to pcmdimm, and may change in any release.

#![forbid(unsafe_code)]

mod cargo_files;
mod workspace;

use workspace::NestedWorkspace;

/// Builds the program `name` of `pcmdimm-guest-programs`. It is statically linked, because the
/// initramfs has no shared libraries.
pub fn build_guest_program(name: &str) {
    let workspace = NestedWorkspace::create("pcmdimm-guest-programs", "guest");
    let mut cargo = workspace.create_rustc_command();
    cargo.args(["--bin", name]);
    // These replace the user's flags, which may enable instructions that the guest's CPU lacks.
    let flags = ["-Ctarget-feature=+crt-static", "-Crelocation-model=static"];
    cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    let status = cargo.status().expect("cannot start cargo");
    assert!(
        status.success(),
        "cannot build the {name}, which needs the static C library (libc6-dev)"
    );
    workspace.export_artifact(name);
}

/// Builds `pcmdimm-plugin` as the shared library that QEMU loads.
pub fn build_qemu_plugin() {
    let workspace = NestedWorkspace::create("pcmdimm-plugin", "plugin");
    let mut cargo = workspace.create_rustc_command();
    cargo.args(["--lib", "--crate-type=cdylib"]);
    // To inject a machine check, the plugin unwinds its own frames to find the guest's instruction.
    cargo.args(["--", "-Cforce-unwind-tables=yes"]);
    let status = cargo.status().expect("cannot start cargo");
    assert!(status.success(), "cannot build the QEMU plugin");
    workspace.export_artifact("libpcmdimm_plugin.so");
}
