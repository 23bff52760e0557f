//! The customer's side of the same licenses: organizations, delivery, devices and erasure.

mod customer;
mod devices;
mod erasure;
mod licenses;
mod members;
mod organizations;

pub use customer::Customer;
pub(crate) use devices::sweep_device_sessions;
pub use devices::{DeviceRequest, Devices, Grant};
pub use erasure::{Erasure, Erasures};
pub use licenses::{CustomerLicenses, DeliveredLicense, Holdings, HoldingsFilter, LicenseDetail};
pub use members::{MemberAdmin, MemberView};
pub(crate) use organizations::{CreateOrganization, find_organization, memberships_of};
pub use organizations::{NewOrganization, Organizations};
