//! The syntax of configuration files and assignments.

use pcmdimm_device::{CacheMode, Device, DeviceOptions, Profile, Settings, Size, Time};

use crate::{assert_contains_all, assert_open_fails, open_device, parse_options};

const PLAIN_FILE: &str =
    "profile = \"simple\"\n[media]\nread_latency = \"2us\" # slow\nendurance = 1e6\n";

/// Resolves `options` with a configuration file of `contents`.
fn resolve_with_file(options: DeviceOptions, contents: &[u8]) -> Result<Settings, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, contents).unwrap();
    let result = options.config(file.path()).resolve_settings();
    result.map_err(|error| error.to_string())
}

fn resolve_file(contents: impl AsRef<[u8]>) -> Result<Settings, String> {
    resolve_with_file(DeviceOptions::new(), contents.as_ref())
}

fn resolve_assignment(assignment: &str) -> Settings {
    let options = DeviceOptions::new().set(assignment);
    options.resolve_settings().unwrap()
}

fn encode_utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn file_overrides_its_profile_and_assignments_override_the_file() {
    let options = DeviceOptions::new()
        .set("media.endurance=5")
        .seed(u64::MAX)
        .set("media.endurance=7");
    let settings = resolve_with_file(options, PLAIN_FILE.as_bytes()).unwrap();
    let media = &settings.controller.media;
    assert_eq!(settings.profile(), "simple");
    assert_eq!(media.write_latency, Time::from_ns(500));
    assert_eq!(media.read_latency, Time::from_us(2));
    assert_eq!(media.endurance, 7.0);
    assert_eq!(settings.seed(), u64::MAX);
}

#[test]
fn empty_file_gives_the_default_profile() {
    let expected = DeviceOptions::new().resolve_settings().unwrap();
    assert_eq!(resolve_file(""), Ok(expected));
}

#[test]
fn encoding_line_endings_spacing_and_letter_case_do_not_matter() {
    let with_bom = format!("\u{feff}{PLAIN_FILE}");
    let variants: [Vec<u8>; _] = [
        encode_utf16(&with_bom, u16::to_le_bytes),
        encode_utf16(&with_bom, u16::to_be_bytes),
        with_bom.into(),
        PLAIN_FILE.replace('\n', "\r\n").into(),
        PLAIN_FILE.replace('\n', "\r").into(),
        PLAIN_FILE
            .replace(' ', "\t")
            .replace('\n', " \n\n\t")
            .into(),
        PLAIN_FILE.replace(' ', "\u{a0}").into(),
        PLAIN_FILE.to_uppercase().into(),
        [b"# caf\xe9\n", PLAIN_FILE.trim_end().as_bytes()].concat(),
    ];
    let expected = Ok(resolve_file(PLAIN_FILE).unwrap());
    for variant in variants {
        assert_eq!(resolve_file(&variant), expected, "{variant:?}");
    }
}

#[test]
fn utf16_without_a_byte_order_mark_is_rejected() {
    let message = resolve_file(encode_utf16(PLAIN_FILE, u16::to_le_bytes)).unwrap_err();
    assert_contains_all(&message, &["not a text file"]);
}

#[test]
fn error_in_a_file_names_its_location_and_the_remedy() {
    for (contents, phrases) in [
        (
            &*format!("My settings\n{PLAIN_FILE}"),
            ["line 1", "starts with #"],
        ),
        ("\n[far]\nsize = 4GiB", ["line 3", "take quotes"]),
        ("far.size = “4GiB”", ["line 1", "straight quotes"]),
        (
            "[media]\nread_latancy = \"1us\"",
            ["media.read_latancy", "media.read_latency?"],
        ),
        (
            "[media]\nread_latency = 185",
            ["media.read_latency = 185", "no unit"],
        ),
        ("profile = \"hybird\"", ["hybird", "did you mean hybrid?"]),
        (&"#".repeat(2 << 20), ["1 MiB", "not a configuration"]),
    ] {
        assert_contains_all(&resolve_file(contents).unwrap_err(), &phrases);
    }
}

#[test]
fn assignment_is_coerced_to_the_type_of_its_key() {
    let resolve = |assignment| resolve_assignment(assignment).controller;
    let near = resolve("near.mode=Read_Cache_Write_Bypass").near;
    assert_eq!(near.mode, CacheMode::ReadCacheWriteBypass);
    assert_eq!(resolve(" Block.Size = 0 ").block.size, Size::ZERO);
    assert_eq!(resolve("far.size=\"4 GiB\"").far.size, Size::gib(4));
    assert_eq!(resolve("wear.swap_after=1e3").wear.swap_after, 1000);
    let near = resolve(r#"near.ranges=[{start = 0, size = "1MiB", mode = "bypass"}]"#).near;
    assert_eq!(near.ranges[0].size, Size::mib(1));
    assert_eq!(near.ranges[0].mode, CacheMode::Bypass);
    let image = resolve_assignment("image.sync-on-flush=Off").image;
    assert!(!image.sync_on_flush);
}

#[test]
fn alternative_spellings_equal_the_canonical_one() {
    for (alternative, canonical) in [
        ("media.endurance=1.5M", "media.endurance=1500000"),
        ("media.endurance=2m", "media.endurance=2000000"),
        ("wear.swap_after=1,000", "wear.swap_after=1000"),
        ("cpu.branch_entries=8Ki", "cpu.branch_entries=8192"),
        ("far.size=0x8000_0000", "far.size=2GiB"),
        ("near.size=0x100000", "near.size=1MiB"),
        ("media.cycle=800MHz", "media.cycle=1.25ns"),
        ("trace.cycle=1.6GHz", "trace.cycle=625ps"),
        ("cpu.frequency_ghz=2400MHz", "cpu.frequency_ghz=2.4"),
        ("near.bandwidth=6.4Gb/s", "near.bandwidth=800MB/s"),
        ("scheduler.policy=FRFCFS", "scheduler.policy=fr-fcfs"),
        ("wear.leveling=StartGap", "wear.leveling=start-gap"),
        ("tRCD=60ns", "media.read_latency=60ns"),
        ("media.t_RP=200ns", "media.write_latency=200ns"),
        ("media.tCL=15ns", "media.t_cl=15ns"),
        (
            r#"near.ranges=[{Start = "0x1000", size = "1M", mode = "WriteBack"}]"#,
            r#"near.ranges=[{start = 4096, size = "1MiB", mode = "write-back"}]"#,
        ),
    ] {
        let expected = resolve_assignment(canonical);
        assert_eq!(resolve_assignment(alternative), expected, "{alternative}");
    }
}

#[test]
fn file_accepts_alternative_spellings() {
    let settings = resolve_file("[media]\ntRCD = '60ns'\nendurance = '1k'").unwrap();
    assert_eq!(settings.controller.media.read_latency, Time::from_ns(60));
    assert_eq!(settings.controller.media.endurance, 1000.0);
}

#[test]
fn running_module_accepts_the_alias_of_a_timing() {
    let mut device = open_device(&DeviceOptions::new());
    device.set_latencies(&["tRCD=1,000ns".into()]).unwrap();
    let media = &device.settings().controller.media;
    assert_eq!(media.read_latency, Time::from_us(1));
}

#[test]
fn invalid_assignment_is_rejected_with_its_key_value_and_range() {
    let assert_rejected = |assignment: &str, phrases: [&str; 2]| {
        assert_open_fails(&DeviceOptions::new().set(assignment), &phrases);
    };
    for (assignment, expected_phrase) in [
        ("near.ways=0", "1 to 64"),
        ("near.ways=-1", "whole number"),
        ("near.ways=1,6", "whole number"),
        ("backup.watts=500m", "a number"),
        ("near.size=1TiB", "capacity"),
        ("media.read_latency=-5ns", "negative"),
        ("far.size=lots", "expected"),
        ("near.mode=fast", "write-back, bypass"),
        ("usage_tracking.enabled=maybe", "true or false"),
        ("image.journal_size=1B", "16KiB to 1GiB"),
    ] {
        assert_rejected(
            assignment,
            [&assignment.replace('=', " = "), expected_phrase],
        );
    }
    assert_rejected(
        "tRCD=400MHz",
        ["media.read_latency = 400MHz", "unknown unit"],
    );
    assert_rejected(
        "wear.levelling=none",
        ["wear.levelling", "did you mean wear.leveling?"],
    );
    assert_rejected(
        "bits_per_cell=2",
        ["bits_per_cell", "did you mean media.bits_per_cell?"],
    );
    assert_rejected("far=1GiB", ["\"far\"", "far.size"]);
    assert_rejected("far.size", ["far.size", "KEY=VALUE"]);
}

#[test]
fn no_value_of_any_key_causes_a_panic() {
    let values = ",0,-1,4294967295,18446744073709551615,1e300,nan,15TiB,70y,[]".split(',');
    let base = parse_options("pcm-buffered near.size=1MiB");
    for (key, _) in base.resolve_settings().unwrap().to_entries() {
        for value in values.clone() {
            if let Err(error) = Device::open(&base.clone().set(format!("{key}={value}"))) {
                let message = error.to_string();
                assert!(message.contains("is not allowed"), "{key}={value}: {error}");
            }
        }
    }
}

#[test]
fn every_profile_round_trips_through_its_toml() {
    for profile in Profile::ALL {
        let expected = profile.to_settings().unwrap();
        assert_eq!(resolve_file(profile.to_toml()), Ok(expected));
    }
}
