//! Stripe: each brand's account, and what its events and objects say.

mod accounts;
mod billing;
mod changes;
mod checkout;
mod client;
pub mod completion;
pub mod read;
mod sync;

pub use accounts::{Account, Accounts, BadSetting, Mode, Secret};
pub use billing::Billing;
pub use changes::{Cancellation, Update};
pub use checkout::{NewCheckout, Session};
pub use sync::Synced;
