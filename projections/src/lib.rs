//! The read models: event in, rows out, and the queries on them.

mod comparison;
mod project;
mod purchases;
pub mod queries;
mod row_set;
mod rows;
mod table;
mod trends;

pub use comparison::Difference;
pub use project::Project;
pub use purchases::{PaymentRow, PurchaseRow, stripe_uuid};
pub use row_set::Rows;
pub use rows::{ActivationRow, ApiKeyRow, BrandRow, LicenseKeyRow, LicenseRow, MemberRow, OrganizationRow};
pub use table::{ReadModel, Table};
