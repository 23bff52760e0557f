//! Clients for other services: Stripe, mail, webhooks, signing keys, OIDC and EventStoreDB. No business rule lives
//! here.

pub mod http;
pub mod mail;
#[cfg(feature = "eventstoredb")]
pub mod mirror;
pub mod object_storage;
pub mod oidc;
pub mod setting;
pub mod signing;
pub mod stripe;
pub mod webhooks;
