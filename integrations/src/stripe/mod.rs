//! Stripe: accounts, checkouts, subscriptions, incoming webhooks, and the periodic sync.

mod accounts;
mod billing;
mod checkout;
mod client;
mod enrich;
mod inbox;
pub mod parse;
mod signature;
mod subscription;
mod sync;

pub use accounts::{Account, Accounts, BadSetting, Mode, Secret};
pub use billing::{Billing, no_secret_key};
pub use checkout::{NewCheckout, Session};
pub use inbox::{Inbox, ReceiveError};
pub use signature::{BadSignature, verify as verify_signature};
pub use subscription::{Cancellation, Update};
pub use sync::SyncCounts;
