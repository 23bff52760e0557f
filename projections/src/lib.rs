//! The read models: event in, rows out, and the queries on them.

mod batches;
mod bulk_jobs;
mod comparison;
mod plan_changes;
mod project;
mod project_key;
mod purchases;
pub mod queries;
mod row_set;
mod rows;
mod seats;
mod table;
mod tallies;

pub use batches::BatchRow;
pub use bulk_jobs::BulkJobRow;
pub use comparison::Difference;
pub use project::{EncodedState, Origin, Project};
pub use purchases::{PaymentRow, PurchaseRow, stripe_uuid};
pub use row_set::Rows;
pub use rows::{ActivationRow, ApiKeyRow, BrandRow, LicenseKeyRow, LicenseRow, MemberRow, OrganizationRow};
pub use seats::{SHORT_KEY_EVENTS_MAX, is_short_key};
pub use table::{ReadModel, Table, Write};
pub use tallies::Tallies;
