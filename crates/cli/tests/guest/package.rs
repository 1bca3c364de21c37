//! Tests that the Debian package works outside the checkout.

use crate::common::{
    CommandOutput, REPOSITORY_ROOT, Sandbox, assert_contains, assert_links_resolve,
};

#[test]
fn the_packaged_binary_passes_doctor_which_boots_a_guest() {
    let sandbox = Sandbox::new();
    let script = r#"dpkg-deb -x "$("$1/packaging/build-deb.sh" "$0" .)" root && root/usr/bin/pcmdimm doctor"#;
    let output =
        CommandOutput::capture(sandbox.build_shell_command(script).arg(REPOSITORY_ROOT), 0);
    assert_contains(&output.stdout, &["ok        guest"]);
    for file in [
        "man/man1/pcmdimm-run.1.gz",
        "bash-completion/completions/pcmdimm",
        "doc/pcmdimm/docs/run.md",
    ] {
        assert!(sandbox.join("root/usr/share").join(file).exists(), "{file}");
    }
    assert_links_resolve(&sandbox.join("root/usr/share/doc/pcmdimm"));
}
