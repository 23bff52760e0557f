//! Bodies, query strings and path segments, with errors that name the field.

use axum::extract::{FromRequestParts, Path};
use axum::http::Uri;
use axum::http::request::Parts;
use ledger_domain::Refusal;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use uuid::Uuid;

use crate::error::{ApiError, Result};
use crate::limits::BufferedBody;

const NO_NUL: &str = "must not contain NUL";
/// Bounds an error message: parsers quote the input that they refuse, which can be a whole megabyte.
const PROBLEM_CHARS_MAX: usize = 400;

/// A JSON object, whatever the `Content-Type` says.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let body = parts.extensions.get::<BufferedBody>().map_or(&[][..], |body| &body.0);
        parse_object(body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body)).map(Self)
    }
}

/// For a route whose fields are all optional, so that the body may be left out.
pub struct OptionalBody<T>(pub T);

impl<T: Default + DeserializeOwned, S: Sync> FromRequestParts<S> for OptionalBody<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        if parts.extensions.get::<BufferedBody>().is_none_or(|body| body.0.is_empty()) {
            return Ok(Self(T::default()));
        }
        Body::from_request_parts(parts, state).await.map(|Body(body)| Self(body))
    }
}

fn parse_object<T: DeserializeOwned>(json: &[u8]) -> Result<T> {
    // serde would also fill a struct from an array.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(ApiError::invalid("body", "must be a JSON object"));
    }
    let mut deserializer = serde_json::Deserializer::from_slice(json);
    let parsed =
        serde_path_to_error::deserialize(&mut deserializer).map_err(|error| malformed("body", &error))?;
    deserializer.end().map_err(|error| ApiError::invalid("body", error.to_string()))?;

    if json.windows(6).any(|window| window == br"\u0000") {
        let value =
            serde_json::from_slice(json).map_err(|error| ApiError::invalid("body", error.to_string()))?;
        if let Some(path) = path_to_nul(&value) {
            return Err(ApiError::invalid(path.trim_start_matches('.'), NO_NUL));
        }
    }
    Ok(parsed)
}

fn path_to_nul(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => text.contains('\0').then(String::new),
        Value::Array(items) => items.iter().find_map(path_to_nul),
        Value::Object(fields) => fields.iter().find_map(|(name, value)| {
            let below = if name.contains('\0') { String::new() } else { path_to_nul(value)? };
            Some(format!(".{}{below}", truncated(name).escape_debug()))
        }),
        _ => None,
    }
}

fn malformed<E: std::fmt::Display>(whole: &str, error: &serde_path_to_error::Error<E>) -> ApiError {
    let path = error.path().to_string();
    let field = if matches!(path.as_str(), "." | "?") { whole } else { &path };
    ApiError::invalid(&truncated(field), truncated(&error.inner().to_string()))
}

fn truncated(text: &str) -> String {
    text.chars().take(PROBLEM_CHARS_MAX).collect()
}

/// With `#[serde(default)]`, tells an absent field from a `null`, which only an `Option<Option<_>>` then accepts.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        Self::parse(&parts.uri)
    }
}

impl<T: DeserializeOwned> Query<T> {
    pub fn parse(uri: &Uri) -> Result<Self> {
        let mut pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        let deserializer = serde_urlencoded::Deserializer::new(pairs);
        if let Some((name, _)) = pairs.find(|(_, value)| value.contains('\0')) {
            return Err(ApiError::invalid(&truncated(&name), NO_NUL));
        }
        serde_path_to_error::deserialize(deserializer).map(Self).map_err(|error| malformed("query", &error))
    }
}

/// A parameter of a route's path.
pub struct Segment(pub String);

impl Segment {
    fn checked(segment: String) -> Result<Self> {
        if segment.contains('\0') { Err(ApiError::invalid("path", NO_NUL)) } else { Ok(Self(segment)) }
    }

    /// Parses the segment as an id. A malformed id gets the same refusal as an unknown one.
    pub fn id(&self, not_found: Refusal) -> Result<Uuid, Refusal> {
        Uuid::try_parse(&self.0).map_err(|_| not_found)
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        Self::checked(path(parts, state).await?)
    }
}

/// The two parameters of a route's path.
pub struct Segments(pub Segment, pub Segment);

impl<S: Send + Sync> FromRequestParts<S> for Segments {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let (first, second) = path(parts, state).await?;
        Ok(Self(Segment::checked(first)?, Segment::checked(second)?))
    }
}

async fn path<T: DeserializeOwned + Send>(parts: &mut Parts, state: &(impl Send + Sync)) -> Result<T> {
    let path = Path::from_request_parts(parts, state).await;
    path.map(|path| path.0).map_err(|rejection| ApiError::invalid("path", rejection.body_text()))
}
