//! The compact form in which snapshots hold a state.
//!
//! It is postcard, which stores no names. So a state can hold no tagged enum, and no field that is flattened or left
//! out when empty, except through one of the `as_json` modules.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

/// Raise it when the state of an aggregate changes shape or meaning: snapshots of other formats are ignored.
pub const STATE_FORMAT: i32 = 9;

#[derive(Debug, thiserror::Error)]
#[error("a state does not fit its encoding: {0}")]
pub struct EncodingError(pub String);

pub(crate) fn encode<T: Serialize>(state: &T) -> Result<Vec<u8>, EncodingError> {
    postcard::to_extend(state, Vec::with_capacity(256)).map_err(|error| EncodingError(error.to_string()))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, EncodingError> {
    match postcard::take_from_bytes(bytes) {
        Ok((state, [])) => Ok(state),
        Ok(_) => Err(EncodingError("bytes are left over".to_owned())),
        Err(error) => Err(EncodingError(error.to_string())),
    }
}

/// For an optional part of a state whose type also appears in events, where it leaves out empty fields.
pub(crate) mod as_json {
    use super::*;

    pub fn serialize<T: Serialize, S: Serializer>(
        value: &Option<T>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        value
            .as_ref()
            .map(serde_json::to_string)
            .transpose()
            .map_err(ser::Error::custom)?
            .serialize(serializer)
    }

    pub fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<T>, D::Error> {
        let json = Option::<String>::deserialize(deserializer)?;
        json.as_deref().map(serde_json::from_str).transpose().map_err(de::Error::custom)
    }
}

/// As [`as_json`], for a part that is always there.
pub(crate) mod as_json_text {
    use super::*;

    pub fn serialize<T: Serialize, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::to_string(value).map_err(ser::Error::custom)?.serialize(serializer)
    }

    pub fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        serde_json::from_str(&String::deserialize(deserializer)?).map_err(de::Error::custom)
    }
}

/// As [`as_json_text`] in a snapshot, and as it is in JSON. For a part of a type that commands' outcomes hold too.
pub(crate) mod as_json_in_state {
    use super::*;

    pub fn serialize<T: Serialize, S: Serializer>(value: &T, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => value.serialize(serializer),
            false => as_json_text::serialize(value, serializer),
        }
    }

    pub fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<T, D::Error> {
        match deserializer.is_human_readable() {
            true => T::deserialize(deserializer),
            false => as_json_text::deserialize(deserializer),
        }
    }
}

/// For `skip_serializing_if`, on a field that an earlier version of an event lacks.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
