//! Runs `fetch-kernel.sh` against small apt archives that mimic the distributions' kernel packages.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Output};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/fetch-kernel.sh");

/// A Debian package with at most one file, which is empty.
struct Package {
    name: &'static str,
    depends: &'static str,
    file: Option<&'static str>,
}

fn run_command(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Builds `package` in `archive`, with files of mode 0600. Returns its entry for the archive's index.
fn build_package(archive: &Path, package: &Package) -> String {
    let Package { name, depends, .. } = package;
    let tree = archive.join(name);
    let write_file = |file: &str, text: &str| {
        let path = tree.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, text).unwrap();
        fs::set_permissions(path, PermissionsExt::from_mode(0o600)).unwrap();
    };
    let control = format!("Package: {name}\nVersion: 1\nArchitecture: all\nDepends: {depends}\n");
    write_file("DEBIAN/control", &control);
    if let Some(file) = package.file {
        write_file(file, "");
    }
    let deb = archive.join(format!("{name}.deb"));
    run_command(
        Command::new("dpkg-deb")
            .args(["--nocheck", "--build"])
            .args([&tree, &deb]),
    );
    let size = deb.metadata().unwrap().len();
    let checksum = &run_command(Command::new("sha256sum").arg(&deb))[..64];
    format!("{control}Filename: ./{name}.deb\nSize: {size}\nSHA256: {checksum}\n\n")
}

/// Fetches into `directory/kernel`, with an apt that has no lists and whose only source has `packages`.
fn fetch_kernel(directory: &Path, packages: &[Package]) -> Output {
    let index = packages
        .iter()
        .map(|package| build_package(directory, package));
    fs::write(directory.join("Packages"), String::from_iter(index)).unwrap();
    let root = directory.display();
    let source = format!("deb [trusted=yes] copy:{root} ./\n");
    fs::write(directory.join("sources.list"), source).unwrap();
    let settings = ["Etc", "State", "Cache"].map(|name| format!("Dir::{name} \"{root}\";\n"));
    let settings = settings.concat() + "Dir::State::Status \"/dev/null\";\n";
    fs::write(directory.join("settings"), settings).unwrap();
    Command::new(SCRIPT)
        .arg(directory.join("kernel"))
        .env("APT_CONFIG", directory.join("settings"))
        .output()
        .unwrap()
}

fn assert_fetched_and_world_readable(packages: &[Package]) {
    let directory = tempfile::tempdir().unwrap();
    let output = fetch_kernel(directory.path(), packages);
    assert!(output.status.success(), "{output:?}");
    let kernel = directory.path().join("kernel");
    let files = packages.iter().filter_map(|package| package.file);
    for file in files.chain(["lib/modules/7.0/modules.dep", "boot"]) {
        let metadata = kernel.join(file).metadata().expect(file);
        assert_eq!(metadata.permissions().mode() & 0o444, 0o444, "{file}");
    }
}

#[test]
fn debians_split_packages_are_combined_into_one_kernel() {
    assert_fetched_and_world_readable(&[
        Package {
            name: "linux-image-amd64",
            depends: "linux-base-amd64 (= 1), linux-image-7.0 (= 1)",
            file: None,
        },
        Package {
            name: "linux-image-7.0",
            depends: "dracut, linux-base-7.0, linux-binary-7.0, linux-modules-7.0",
            file: None,
        },
        Package {
            name: "linux-base-7.0",
            depends: "libc6",
            file: Some("usr/lib/modules/7.0/modules.builtin"),
        },
        Package {
            name: "linux-binary-7.0",
            depends: "linux-base-7.0",
            file: Some("usr/lib/modules/7.0/vmlinuz"),
        },
        Package {
            name: "linux-modules-7.0",
            depends: "linux-base-7.0",
            file: Some("usr/lib/modules/7.0/kernel/nvdimm"),
        },
    ]);
}

#[test]
fn ubuntus_kernel_is_fetched_with_its_extra_modules() {
    assert_fetched_and_world_readable(&[
        Package {
            name: "linux-image-generic",
            depends: "linux-image-7.0, linux-modules-extra-7.0, linux-firmware",
            file: None,
        },
        Package {
            name: "linux-image-7.0",
            depends: "kmod, linux-modules-7.0",
            file: Some("boot/vmlinuz-7.0"),
        },
        Package {
            name: "linux-modules-7.0",
            depends: "libc6",
            file: Some("lib/modules/7.0/modules.builtin"),
        },
        Package {
            name: "linux-modules-extra-7.0",
            depends: "wireless-regdb",
            file: Some("lib/modules/7.0/kernel/nvdimm"),
        },
    ]);
}

#[test]
fn packages_without_an_image_leave_no_cache() {
    let directory = tempfile::tempdir().unwrap();
    let packages = [
        Package {
            name: "linux-image-amd64",
            depends: "linux-image-7.0",
            file: None,
        },
        Package {
            name: "linux-image-7.0",
            depends: "kmod",
            file: Some("lib/modules/7.0/modules.builtin"),
        },
    ];
    let output = fetch_kernel(directory.path(), &packages);
    assert!(!output.status.success());
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(stderr.contains("no vmlinuz"), "{stderr}");
    assert!(!directory.path().join("kernel").exists());
}
