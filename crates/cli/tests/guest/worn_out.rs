//! Tests of a module at the end of its life, as a guest sees it.

use serde_json::Value;

use crate::common::Sandbox;

const EIO: u64 = 5;
const BLOCK_COUNT: u64 = 512;

#[test]
fn fio_on_a_worn_out_block_region_gets_io_errors_and_never_wrong_data() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "worn.fio",
        include_str!("../../../../guest-tests/fio/worn.fio"),
    );

    // A small cache and eager swaps send the data through evictions and moves.
    sandbox.run_ok(
        "image create m --set near.size=64KiB --set ecc.spares=4KiB --set wear.swap_after=1",
    );
    sandbox.run_ok("image age m --writes 8.5e7");
    let output = sandbox.run("run --image m --timing off --stats s.json -- fio --output-format=json --output=f.json worn.fio");

    let text = sandbox.read_text("f.json");
    let all_output = format!("{text}{}{}", output.stdout, output.stderr);
    assert!(
        !all_output.contains("verify:") && !all_output.contains("verify failed"),
        "{all_output}"
    );
    let report: Value = serde_json::from_str(&text[text.find('{').unwrap()..]).unwrap();
    let job = &report["jobs"][0];
    let errors = job["total_err"].as_u64().unwrap();
    assert_eq!(job["first_error"], EIO, "{all_output}");
    assert!((10..BLOCK_COUNT - 10).contains(&errors), "{errors} errors");
    assert_eq!(
        job["read"]["io_bytes"],
        (BLOCK_COUNT - errors) * 4096,
        "the other blocks are verified"
    );

    let statistics = sandbox.read_json("s.json");
    assert!(statistics["errors"]["uncorrectable"].as_u64().unwrap() >= errors);
    assert!(statistics["errors"]["corrected"].as_u64().unwrap() > 0);
    assert!(statistics["wear"]["moves"].as_u64().unwrap() > 0);
    assert_eq!(statistics["errors"]["spares_left"], 0);
}
