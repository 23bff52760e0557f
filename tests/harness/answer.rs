//! An HTTP answer, and assertions that show the request when they fail.

use std::collections::BTreeMap;
use std::fmt;

use reqwest::header::HeaderMap;
use serde_json::Value;

use super::json::Fields;

#[must_use = "an answer that nobody checks may be a failure"]
pub struct Answer {
    pub status: u16,
    pub text: String,
    pub bytes: Vec<u8>,
    pub(super) headers: HeaderMap,
    pub(super) request: String,
    pub(super) path: String,
}

impl Answer {
    /// The JSON body of an answer that must have `status`.
    #[track_caller]
    pub fn expect(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{self}");
        assert!(self.header("content-type").starts_with("application/json"), "not labelled as JSON: {self}");
        serde_json::from_str(&self.text).unwrap()
    }

    /// The message of an answer that must be this error.
    #[track_caller]
    pub fn refused(&self, status: u16, code: &str) -> String {
        let body = self.expect(status);
        let (error, message) =
            if self.has_flat_errors() { (&body, "error") } else { (&body["error"], "message") };
        assert_eq!(error["code"], code, "{self}");
        assert_ne!(error.text(message), "", "{self}");
        error.text(message).to_owned()
    }

    /// The customers' routes answer errors as `{error, code}`, and the others as `{error: {code, message}}`.
    fn has_flat_errors(&self) -> bool {
        let areas = ["auth", "license", "organizations", "subscriptions"];
        areas.iter().any(|area| self.path.starts_with(&format!("/api/v1/{area}")))
            && !self.path.trim_end_matches('/').ends_with("/status")
    }

    /// Asserts that the request was refused as malformed, with a message that names `field`.
    #[track_caller]
    pub fn invalid(&self, field: &str) {
        assert!(self.refused(400, "INVALID_REQUEST").contains(field), "`{field}` is not named: {self}");
    }

    /// The status, and the error code if there is one: `201` or `409 SEAT_LIMIT_REACHED`.
    pub fn outcome(&self) -> String {
        let body: Value = serde_json::from_str(&self.text).unwrap_or_default();
        match body["error"]["code"].as_str().or(body["code"].as_str()) {
            Some(code) => format!("{} {code}", self.status),
            None => self.status.to_string(),
        }
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let Some(value) = self.headers.get(name) else { panic!("no {name} header: {self}") };
        value.to_str().unwrap()
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} was answered {} {:.2000}", self.request, self.status, self.text)
    }
}

/// How often each outcome occurred, in order of status: `["3 x 201", "61 x 409 SEAT_LIMIT_REACHED"]`.
pub fn tally(answers: &[Answer]) -> Vec<String> {
    let mut counts = BTreeMap::<String, usize>::new();
    for answer in answers {
        *counts.entry(answer.outcome()).or_default() += 1;
    }
    counts.iter().map(|(outcome, count)| format!("{count} x {outcome}")).collect()
}
