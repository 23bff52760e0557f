//! Rules that hold for every route: access, input, errors, limits and retries.

mod access;
mod api_keys;
mod bad_input;
mod cors;
mod error_shapes;
mod idempotency;
mod jwt;
mod lists;
mod rate_limits;
mod reference;
mod size_limits;
mod times;
