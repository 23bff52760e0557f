//! Giving a key a new text, and perhaps a new owner. Its stream, its licenses and its seats stay.

use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::vault::{KeyValue, Kind};
use ledger_domain::{Email, KeyId, Refusal};
use ledger_store::{Command, Result, StreamId, UnitOfWork};

use super::Licenses;
use super::issuing::IssuedKey;
use super::key_access::key_streams;
use super::key_values::{KeyValues, write_with_key_values};
use super::reason::put_reason_in_vault;
use crate::identity::Agent;

impl Licenses {
    /// Transfers the key to `new_owner` or, without one, rotates it. `key` is a future so that a retry with an
    /// `Idempotency-Key` can skip the lookup: the retry names the key by a text that it no longer has.
    pub async fn reissue(
        &self,
        agent: &Agent,
        key: impl Future<Output = Result<KeyId>>,
        new_owner: Option<Email>,
        reason: Option<String>,
    ) -> Result<IssuedKey> {
        let context = agent.write_context();
        let reissue = async {
            let id = key.await?;
            let new_owner = new_owner.map(|email| email.as_str().to_owned());
            let command =
                |values| Reissue { id, values, new_owner: new_owner.clone(), reason: reason.clone() };
            write_with_key_values(&self.writer, &self.database, context, id, command).await
        };
        self.writer.idempotent(&context, reissue).await
    }
}

struct Reissue {
    id: KeyId,
    values: KeyValues,
    new_owner: Option<String>,
    reason: Option<String>,
}

impl Command for Reissue {
    type Outcome = IssuedKey;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.id, None)
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<IssuedKey> {
        let erased = || Refusal::erased("The customer was erased, so this key can no longer change");
        // Keep the secret: the log identifies the key's instances by HMACs under it.
        let (id, instance_secret) = (self.id, self.values.key.as_ref().ok_or_else(erased)?.instance_secret);
        let at = work.instant::<LicenseKey>(id);
        let brand = work.brand()?;
        let key = brand.key_format.generate(&brand.slug, at, rand::random());
        let value = KeyValue { key, instance_secret, is_imported: false };
        let command = KeyCommand::Reissue {
            // Store the reason before the new owner's address, so that erasing the former owner deletes it.
            reason: put_reason_in_vault(work, id, self.reason.as_deref())?,
            key: work.put_in_vault(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
            customer: self
                .new_owner
                .clone()
                .map(|email| work.put_in_vault(id, Kind::Email, email))
                .transpose()?,
        };
        work.execute::<LicenseKey>(id, command)?;
        let created_at = work.state::<LicenseKey>(id)?.issued.map_or(at, |issued| issued.at);
        let customer_email = self.new_owner.clone().or(self.values.customer_email.clone());
        Ok(IssuedKey { id, key: value.key, customer_email, created_at })
    }
}
