//! What calls outward, to other services. It holds no business rules.

#[cfg(feature = "eventstoredb")]
pub mod mirror;
