//! Tests of `--timing off`, where elapsed time is the host's.

use rustix::process::Signal;

use crate::common::{BlkioDisk, Sandbox, ServerProcess, assert_contains};

#[test]
fn lifetime_is_neither_reported_nor_stored_in_the_image() {
    for (timing, has_lifetime) in [("on", true), ("off", false)] {
        let sandbox = Sandbox::new();
        let args = format!("serve --socket-path s --profile simple --image m --timing {timing}");
        let mut server = ServerProcess::start(sandbox.build_command(args));
        BlkioDisk::connect(&sandbox.join("s"))
            .write(0, &[1; 96 << 10])
            .unwrap();
        let status = sandbox.run_ok("ctl status --image m").stdout;
        let summary = server.stop_with(Signal::TERM);
        let info = sandbox.run_ok("image info m").stdout;
        for text in [status, summary, info] {
            assert_contains(&text, &["up to 1 write to a line"]);
            assert_eq!(text.contains("of such use"), has_lifetime, "{text}");
        }
    }
}
