//! Tests of the notations that options, workloads and sweeps accept for values.

use crate::common::{Sandbox, assert_contains, assert_lacks};

const SWEEP: &str = "sweep --generate=random,count=10 --profile=simple";

#[test]
fn options_and_workloads_accept_the_notations_of_settings() {
    let output = Sandbox::new().run_ok(
        "replay --generate=Random,Count=1,500,base=0x1000,streams=0x2,persistent=yes \
         --warmup=1k --seed=1_000 --profile=PCMBuffered --stats=-",
    );
    let statistics = output.parse_json();
    assert_eq!(statistics["requests"]["read"]["count"], 500);
    assert_eq!(statistics["config"]["seed"], 1000);
    assert_eq!(statistics["config"]["profile"], "pcm-buffered");
}

#[test]
fn decimal_comma_is_rejected() {
    let sandbox = Sandbox::new();
    sandbox.assert_rejected(
        "replay --generate=random,count=1,5",
        &["count=1,5", "expected a count"],
    );
    sandbox.assert_rejected("replay --generate=random --warmup=1,5", &["whole number"]);
}

#[test]
fn thousands_separator_in_vary_splits_the_value_with_a_warning() {
    let output = Sandbox::new().run_ok(format!(
        "{SWEEP} --vary=seed=1,000 --baseline=dram,seed=1,000"
    ));
    assert_contains(&output.stderr, &["3 in the whole sweep", "1 and 000"]);
}

#[test]
fn unambiguous_commas_in_vary_cause_no_warning() {
    let output = Sandbox::new().run_ok(format!("{SWEEP} --vary=seed=1,100,1k"));
    assert_contains(&output.stderr, &["3 in the whole sweep"]);
    assert_lacks(&output.stderr, &["comma"]);
}
