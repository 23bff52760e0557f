//! Lets a page of any origin call the routes of installed products.
//!
//! Those routes read no cookie, so a page gets only what its own request proves. The headers are the same for every
//! caller, so caches need no `Vary`.

use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};

const ALLOWED_METHODS: &str = "GET, HEAD, POST, DELETE";
const EXPOSED_HEADERS: &str = "Accept-Ranges, Content-Disposition, Content-Range, Date, ETag, Retry-After, WWW-Authenticate, X-Request-Id";
const PREFLIGHT_CACHE_SECONDS: u32 = 86_400;

pub fn is_product_route(path: &str) -> bool {
    let Some(path) = path.strip_prefix("/api/v1/") else { return path == "/.well-known/license-keys.json" };
    let status_of = path.strip_prefix("licenses/").and_then(|rest| rest.strip_suffix("/status"));
    path.starts_with("products/")
        || matches!(path, "license/validate" | "licenses/validate")
        || status_of.is_some_and(|key| !key.contains('/'))
}

/// The answer to a preflight; `None` for any other request. It allows whatever headers the page wants to send, such as
/// those of its tracing.
pub fn preflight(request: &Request) -> Option<Response> {
    let asked = request.headers();
    if request.method() != Method::OPTIONS || !asked.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD) {
        return None;
    }
    let mut response = StatusCode::NO_CONTENT.into_response();
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static(ALLOWED_METHODS));
    headers.insert(header::ACCESS_CONTROL_MAX_AGE, PREFLIGHT_CACHE_SECONDS.into());
    for wanted in asked.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.append(header::ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
    }
    Some(response)
}

pub fn allow_any_origin(response: &mut Response) {
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED_HEADERS));
}
