//! A new text for a key, and perhaps a new owner. Its stream, its licenses and its seats stay.

use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::{Email, KeyId, Refusal};
use ledger_projections::queries::keys;

use super::amendment::seal_reason;
use super::{IssuedKey, brand_and_key_streams};
use crate::vault::{KeyValue, Kind};
use crate::write::Unit;
use crate::{Ledger, Manager, Result};

impl Ledger {
    /// With a `new_owner` it is a transfer, and without one a rotation. `key` finds the key, which is not done for a
    /// repeat by `Idempotency-Key`: that names the key by a text that it no longer has.
    pub async fn reissue(
        &self,
        manager: &Manager,
        key: impl Future<Output = Result<KeyId>>,
        new_owner: Option<Email>,
        reason: Option<String>,
    ) -> Result<IssuedKey> {
        let author = manager.author();
        let reissue = async {
            let id = key.await?;
            let read = async |db: &mut _| keys::text_and_customer(db, author.brand, id).await;
            let (value, customer) =
                self.0.database.run("key", read).await?.ok_or(Refusal::LicenseNotFound)?;
            let value = value.ok_or_else(|| {
                Refusal::erased("The customer was erased, so this key can no longer change")
            })?;
            // The secret stays, since the log knows the key's sites by it.
            let KeyValue { instance_secret, .. } = serde_json::from_str(&value)?;
            let new_owner = new_owner.map(|email| email.as_str().to_owned());
            let decide = move |unit: &mut Unit<'_>| {
                let at = unit.instant::<LicenseKey>(id);
                let brand = unit.brand()?;
                let value = KeyValue {
                    is_imported: false,
                    key: brand.key_format.generate(&brand.slug, at, rand::random()),
                    instance_secret,
                };
                let command = KeyCommand::Reissue {
                    // Sealed first, so that it lies in the former owner's time, and goes when they are erased.
                    reason: seal_reason(unit, id, reason.as_deref())?,
                    key: unit.seal(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
                    customer: new_owner.clone().map(|email| unit.seal(id, Kind::Email, email)).transpose()?,
                };
                unit.execute::<LicenseKey>(id, command)?;
                let created_at = unit.state::<LicenseKey>(id)?.issued.map_or(at, |issued| issued.at);
                Ok(IssuedKey {
                    id,
                    key: value.key,
                    customer_email: new_owner.clone().or(customer.clone()),
                    created_at,
                })
            };
            self.write(author, brand_and_key_streams(author.brand, id), decide).await
        };
        self.once(&author, reissue).await
    }
}
