//! Tests under a limit on host memory.

use crate::common::{CommandOutput, Sandbox, assert_contains};

#[test]
fn exceeding_the_limit_is_an_error_with_a_remedy_and_the_image_survives() {
    let sandbox = Sandbox::new();
    sandbox.run_ok("image create m.img --profile simple --set far.size=1TiB");
    sandbox.run_ok("param write m.img 16 kept");
    let script = "ulimit -v 200000 && exec \"$0\" replay --image m.img --generate random,writes=1,footprint=1TiB";
    let output = CommandOutput::capture(&mut sandbox.build_shell_command(script), 2);
    assert_contains(
        &output.stderr,
        &[
            "pcmdimm: error: out of memory",
            "195 MiB of `ulimit -v`",
            "raise that limit",
        ],
    );

    assert_eq!(sandbox.run_ok("param read m.img 16").stdout, "kept\n");
    let next_run = sandbox.run_ok("replay --image=m.img --generate=random,count=1 --stats=-");
    assert_eq!(next_run.parse_json()["health"]["unsafe_shutdowns"], 1);
}

#[test]
fn scattered_writes_use_memory_in_proportion_to_their_size() {
    // Allocating a page of each table for each write would take 1.7 GB.
    let script = "ulimit -v 400000 && exec \"$0\" replay --set=far.size=1TiB --stats=- \
        --generate=random,writes=1,footprint=1TiB,count=100k";
    let output = CommandOutput::capture(&mut Sandbox::new().build_shell_command(script), 0);
    assert_eq!(output.parse_json()["wear"]["lines_written"], 100_000);
}
