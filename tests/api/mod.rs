//! Rules that hold for every route: access, input, errors, limits and retries.

mod access;
mod api_keys;
mod bad_input;
mod cors;
mod error_shapes;
mod idempotency;
mod jwt;
#[allow(clippy::duplicate_mod, dead_code)]
#[path = "../signing/kms_double.rs"]
mod kms_double;
mod lists;
mod rate_limits;
mod reference;
mod size_limits;
mod times;
