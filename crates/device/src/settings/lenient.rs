//! A deserializer that coerces each value to the type of its setting. `--set` supplies only strings,
//! and TOML reads a count such as `1e8` as a float.

use pcmdimm_units::parse;
use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{Deserializer, IntoDeserializer, Visitor};
use serde::forward_to_deserialize_any;
use serde_json::{Error, Result, Value};

use super::file::parse_toml_value;

/// A value that cannot be coerced is passed on unchanged, so that serde rejects it.
pub(super) struct LenientDeserializer {
    value: Value,
}

impl LenientDeserializer {
    pub(super) fn new(value: Value) -> Self {
        Self { value }
    }

    /// Returns the result of `parse` on the value's text, or the value itself if that fails.
    fn coerce_with<T: Into<Value>>(self, parse: impl FnOnce(&str) -> Option<T>) -> Value {
        let parsed = match &self.value {
            Value::String(text) => parse(text),
            other => parse(&other.to_string()),
        };
        parsed.map_or(self.value, T::into)
    }
}

/// Returns the one of `names` that equals `input`, ignoring letter case, hyphens and underscores.
fn find_name(names: &[&'static str], input: &str) -> Option<&'static str> {
    let mut names = names.iter().copied();
    names.find(|name| parse::is_same_name(name, input))
}

/// Implements each `deserialize_*` method by coercing the value with `$parse`.
macro_rules! deserialize_with {
    ($parse:path: $($method:ident)*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.coerce_with($parse).$method(visitor)
        })*
    };
}

impl<'de> Deserializer<'de> for LenientDeserializer {
    type Error = Error;

    deserialize_with!(parse::parse_bool: deserialize_bool);
    deserialize_with!(parse::parse_count: deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64);
    deserialize_with!(parse::parse_real: deserialize_f32 deserialize_f64);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.value {
            Value::Array(items) => {
                SeqDeserializer::new(items.into_iter().map(Self::new)).deserialize_any(visitor)
            }
            Value::Object(table) => {
                let entries = table
                    .into_iter()
                    .map(|(key, value)| (key, Self::new(value)));
                MapDeserializer::new(entries).deserialize_any(visitor)
            }
            other => other.deserialize_any(visitor),
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let list = self.value.as_str().and_then(parse_toml_value);
        Self::new(list.unwrap_or(self.value)).deserialize_any(visitor)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        if let Value::Object(table) = &mut self.value {
            let normalize_field = |key: String| find_name(fields, &key).map_or(key, str::to_owned);
            *table = std::mem::take(table)
                .into_iter()
                .map(|(key, value)| (normalize_field(key), value))
                .collect();
        }
        self.deserialize_any(visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.coerce_with(|text| find_name(variants, text))
            .deserialize_enum(name, variants, visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.value.is_null() {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 char str string bytes byte_buf unit unit_struct tuple_struct map identifier
        ignored_any
    }
}

impl IntoDeserializer<'_, Error> for LenientDeserializer {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}
