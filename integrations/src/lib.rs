//! What calls outward, to other services. It holds no business rules.

pub mod http;
pub mod mail;
#[cfg(feature = "eventstoredb")]
pub mod mirror;
pub mod oidc;
pub mod signing;
pub mod stripe;
pub mod webhooks;
