//! Stripe: each brand's account, and what its events and objects say.

mod accounts;
pub mod completion;
pub mod read;

pub use accounts::{Account, Accounts, BadSetting, Mode, Secret};
