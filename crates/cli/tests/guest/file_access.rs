//! Tests of which host paths a guest can write, and of which files it discards.

use std::fs;

use crate::common::{CommandOutput, Sandbox};

/// Prints the paths that it can create, then retries the home directory after a remount.
const SCRIPT: &str = r#"
    cat notes
    for path in notes project/result /mnt/results /mnt/pmem/file /dev/dax0.0 /dev/null \
        /tmp/guest-scratch /var/tmp/guest-scratch /dev/shm/guest-scratch /run/guest-scratch
    do
        echo guest >$path && echo $path
    done
    mount -o remount,rw "$HOME"
    ! echo guest >"$HOME/notes"
"#;

#[test]
fn a_guest_in_the_home_directory_writes_only_to_shares_and_its_discarded_files_are_named() {
    let home = Sandbox::new();
    home.write("notes", "host\n");
    fs::create_dir(home.join("project")).unwrap();
    let mut command = home.build_command([
        "run", "--timing", "off", "--share", "project", "--", "sh", "-c", SCRIPT,
    ]);
    // The guest's kernel may be cached under the real home directory.
    let real_cache = std::env::home_dir().unwrap().join(".cache");
    command.env(
        "XDG_CACHE_HOME",
        std::env::var_os("XDG_CACHE_HOME").unwrap_or(real_cache.into()),
    );
    let output = CommandOutput::capture(command.env("HOME", home.directory()), 0);

    let discarded = ["/tmp", "/var/tmp", "/dev/shm", "/run"]
        .map(|directory| format!("{directory}/guest-scratch"));
    let expected = format!(
        "host\nproject/result\n/mnt/pmem/file\n/dev/null\n{}\n",
        discarded.join("\n")
    );
    assert_eq!(output.stdout, expected, "{output:#?}");
    assert_eq!(
        [home.read("notes"), home.read("project/result")],
        [&b"host\n"[..], b"guest\n"]
    );
    assert!(
        output.stderr.contains("is read-only in the guest"),
        "{output:#?}"
    );
    let warning = output
        .stderr
        .lines()
        .find(|line| line.contains("are discarded"))
        .unwrap();
    let mut named: Vec<_> = warning.split('"').skip(1).step_by(2).collect();
    named.sort_by_key(|name| discarded.iter().position(|path| path == name));
    assert_eq!(named, discarded);
}
