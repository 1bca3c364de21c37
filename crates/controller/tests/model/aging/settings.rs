//! Invalid settings and arguments are rejected with their names.

use pcmdimm_controller::{Config, DecoderKind, SignatureRow, ThresholdRow};
use pcmdimm_units::{Size, Time};

use super::parse_time;
use crate::support::create_module;

#[test]
fn invalid_setting_is_rejected_with_its_key() {
    type Configure = fn(&mut Config);
    let cases: [(&str, Configure); 12] = [
        ("media.ageing.drift", |config| {
            config.media.ageing.drift[2] = f64::NAN
        }),
        ("media.ageing.endurance_variation", |config| {
            config.media.ageing.endurance_variation = 0.5
        }),
        ("usage_tracking.decoder", |config| {
            config.usage_tracking.decoder = DecoderKind::Same
        }),
        ("usage_tracking.set_size", |config| {
            config.usage_tracking.set_size = Size::new(100)
        }),
        ("usage_tracking.address_bits", |config| {
            config.usage_tracking.address_bits = 0xff
        }),
        ("usage_tracking.signatures[1].from_writes", |config| {
            config.usage_tracking.signatures = vec![SignatureRow::default(); 2];
        }),
        ("usage_tracking.thresholds[0].log_ohms", |config| {
            config.usage_tracking.thresholds = vec![ThresholdRow::default()];
        }),
        ("ecc.spares", |config| config.ecc.spares = Size::new(65)),
        ("ecc.scrub_interval", |config| {
            config.ecc.scrub_interval = Time::from_ns(1)
        }),
        ("wear.block_size", |config| {
            config.wear.block_size = Size::new(32)
        }),
        ("wear.region_size", |config| {
            config.wear.region_size = Size::ZERO
        }),
        ("wear.gap_interval", |config| config.wear.gap_interval = 0),
    ];
    for (key, configure) in cases {
        let mut config = Config::default();
        configure(&mut config);
        assert_eq!(config.validate().unwrap_err().key, key);
    }
}

#[test]
fn invalid_aging_is_rejected_and_changes_nothing() {
    let mut module = create_module(|_| {});
    module.age(parse_time("40y"), 1).unwrap();
    assert_eq!(
        module.age(parse_time("21y"), 1).unwrap_err().to_string(),
        "idle = 21y is not allowed; use 0ns to 20y"
    );
    assert_eq!(module.age(Time::ZERO, u64::MAX).unwrap_err().key, "writes");
    assert_eq!(module.statistics().wear.aged_writes, 1);
}

#[test]
fn invalid_error_injection_is_rejected() {
    let mut module = create_module(|_| {});
    assert_eq!(
        module.inject_error(2 << 20, 1).unwrap_err().allowed,
        "0 to 0x1fffff"
    );
    assert_eq!(module.inject_error(0, 0).unwrap_err().key, "bits");
}
