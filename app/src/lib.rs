//! What the ledger does for its callers: a few small services for each area.
//!
//! A service's fields say what it may touch. Its operations look things up, hand a named
//! [`Command`](ledger_store::Command) to the write path, and shape the result. The rules are the domain's.

pub mod billing;
pub mod catalog;
pub mod customers;
pub mod history;
pub mod identity;
pub mod licensing;
pub mod notifications;
pub mod releases;
pub mod webhooks;

mod health;
mod maintenance;
mod page;
mod services;

pub use ledger_projections::{BatchRow, BrandRow, BulkJobRow, LicenseRow};

pub use health::Health;
pub use maintenance::start_maintenance;
pub use page::{Page, Pagination};
pub use services::{Budgets, Services};
