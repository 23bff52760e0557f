//! Signed tokens and license files, and their keys.

mod canonical_json;
pub mod device_tokens;
mod kms;
pub mod kms_double;
mod license_files;
mod shares;
mod signing_keys;
