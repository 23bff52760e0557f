//! The cookies of the console and the portal.

use std::time::Duration;

use axum::http::{HeaderMap, header};
use axum::response::Response;
use cookie::{Cookie, SameSite};

use crate::Settings;
use crate::error::{ApiError, Result};

pub fn get(headers: &HeaderMap, name: &str) -> Option<String> {
    // Lossy, so that another application's cookie on this host cannot make the whole header unreadable.
    let lines = headers.get_all(header::COOKIE).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
    let cookie = lines.flat_map(Cookie::split_parse).flatten().find(|cookie| cookie.name() == name)?;
    Some(cookie.value().to_owned())
}

pub fn set(
    mut response: Response,
    settings: &Settings,
    (name, value): (&str, &str),
    max_age: Duration,
) -> Result<Response> {
    let cookie = Cookie::build((name, value))
        .path("/")
        .max_age(max_age.try_into().map_err(ApiError::internal)?)
        .http_only(true)
        // Not `Strict`, so that a link in a support ticket and the return from Stripe keep the session.
        .same_site(SameSite::Lax)
        .secure(is_https(settings));
    let line = cookie.to_string().try_into().map_err(ApiError::internal)?;
    response.headers_mut().append(header::SET_COOKIE, line);
    Ok(response)
}

/// The `__Host-` prefix keeps a sibling host from setting the cookie.
pub fn own_name(settings: &Settings, name: &str) -> String {
    format!("{}{name}", if is_https(settings) { "__Host-" } else { "" })
}

fn is_https(settings: &Settings) -> bool {
    settings.public_url.starts_with("https://")
}
