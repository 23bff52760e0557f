//! Stripe: each brand's account, and what its events and objects say.

mod accounts;
mod billing;
mod changes;
mod checkout;
mod client;
pub mod completion;
mod inbox;
pub mod read;
mod signature;
mod sync;

pub use accounts::{Account, Accounts, BadSetting, Mode, Secret};
pub use billing::Billing;
pub use changes::{Cancellation, Update};
pub use checkout::{NewCheckout, Session};
pub use inbox::{Inbox, NotReceived};
pub use signature::{BadSignature, verify as verify_signature};
pub use sync::Synced;
