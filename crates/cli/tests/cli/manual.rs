//! The manual's pages of settings, statistics and trace formats, against the product.

use std::collections::BTreeSet;

use pcmdimm_device::{DeviceOptions, Profile};
use pcmdimm_trace::Format;
use serde_json::Value;

use crate::support::Sandbox;

/// The rows of a page's tables that start with a name in code, as their cells.
fn rows(page: &str) -> Vec<Vec<String>> {
    let path = format!("{}/../../docs/{page}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    let cells = |line: &str| {
        line.split('|')
            .skip(1)
            .map(|cell| cell.trim().replace('`', ""))
            .collect()
    };
    text.lines()
        .filter(|line| line.starts_with("| `"))
        .map(cells)
        .collect()
}

#[test]
fn every_setting_is_listed_with_its_default() {
    let rows = rows("settings.md");
    let defaults = DeviceOptions::new().resolve_settings().unwrap();
    let keys: BTreeSet<_> = defaults
        .to_entries()
        .into_iter()
        .map(|(key, _)| key)
        .collect();
    let rows = rows
        .iter()
        .filter(|row| Profile::from_name(&row[0]).is_err());
    assert_eq!(
        rows.clone()
            .map(|row| row[0].clone())
            .collect::<BTreeSet<_>>(),
        keys
    );
    for row in rows {
        let documented = DeviceOptions::new()
            .set(format!("{}={}", row[0], row[1]))
            .resolve_settings();
        assert!(
            documented.is_ok_and(|settings| settings == defaults),
            "the default of {}",
            row[0]
        );
    }
}

#[test]
fn every_profile_is_listed_and_prints_as_a_file_that_gives_it_again() {
    let (sandbox, rows) = (Sandbox::new(), rows("settings.md"));
    let list = sandbox.ok(&["profiles"]).stdout;
    for profile in Profile::ALL {
        assert!(
            list.contains(profile.description()) && rows.iter().any(|row| row[0] == profile.name())
        );
        let text = sandbox.ok(&["profiles", profile.name()]).stdout;
        assert!(text.contains("\n[media]\n# "), "{text}");
        sandbox.write("own.toml", text);
        let settings = DeviceOptions::new()
            .config(sandbox.path("own.toml"))
            .resolve_settings();
        assert_eq!(settings.unwrap(), profile.to_settings().unwrap());
    }
    sandbox.refused(&["profiles", "optain"], &["did you mean optane?"]);
}

#[test]
fn every_trace_format_is_listed() {
    let rows = rows("replay.md");
    let listed: Vec<_> = rows.iter().flat_map(|row| row[0].split(", ")).collect();
    // The project's own has a section instead.
    for format in Format::ALL
        .iter()
        .filter(|&&format| format != Format::Pcmdimm)
    {
        assert!(
            listed.contains(&format.names()[0]),
            "give {format} a row in docs/replay.md"
        );
    }
}

#[test]
fn every_link_leads_somewhere() {
    crate::links::assert_all_resolve(concat!(env!("CARGO_MANIFEST_DIR"), "/../..").as_ref());
}

/// Every dotted path to a value that is no object.
fn fields(value: &Value, path: &str) -> Vec<String> {
    let Value::Object(members) = value else {
        return vec![path.to_owned()];
    };
    let below = |name: &str| format!("{path}.{name}").trim_start_matches('.').to_owned();
    members
        .iter()
        .flat_map(|(name, member)| fields(member, &below(name)))
        .collect()
}

/// `a.{b,c}` as `a.b` and `a.c`.
fn expand(name: &str) -> Vec<String> {
    let Some((before, rest)) = name.split_once('{') else {
        return vec![name.to_owned()];
    };
    let (choices, after) = rest.split_once('}').unwrap();
    choices
        .split(',')
        .flat_map(|choice| expand(&format!("{before}{choice}{after}")))
        .collect()
}

#[test]
fn every_field_of_the_statistics_is_listed() {
    let sandbox = Sandbox::new();
    sandbox.write("t.trace", "W 0\nR 0\n");
    let mut replayed = sandbox.ok(&["replay", "t.trace", "--stats", "-"]).json();
    replayed["config"] = Value::Null;
    let device = pcmdimm_device::Device::open(&DeviceOptions::new()).unwrap();
    let engine = pcmdimm_engine::Engine::start(device, pcmdimm_engine::TimingMode::UNDILATED);
    let engine = engine.unwrap();
    let disk = pcmdimm_vhost::BlockServer::bind(sandbox.path("socket")).unwrap();
    disk.spawn(engine.handle()).unwrap().stop();
    let mut cut = serde_json::to_value(engine.stop().unwrap().power_cut().unwrap()).unwrap();
    cut["config"] = Value::Null;
    cut["cpu"] = serde_json::to_value(pcmdimm_cpu::Statistics::default()).unwrap();
    cut["cpu"]["instructions_per_cycle"] = Value::Null;
    cut["command"] = serde_json::json!(["true"]);
    replayed["backup"] = cut["backup"].clone();
    replayed["trace"] = Value::Null;
    replayed["cores"] = Value::Null;
    let found: BTreeSet<_> = [replayed, cut]
        .iter()
        .flat_map(|json| fields(json, ""))
        .collect();
    let listed: BTreeSet<_> = rows("statistics.md")
        .iter()
        .flat_map(|row| expand(&row[0]))
        .collect();
    assert_eq!(
        found.symmetric_difference(&listed).collect::<Vec<_>>(),
        [""; 0]
    );
}
