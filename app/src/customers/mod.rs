//! What customers do and have done for them: organizations, licenses, devices, and their data's export and erasure.

mod customer;
mod devices;
mod erasure;
mod license_files;
mod licenses;
mod members;
mod mentions;
mod offline;
mod organizations;
mod payer_erasure;
mod people;

pub use customer::Customer;
pub use devices::{DeviceRequest, Devices, Grant};
pub use erasure::{Erasure, Erasures};
pub use licenses::{
    CustomerLicense, CustomerLicenses, LicenseDetail, OrganizationLicenseFilter, OrganizationLicenses,
};
pub use members::{MemberAdmin, MemberView};
pub use offline::Uploader;
pub use organizations::{NewOrganization, Organizations};
pub use people::{HeldKey, People, Person, PersonalMembership};

pub(crate) use devices::sweep_device_sessions;
pub(crate) use members::{member_id, member_record, oldest_owner};
pub(crate) use organizations::{CreateOrganization, find_organization, memberships_of};
