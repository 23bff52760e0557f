//! Organizations, sign-in, and personal data.

mod erasure;
mod login_tokens;
mod member_licenses;
mod oidc;
mod organizations;
mod privacy;
mod sign_in;
