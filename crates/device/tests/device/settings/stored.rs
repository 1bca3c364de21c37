//! Settings that were stored before a key existed get their profile's value for it.

use pcmdimm_device::{Profile, Settings};
use serde_json::{Value, json};

fn remove_key(section: &mut Value, key: &str) {
    section.as_object_mut().unwrap().remove(key).unwrap();
}

#[test]
fn stored_settings_without_the_later_keys_equal_their_profile() {
    for profile in Profile::ALL {
        let expected = profile.to_settings().unwrap();
        let mut tree = json!(expected);
        remove_key(&mut tree, "assumed");
        remove_key(&mut tree["cpu"], "ram_device_latency");
        assert_eq!(Settings::from_stored(tree), Ok(expected));
    }
}

#[test]
fn stored_value_overrides_the_profile() {
    let mut tree = json!(Profile::from_name("optane").unwrap().to_settings().unwrap());
    assert_eq!(tree["assumed"], json!({"energy": true, "lifetime": true}));
    tree["assumed"]["energy"] = false.into();
    let assumed = Settings::from_stored(tree).unwrap().assumed;
    assert!(!assumed.energy);
    assert!(assumed.lifetime);
}

#[test]
fn only_profiles_with_load_to_use_latencies_add_no_processor_path() {
    for profile in Profile::ALL {
        let name = profile.name();
        let path_latency = profile.to_settings().unwrap().cpu.compute_path_latency();
        let is_load_to_use = ["simple", "optane"].contains(&name);
        assert_eq!(path_latency.ticks() == 0, is_load_to_use, "{name}");
    }
}
