//! The custom JSON of an activation or an order, and its limits.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

const BYTES_MAX: usize = 16 * 1024;
const LEVELS_MAX: usize = 16;

/// A JSON object that a caller attaches to an activation or an order. It is kept as sent, so that no number is rounded.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Box<RawValue>")]
pub struct Metadata(Box<RawValue>);

impl Metadata {
    pub fn parse(json: &str) -> Result<Self, String> {
        serde_json::from_str::<Box<RawValue>>(json)
            .map_err(|error| format!("must be a JSON object ({error})"))?
            .try_into()
    }

    pub fn size_bytes(&self) -> usize {
        self.0.get().len()
    }

    pub fn as_json(&self) -> &str {
        self.0.get()
    }

    pub fn into_raw(self) -> Box<RawValue> {
        self.0
    }
}

impl Default for Metadata {
    fn default() -> Self {
        Self(RawValue::from_string("{}".to_owned()).expect("an empty object is JSON"))
    }
}

impl TryFrom<Box<RawValue>> for Metadata {
    type Error = String;

    fn try_from(raw: Box<RawValue>) -> Result<Self, String> {
        if raw.get().len() > BYTES_MAX {
            return Err(format!("must have at most {BYTES_MAX} bytes"));
        }
        match serde_json::from_str(raw.get()) {
            // PHP encodes an empty map as a list.
            Ok(Value::Array(items)) if items.is_empty() => Ok(Self::default()),
            Ok(value @ Value::Object(_)) if levels(&value) <= LEVELS_MAX => Ok(Self(raw)),
            Ok(Value::Object(_)) => Err(format!("must have at most {LEVELS_MAX} levels")),
            Ok(_) => Err("must be an object".to_owned()),
            Err(error) => Err(format!("must be an object of at most {LEVELS_MAX} levels ({error})")),
        }
    }
}

fn levels(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(levels).max().unwrap_or(0),
        Value::Object(fields) => 1 + fields.values().map(levels).max().unwrap_or(0),
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str) -> Option<String> {
        serde_json::from_str::<Metadata>(json).ok().map(|metadata| metadata.into_raw().get().to_owned())
    }

    #[test]
    fn is_kept_as_sent() {
        let json = r#"{"z": 123456789012345678901234567890, "a": 1.10}"#;
        assert_eq!(read(json).as_deref(), Some(json));
        assert_eq!(read("[]").as_deref(), Some("{}"));
    }

    #[test]
    fn limits_hold_at_the_edge() {
        let nested = |levels: usize| format!("{}1{}", r#"{"a":"#.repeat(levels), "}".repeat(levels));
        let sized = |bytes: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes - 8));
        assert!(read(&nested(16)).is_some() && read(&sized(16_384)).is_some());
        for json in [nested(17), nested(1_000), sized(16_385), "[1]".to_owned(), "\"text\"".to_owned()] {
            assert_eq!(read(&json), None);
        }
    }
}
