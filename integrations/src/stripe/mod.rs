//! Stripe: accounts, checkouts, subscriptions, incoming webhooks, reconciliation, and the check of a set-up.

mod accounts;
mod billing;
mod check;
mod checkout;
mod client;
mod enrich;
mod inbox;
pub mod parse;
mod reconcile;
mod signature;
mod subscription;
mod sync;

pub use accounts::{Account, Accounts, Mode, Secret};
pub use billing::{Billing, no_secret_key};
pub use check::{Finding, Verdict};
pub use checkout::{NewCheckout, Session};
pub use inbox::{Inbox, ReceiveError};
pub use signature::{BadSignature, verify as verify_signature};
pub use subscription::{Cancellation, Update};
pub use sync::SyncCounts;
