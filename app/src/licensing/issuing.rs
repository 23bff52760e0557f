//! Drawing and issuing new keys.

use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::vault::{KeyValue, Kind};
use ledger_domain::{Email, KeyId, Timestamp, VaultRef};
use ledger_store::{Command, Result, StreamId, UnitOfWork};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[derive(Serialize, Deserialize)]
pub struct IssuedKey {
    pub id: KeyId,
    pub key: String,
    /// `None` while it has no customer, and once they are erased.
    pub customer_email: Option<String>,
    pub created_at: Timestamp,
}

/// A key's id and text, before any event refers to them.
pub(super) struct DrawnKey {
    pub id: KeyId,
    pub value: KeyValue,
    pub record: VaultRef,
}

impl DrawnKey {
    pub fn draw(work: &mut UnitOfWork) -> Result<Self> {
        let id = KeyId(Uuid::new_v4());
        let at = work.instant::<LicenseKey>(id);
        let brand = work.brand()?;
        let key = brand.key_format.generate(&brand.slug, at, rand::random());
        let value = KeyValue { key, instance_secret: rand::random(), is_imported: false };
        Ok(Self {
            id,
            record: work.put_in_vault(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
            value,
        })
    }

    pub fn issue(&self, work: &mut UnitOfWork, customer: Option<&Email>) -> Result<()> {
        let customer = customer.map(|email| put_address_in_vault(work, self.id, email)).transpose()?;
        work.execute::<LicenseKey>(self.id, KeyCommand::Issue { key: self.record, customer }).map(drop)
    }
}

pub(crate) fn put_address_in_vault(work: &mut UnitOfWork, key: KeyId, email: &Email) -> Result<VaultRef> {
    work.put_in_vault(key, Kind::Email, email.as_str().to_owned())
}

pub(crate) struct IssueKey(pub Email);

impl Command for IssueKey {
    type Outcome = IssuedKey;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<IssuedKey> {
        let drawn = DrawnKey::draw(work)?;
        drawn.issue(work, Some(&self.0))?;
        let (customer_email, created_at) =
            (Some(self.0.as_str().to_owned()), work.instant::<LicenseKey>(drawn.id));
        Ok(IssuedKey { id: drawn.id, key: drawn.value.key, customer_email, created_at })
    }
}
