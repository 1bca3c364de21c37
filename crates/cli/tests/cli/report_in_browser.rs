//! Tests the pages of `report` and `sweep` as Chromium renders them, without a network.

use std::process::Command;

use serde_json::{Value, json};

use crate::common::{Sandbox, assert_contains};
use crate::report::{HTML_INJECTION, add_hotspots, write_statistics};

/// The values of Blink's `preferredColorScheme` setting.
#[derive(Clone, Copy, PartialEq)]
enum ColorScheme {
    Dark = 0,
    Light = 1,
}

/// Returns the measurements of report_in_browser.html: of the report at a desktop's and a phone's
/// width, and then of the sweep's page at both.
fn measure_in_chromium(sandbox: &Sandbox, scheme: ColorScheme) -> [Value; 4] {
    sandbox.write("inspect.html", include_str!("report_in_browser.html"));
    let output = Command::new("chromium")
        .args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--allow-file-access-from-files",
        ])
        .args([
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ])
        .arg(format!(
            "--blink-settings=preferredColorScheme={}",
            scheme as u8
        ))
        .arg(format!(
            "--user-data-dir={}",
            sandbox.join("profile").display()
        ))
        .arg("--dump-dom")
        .arg(sandbox.join("inspect.html"))
        .output()
        .expect("this test needs chromium");
    let dom = String::from_utf8_lossy(&output.stdout);
    let (body, _) = dom
        .split_once("<body>")
        .and_then(|(_, rest)| rest.split_once("</body>"))
        .unwrap_or_default();
    serde_json::from_str(body).unwrap_or_else(|_| panic!("{output:?}"))
}

fn assert_pages_are_legible(scheme: ColorScheme) {
    let sandbox = Sandbox::new();
    let workload = "zipf,writes=30%,count=5k";
    write_statistics(&sandbox, HTML_INJECTION, "pcm-buffered", workload);
    write_statistics(&sandbox, "pram", "pram", workload);
    add_hotspots(&sandbox, "pram.json");
    sandbox.run_ok(["report", &format!("{HTML_INJECTION}.json"), "pram.json"]);
    sandbox.run_ok("sweep --profile=pcm-buffered --generate=random,run=8,count=2k --vary=media.buffer_width=64B,512B,2KiB");

    let views = measure_in_chromium(&sandbox, scheme);
    for view in &views {
        assert_eq!(view["dark"], scheme == ColorScheme::Dark);
        assert!(view["contrast"].as_f64().unwrap() >= 4.5, "{view:#}");
        assert_eq!(
            [&view["overflow"], &view["active_elements"]],
            [0, 0],
            "{view:#}"
        );
        assert_eq!(view["clipped"], json!([]));
    }
    let [report, _, sweep, _] = views;
    assert_eq!(
        report["hidden_in_first_table"], 0,
        "two runs fit side by side"
    );
    assert_eq!(
        report["lines"],
        2 * 4,
        "two latencies and two bandwidths for each run"
    );
    assert!(report["bars"].as_u64() >= Some(8) && report["heat_map_colors"].as_u64() >= Some(4));
    assert_contains(report["text"].as_str().unwrap(), &[HTML_INJECTION]);
    let [most_stalls, most_wear] =
        ["waits", HTML_INJECTION].map(|name| format!("{name} in {HTML_INJECTION}"));
    assert_eq!(
        report["top_hotspots"],
        json!([most_stalls, "waits", most_wear, HTML_INJECTION]),
        "by stalls, then by wear"
    );
    assert_contains(sweep["text"].as_str().unwrap(), &["On the front"]);
}

#[test]
fn pages_are_legible_in_the_light_scheme() {
    assert_pages_are_legible(ColorScheme::Light);
}

#[test]
fn pages_are_legible_in_the_dark_scheme() {
    assert_pages_are_legible(ColorScheme::Dark);
}
