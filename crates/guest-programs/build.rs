//! Reports this package's source directory to the build scripts of the crates that embed it.

fn main() {
    let source = std::env::var("CARGO_MANIFEST_DIR").expect("cargo sets CARGO_MANIFEST_DIR");
    println!("cargo::metadata=source={source}");
    // The path is absolute so that this runs again when the checkout has moved.
    println!("cargo::rerun-if-changed={source}/build.rs");
}
