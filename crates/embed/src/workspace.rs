//! The workspace in which the nested cargo runs.
//!
//! It is created in `OUT_DIR`, because a packaged crate has no workspace or workspace profiles, and
//! its directory must not be modified.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use crate::cargo_files::{find_nearest_file, parse_dep_info, uses_locked_versions};

const PROFILES: &str = include_str!("profiles.toml");

/// A workspace whose only dependency is `package`, at the versions in that package's lock file.
pub(crate) struct NestedWorkspace {
    package: &'static str,
    profile: &'static str,
    root: PathBuf,
    /// The checkout's lock file, or the one in the packaged crate.
    lock_path: PathBuf,
    build_directory: PathBuf,
}

fn get_env_var(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"))
}

fn read_file(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("cannot read {path:?}: {error}"))
}

fn write_file(path: &Path, text: &str) {
    fs::write(path, text).unwrap_or_else(|error| panic!("cannot write {path:?}: {error}"));
}

impl NestedWorkspace {
    /// Writes the workspace and fetches its dependencies. `package` must be a dependency of the
    /// crate whose build script is running, and `profile` must be in `profiles.toml`.
    pub(crate) fn create(package: &'static str, profile: &'static str) -> Self {
        let links_name = package.to_uppercase().replace('-', "_");
        let source = get_env_var(&format!("DEP_{links_name}_SOURCE"));
        let lock_path = find_nearest_file("Cargo.lock", source.as_ref())
            .unwrap_or_else(|| panic!("there is no Cargo.lock in {source} or above it"));
        let out_directory = PathBuf::from(get_env_var("OUT_DIR"));
        let root = out_directory.join("workspace");
        let build_directory = get_build_directory(&out_directory, &source);

        fs::create_dir_all(&root).expect("cannot write to OUT_DIR");
        write_file(&root.join("lib.rs"), "");
        let escaped_source = source.replace('\\', "\\\\").replace('"', "\\\"");
        let manifest = format!(
            "package = {{ name = 'embedding', edition = '2024' }}\n\
             lib.path = 'lib.rs'\n\
             dependencies.{package}.path = \"{escaped_source}\"\n\
             [workspace]\n\
             {PROFILES}"
        );
        write_file(&root.join("Cargo.toml"), &manifest);

        let workspace = Self {
            package,
            profile,
            root,
            lock_path,
            build_directory,
        };
        // A build script cannot detect `--offline`, so the network is only a fallback.
        let result = workspace.fetch_dependencies(&["--offline"]);
        if let Err(reason) = result.or_else(|_| workspace.fetch_dependencies(&[])) {
            let lock_path = workspace.lock_path.display();
            panic!("cannot get the dependencies of {package} as {lock_path} lists them: {reason}");
        }
        workspace
    }

    /// Runs `cargo fetch` with `options` on a copy of the lock file, and fails if cargo fails or
    /// selects a version that is not locked. `--locked` cannot be used, because cargo must prune
    /// the other packages from the copy.
    fn fetch_dependencies(&self, options: &[&str]) -> Result<(), String> {
        let original = read_file(&self.lock_path);
        let copy_path = self.root.join("Cargo.lock");
        write_file(&copy_path, &original);
        let mut cargo = self.create_cargo_command("fetch");
        let output = cargo.args(options).output().expect("cannot start cargo");
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into_owned());
        }
        if !uses_locked_versions(&read_file(&copy_path), &original) {
            return Err("it needs other versions".into());
        }
        Ok(())
    }

    /// Creates a `cargo SUBCOMMAND` command for this workspace, with the outer build's target and a
    /// separate build directory.
    fn create_cargo_command(&self, subcommand: &str) -> Command {
        let mut cargo = Command::new(get_env_var("CARGO"));
        cargo.args([subcommand, "--quiet", "--target", &get_env_var("TARGET")]);
        cargo
            .arg("--manifest-path")
            .arg(self.root.join("Cargo.toml"));
        // Clippy already checks the package as a member of its own workspace.
        cargo.env_remove("RUSTC_WORKSPACE_WRAPPER");
        // Dependencies' build scripts track this variable, and would rerun whenever it changes.
        cargo.env_remove("RUSTC_BOOTSTRAP");
        // The outer cargo holds the lock on its own build directory.
        cargo.env("CARGO_TARGET_DIR", &self.build_directory);
        cargo.env("CARGO_BUILD_BUILD_DIR", &self.build_directory);
        cargo
    }

    /// Creates the `cargo rustc` command for the package. The caller adds `--bin` or `--lib`.
    pub(crate) fn create_rustc_command(&self) -> Command {
        let mut cargo = self.create_cargo_command("rustc");
        cargo.args(["--frozen", "--package", self.package]);
        cargo.args(["--profile", self.profile]);
        cargo
    }

    /// Copies the built file `name` to `OUT_DIR`, and reports its inputs to the outer cargo.
    pub(crate) fn export_artifact(&self, name: &str) {
        let target_directory = self.build_directory.join(get_env_var("TARGET"));
        let artifact = target_directory.join(self.profile).join(name);
        fs::copy(&artifact, Path::new(&get_env_var("OUT_DIR")).join(name))
            .unwrap_or_else(|error| panic!("cannot copy {artifact:?}: {error}"));

        let mut files = parse_dep_info(&read_file(&artifact.with_extension("d")));
        files.push(self.lock_path.clone());
        let manifests = files
            .iter()
            .filter_map(|file| find_nearest_file("Cargo.toml", file));
        let mut inputs = BTreeSet::from_iter(manifests);
        inputs.extend(files);
        for input in inputs {
            println!("cargo::rerun-if-changed={}", input.display());
        }
    }
}

/// Returns a build directory under the outermost target directory that contains `out_directory`,
/// so that all outer profiles share it. It includes a hash of the path `source`, because cargo
/// gives the artifacts of different copies of a package the same names.
fn get_build_directory(out_directory: &Path, source: &str) -> PathBuf {
    let is_target_directory = |directory: &&Path| {
        let tag = fs::read_to_string(directory.join("CACHEDIR.TAG")).unwrap_or_default();
        tag.contains("created by cargo") || directory.join(".rustc_info.json").is_file()
    };
    let outermost = out_directory.ancestors().filter(is_target_directory).last();
    let mut hasher = DefaultHasher::new();
    source.hash(&mut hasher);
    outermost
        .unwrap_or(out_directory)
        .join(format!("embedded/{:016x}", hasher.finish()))
}
