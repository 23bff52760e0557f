//! Seeds and sizes of random tests, which environment variables can override for a longer run.

use std::str::FromStr;

pub fn number_from_environment<T: FromStr>(name: &str, default: T) -> T {
    let Ok(text) = std::env::var(name) else { return default };
    text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}"))
}
