//! What calls outward, to other services. It holds no business rules.

pub mod http;
#[cfg(feature = "eventstoredb")]
pub mod mirror;
pub mod signing;
