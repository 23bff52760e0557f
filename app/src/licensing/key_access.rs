//! The streams that a command on a key reads, and how it checks a signed-in customer's [`KeyAccess`].

use ledger_domain::KeyId;
use ledger_domain::license_key::{KeyAccess, LicenseKey};
use ledger_domain::organization::{Organization, Role};
use ledger_store::{Result, StreamId, UnitOfWork};

/// The streams of a command on a key: the brand's and the key's, and the organization's that `access` rests on.
pub(crate) fn key_streams(key: KeyId, access: Option<KeyAccess>) -> Vec<StreamId> {
    let organization = access.and_then(KeyAccess::organization).map(StreamId::of::<Organization>);
    [StreamId::BRAND, StreamId::of::<LicenseKey>(key)].into_iter().chain(organization).collect()
}

/// The customer's role on the key, if they still have that access.
pub(crate) fn role_on_key(work: &mut UnitOfWork, key: KeyId, access: KeyAccess) -> Result<Role> {
    let key = work.state::<LicenseKey>(key)?.clone();
    let organization = access.organization().map(|id| work.state::<Organization>(id)).transpose()?;
    Ok(access.role(&key, organization)?)
}
