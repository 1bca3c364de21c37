//! Finds and parses cargo's manifests, lock files and dep-info files.

use std::path::{Path, PathBuf};

/// Returns the file `name` in `start`, or else in the closest ancestor of `start` that has one.
pub(crate) fn find_nearest_file(name: &str, start: &Path) -> Option<PathBuf> {
    start
        .ancestors()
        .map(|directory| directory.join(name))
        .find(|path| path.is_file())
}

/// Returns the source files in `rule`, the Makefile rule that cargo writes next to an artifact.
pub(crate) fn parse_dep_info(rule: &str) -> Vec<PathBuf> {
    let (_, list) = rule.split_once(": ").expect("cargo's rule has a target");
    let list = list.trim_end().replace("\\ ", "\0");
    list.split(' ')
        .map(|path| path.replace('\0', " ").into())
        .collect()
}

/// Returns whether every registry package in the lock file `resolved` is also in `original`.
pub(crate) fn uses_locked_versions(resolved: &str, original: &str) -> bool {
    resolved
        .lines()
        .filter(|line| line.starts_with("checksum = "))
        .all(|line| original.contains(line))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_path_may_contain_spaces() {
        let paths = parse_dep_info("/my\\ target/agent: /my\\ code/a.rs /b.rs\n");
        assert_eq!(paths, [Path::new("/my code/a.rs"), Path::new("/b.rs")]);
    }

    #[test]
    fn a_lock_file_may_lose_packages_and_gain_local_ones_but_not_change_a_version() {
        let original = "name = \"a\"\nchecksum = \"1\"\nname = \"b\"\nchecksum = \"2\"\n";
        let pruned = "name = \"local\"\nname = \"b\"\nchecksum = \"2\"\n";
        let updated = "name = \"b\"\nchecksum = \"3\"\n";
        assert!(uses_locked_versions(pruned, original));
        assert!(!uses_locked_versions(updated, original));
    }
}
