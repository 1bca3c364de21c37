//! Tests of `pcmdimm ctl` against `pcmdimm run`.

use crate::common::Sandbox;
use crate::support::RunProcess;

#[test]
fn power_cut_ends_the_guest_and_preserves_flushed_data() {
    let sandbox = Sandbox::new();
    let script = "printf kept | dd of=/dev/vda conv=fsync status=none; echo written; read never";
    let mut command = sandbox.build_command(
        "run --timing off --image m.img --set far.size=128MiB --set block.size=1MiB -- sh -c",
    );
    command.arg(script);
    let mut run = RunProcess::start(command);
    run.expect_line("written");
    let statistics = sandbox
        .run_ok("ctl stats --json --image m.img")
        .parse_json();
    assert!(statistics["requests"]["flush"]["count"].as_u64() > Some(0));

    sandbox.run_ok("ctl power-cut --image m.img");
    sandbox.run_ok("image export m.img block.raw --region block");
    assert!(sandbox.read("block.raw").starts_with(b"kept"));
    let output = run.wait_for_exit();
    assert!(
        output.code != Some(0) && output.stderr.contains("lost no data"),
        "{output:#?}"
    );
}
