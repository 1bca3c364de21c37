//! Settings as a JSON tree, in which values are listed and assigned by dotted key.

use pcmdimm_units::parse::{parse_amount, parse_hertz};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Settings;
use super::assignments::{flatten_tree, format_value};
use super::error::{SettingsError, truncate_for_message};
use super::keys::{find_similar_name, normalize_key};
use super::lenient::LenientDeserializer;

/// Serde's messages can quote input of any length, so they are truncated to this many characters.
const MAX_SERDE_MESSAGE_CHARS: usize = 400;

/// A key whose value differs between two sets of settings. The values are formatted for a message.
pub(super) struct ChangedSetting {
    pub key: String,
    pub old: String,
    pub new: String,
}

impl Settings {
    /// Returns every dotted key with its value. `profile` is not a key.
    pub fn to_entries(&self) -> Vec<(String, Value)> {
        flatten_tree(self.to_tree())
    }

    /// Parses `text` as the value of a setting of type `T`. The error states what was expected.
    pub fn parse_value<T: DeserializeOwned>(text: &str) -> Result<T, String> {
        deserialize_leniently(text.into()).map_err(|error| describe_expected(&error.to_string()))
    }

    /// Returns each key whose value differs from that in `base`, with both values.
    pub(super) fn list_changes_from(&self, base: &Self) -> Vec<ChangedSetting> {
        std::iter::zip(base.to_entries(), self.to_entries())
            .filter(|(old, new)| old != new)
            .map(|((key, old), (_, new))| ChangedSetting {
                key,
                old: format_value(&old),
                new: format_value(&new),
            })
            .collect()
    }

    /// Returns a copy with `assignments` applied. Checks each value's type, but not its range.
    pub(super) fn with_assignments(
        &self,
        assignments: &[(String, Value)],
    ) -> Result<Self, SettingsError> {
        if assignments.is_empty() {
            return Ok(self.clone());
        }
        let mut tree = self.to_tree();
        for (key, value) in assignments {
            assign_value(&mut tree, key, value)?;
        }
        if let Ok(settings) = self.with_tree(tree) {
            return Ok(settings);
        }
        // Applying the assignments one at a time is slower, but finds the key that fails.
        let mut settings = self.clone();
        for (key, value) in assignments {
            settings = settings.with_assignment(key, value)?;
        }
        Ok(settings)
    }

    /// Returns a copy with `key` set to `value`. If `value` has the wrong type, the error names
    /// `key` and the values that it accepts.
    fn with_assignment(&self, key: &str, value: &Value) -> Result<Self, SettingsError> {
        let mut tree = self.to_tree();
        assign_value(&mut tree, key, value)?;
        self.with_tree(tree).map_err(|error| {
            let key = normalize_key(key);
            let message = error.to_string();
            let type_max = find_integer_type_max(&message);
            let reason = match type_max.and_then(|max| self.find_allowed_range(&key, max)) {
                Some(range) => range + ", as a whole number",
                None => describe_expected(&message),
            };
            let value = format_value(value);
            SettingsError::InvalidValue { key, value, reason }
        })
    }

    /// Describes the range of the integer setting `key`, or returns `None` if validation rejects
    /// neither 0 nor `type_max` for it.
    ///
    /// Only [`Self::validate`] knows the ranges, so this makes it reject one of those two values.
    fn find_allowed_range(&self, key: &str, type_max: u64) -> Option<String> {
        let find_rejection = |settings: &Self, probe: u64| {
            let mut tree = settings.to_tree();
            assign_value(&mut tree, key, &probe.into()).ok()?;
            match settings.with_tree(tree).ok()?.validate() {
                Err(SettingsError::InvalidValue {
                    key: rejected_key,
                    reason,
                    ..
                }) if rejected_key == key => Some(reason),
                _ => None,
            }
        };
        // Partway through a list of assignments, another key of `self` may be rejected first.
        [self, &Self::default()].into_iter().find_map(|settings| {
            find_rejection(settings, type_max).or_else(|| find_rejection(settings, 0))
        })
    }

    /// Serializes everything but the profile's name.
    fn to_tree(&self) -> Value {
        let mut tree = serde_json::to_value(self).expect("all keys of the settings are strings");
        remove_field(&mut tree, "profile");
        tree
    }

    /// Deserializes the result of [`Self::to_tree`], and keeps the profile's name from `self`.
    fn with_tree(&self, mut tree: Value) -> serde_json::Result<Self> {
        Ok(Self {
            profile: self.profile.clone(),
            cpu: deserialize_leniently(remove_field(&mut tree, "cpu"))?,
            trace: deserialize_leniently(remove_field(&mut tree, "trace"))?,
            image: deserialize_leniently(remove_field(&mut tree, "image"))?,
            own: deserialize_leniently(remove_field(&mut tree, "own"))?,
            assumed: deserialize_leniently(remove_field(&mut tree, "assumed"))?,
            controller: deserialize_leniently(tree)?,
        })
    }
}

/// Removes and returns the field `name` of `tree`. The other fields keep their order.
fn remove_field(tree: &mut Value, name: &str) -> Value {
    let fields = tree.as_object_mut();
    fields
        .and_then(|fields| fields.shift_remove(name))
        .unwrap_or_default()
}

/// Deserializes `value`, and coerces each leaf to its field's type, such as `"1k"` to 1000.
fn deserialize_leniently<T: DeserializeOwned>(value: Value) -> serde_json::Result<T> {
    T::deserialize(LenientDeserializer::new(value))
}

/// Sets the leaf `key` of `tree` to `value`. A string loses its surrounding spaces and quotes.
fn assign_value(tree: &mut Value, key: &str, value: &Value) -> Result<(), SettingsError> {
    let key = normalize_key(key);
    let leaf = key
        .split('.')
        .try_fold(tree, |node, name| node.get_mut(name))
        .filter(|node| !node.is_object())
        .ok_or_else(|| to_unknown_key_error(&key))?;
    *leaf = match value.as_str() {
        Some(text) => {
            let text = text.trim().trim_matches(['"', '\'']);
            parse_key_specific_form(&key, text).unwrap_or_else(|| text.into())
        }
        None => value.clone(),
    };
    Ok(())
}

/// Builds the error for an unknown `key`, with a hint: the keys of that section, or a similar key.
fn to_unknown_key_error(key: &str) -> SettingsError {
    const LIST_HINT: &str = "`pcmdimm profiles hybrid` lists them all";
    let entries = Settings::default().to_entries();
    let known_keys = entries.iter().map(|(known, _)| known.as_str());
    let section_prefix = format!("{key}.");
    let section_keys: Vec<_> = known_keys
        .clone()
        .filter(|known| known.starts_with(&section_prefix))
        .collect();
    let hint = if key == "profile" {
        "use --profile, or `profile = \"NAME\"` at the top of a file".to_owned()
    } else if !section_keys.is_empty() {
        format!("that section has {}", section_keys.join(", "))
    } else if let Some(similar) = find_similar_name(key, known_keys) {
        format!("did you mean {similar}? {LIST_HINT}")
    } else {
        LIST_HINT.to_owned()
    };
    let key = truncate_for_message(key);
    SettingsError::UnknownKey { key, hint }
}

/// Parses the forms of a value that depend on its key, such as a frequency for a clock period.
/// Returns `None` if `key` has no such form, or `text` is not in it.
fn parse_key_specific_form(key: &str, text: &str) -> Option<Value> {
    match key {
        "media.cycle" => parse_hertz(text).map(|hertz| format!("{}ns", 1e9 / hertz).into()),
        "cpu.frequency_ghz" => parse_hertz(text).map(|hertz| (hertz / 1e9).into()),
        // It is a count, although its type is a float.
        "media.endurance" => parse_amount(text).map(Value::from),
        _ => None,
    }
}

/// Returns the type that serde's error `message` names as expected.
fn find_expected_type(message: &str) -> Option<&str> {
    let (_, expected) = message.rsplit_once(", expected ")?;
    Some(expected)
}

/// Returns the maximum of the type that serde's error `message` expects, if that is an integer.
fn find_integer_type_max(message: &str) -> Option<u64> {
    match find_expected_type(message)? {
        "u8" => Some(u8::MAX.into()),
        "u16" => Some(u16::MAX.into()),
        "u32" => Some(u32::MAX.into()),
        "u64" | "usize" => Some(u64::MAX),
        _ => None,
    }
}

/// Rewrites serde's error `message` without the names of Rust types.
fn describe_expected(message: &str) -> String {
    if let Some(max) = find_integer_type_max(message) {
        return format!("expected a whole number from 0 to {max}");
    }
    match find_expected_type(message) {
        Some("f32" | "f64") => "expected a number".to_owned(),
        Some("a boolean") => "expected true or false".to_owned(),
        Some("a sequence") => "expected a list in square brackets".to_owned(),
        Some("string or map") => "expected a name".to_owned(),
        Some(names) if message.starts_with("unknown variant") => {
            format!("expected {}", names.replace('`', ""))
        }
        _ => message.chars().take(MAX_SERDE_MESSAGE_CHARS).collect(),
    }
}
