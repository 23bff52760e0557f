//! Reads and compares JSON documents.

use chrono::{DateTime, SecondsFormat, TimeDelta, Utc};
use serde_json::Value;

/// Fields that a test relies on. Plain indexing gives `null` for one that is missing; these fail.
pub trait Fields {
    fn text(&self, field: &str) -> &str;
    fn time(&self, field: &str) -> DateTime<Utc>;
    fn list(&self, field: &str) -> &[Value];
    /// The text of `field` in each item of `list`.
    fn each(&self, list: &str, field: &str) -> Vec<&str>;
}

impl Fields for Value {
    #[track_caller]
    fn text(&self, field: &str) -> &str {
        let Some(text) = self[field].as_str() else { panic!("no text `{field}` in {self:#}") };
        text
    }

    #[track_caller]
    fn time(&self, field: &str) -> DateTime<Utc> {
        let text = self.text(field);
        assert!(text.ends_with('Z'), "`{field}` is not written in UTC with Z: {text}");
        DateTime::parse_from_rfc3339(text).unwrap().to_utc()
    }

    #[track_caller]
    fn list(&self, field: &str) -> &[Value] {
        let Some(list) = self[field].as_array() else { panic!("no list `{field}` in {self:#}") };
        list
    }

    #[track_caller]
    fn each(&self, list: &str, field: &str) -> Vec<&str> {
        self.list(list).iter().map(|item| item.text(field)).collect()
    }
}

/// Asserts equality, except that objects in `actual` may have more fields, as the API allows itself.
#[track_caller]
pub fn assert_includes(actual: &Value, expected: Value) {
    assert!(includes(actual, &expected), "expected {expected:#}\nwithin {actual:#}");
}

fn includes(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (Value::Object(actual), Value::Object(expected)) => {
            expected.iter().all(|(name, value)| actual.get(name).is_some_and(|found| includes(found, value)))
        }
        (Value::Array(actual), Value::Array(expected)) => {
            actual.len() == expected.len() && actual.iter().zip(expected).all(|(a, b)| includes(a, b))
        }
        _ => actual == expected,
    }
}

/// A time as the API writes it; negative `days` lie in the past.
pub fn days_from_now(days: i64) -> String {
    (Utc::now() + TimeDelta::days(days)).to_rfc3339_opts(SecondsFormat::Secs, true)
}
