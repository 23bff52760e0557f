//! Reads untrusted JSON.

use std::time::{SystemTime, UNIX_EPOCH};

use chrono::DateTime;
use serde::Deserialize;
use serde_json::Value;

use crate::Flaw;

pub const DOCUMENT_BYTES_MAX: u64 = 1024 * 1024;

/// Gives `null` unless the bytes are JSON within the size limit. Some editors save a byte order mark first.
pub fn parse(bytes: &[u8]) -> Value {
    if bytes.len() as u64 > DOCUMENT_BYTES_MAX {
        return Value::Null;
    }
    serde_json::from_slice(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)).unwrap_or_default()
}

pub fn field<'a, T: Deserialize<'a>>(document: &'a Value, name: &str) -> Result<T, Flaw> {
    T::deserialize(&document[name]).map_err(|_| Flaw::Malformed)
}

pub fn time(document: &Value, name: &str) -> Result<Option<SystemTime>, Flaw> {
    let parse = |text| DateTime::parse_from_rfc3339(text).map(SystemTime::from).map_err(|_| Flaw::Malformed);
    field::<Option<&str>>(document, name)?.map(parse).transpose()
}

/// A count of seconds from the cache, if it is small enough to calculate with.
pub fn seconds(value: &Value) -> Option<i64> {
    const SECONDS_MAX: u64 = 1_000_000_000_000;
    value.as_i64().filter(|seconds| seconds.unsigned_abs() <= SECONDS_MAX)
}

pub fn unix_seconds(time: SystemTime) -> i64 {
    match time.duration_since(UNIX_EPOCH) {
        Ok(since) => since.as_secs().cast_signed(),
        Err(until) => -until.duration().as_secs().cast_signed(),
    }
}

pub fn without_nulls(object: &Value) -> Value {
    let fields = object.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    Value::from_iter(fields.map(|(name, value)| (name.clone(), value.clone())))
}
