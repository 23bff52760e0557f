//! Discloses the vault's values behind the digests in a key's events, so that a reader can tie its entries to a
//! customer and to sites.

use std::collections::{HashMap, HashSet};

use ledger_domain::license_key::{KeyEvent, LicenseKey};
use ledger_domain::vault::{ActivationValue, KeyValue, Kind, NoteValue};
use ledger_domain::{Digest, Event, Instance, KeyId, Timestamped, VaultRef};
use ledger_store::{Database, Entry, Error, Result};
use sqlx::PgConnection;
use uuid::Uuid;

use super::History;
use super::key_history::cursor_of;
use super::vault_values::owner_records;
use crate::identity::Reader;
use crate::licensing::mask_pasted_keys;
use crate::{Page, Pagination};

pub struct Disclosure {
    pub customer_email: Option<String>,
    /// The secret of the HMAC under which this key's instances appear in events, in hex.
    pub instance_secret: Option<String>,
    pub records: Page<DisclosedRecord>,
}

pub struct DisclosedRecord {
    /// The position of the first entry that refers to the record.
    pub position: u64,
    /// The id and digest, as that entry has them.
    pub vault_ref: VaultRef,
    /// `None` once the record is erased.
    pub kind: Option<&'static str>,
    /// The salt, in hex, and the value. `None` once the record is erased, or if it holds a credential that the
    /// reader may not see.
    pub salt_and_value: Option<(String, String)>,
    pub instance: Option<DisclosedInstance>,
}

pub struct DisclosedInstance {
    pub identifier: String,
    /// The text under the HMAC.
    pub normalized: String,
    /// The HMAC, as the entry has it.
    pub digest: Digest,
}

/// An event's reference to a vault record.
struct RecordReference {
    cursor: Uuid,
    position: u64,
    vault_ref: VaultRef,
    instance: Option<Digest>,
}

/// Kind, salt and value, by id.
type StoredRecords = HashMap<Uuid, (Kind, Vec<u8>, String)>;

impl History {
    /// Digests come from the log and values from the vault, so a reader who compares them checks the vault too.
    pub async fn disclose(&self, reader: &Reader, id: KeyId, page: Pagination) -> Result<Disclosure> {
        let (keyset, mut found, mut previous) = (page.rows_to_fetch(), Vec::new(), None);
        let collect = |entry: Entry, event: Timestamped<KeyEvent>, _: &LicenseKey| {
            let instance = event.value.vaulted_instance();
            for (part, vault_ref) in event.value.vault_refs().into_iter().enumerate() {
                // The events of one command refer to the same reason, which is listed once.
                let (is_new, cursor) =
                    (previous.replace(vault_ref) != Some(vault_ref), cursor_of(&entry, part));
                if is_new && Some(cursor) > keyset.after && found.len() < keyset.limit as usize {
                    found.push(RecordReference { cursor, position: entry.position, vault_ref, instance });
                }
            }
        };
        let state = self.replay_key((reader.brand.id, id), None, u64::MAX, collect).await?;
        let page = page.select(found, |reference| reference.cursor);

        let owner = self.vault_values(owner_records(&state).collect()).await?;
        let key = owner.key_value(&state)?;
        let ids = Vec::from_iter(page.items.iter().map(|reference| reference.vault_ref.id.0));
        let stored = read_records(&self.database, ids).await?;
        let withheld = self.withheld(reader, &stored).await?;
        Ok(Disclosure {
            customer_email: owner.customer_email(&state),
            instance_secret: key.as_ref().map(|key| hex::encode(key.instance_secret)),
            records: page
                .try_map(|reference| disclose_record(reference, &stored, key.as_ref(), &withheld))?,
        })
    }

    /// The records with a credential that the reader may not see. A masked value would not match its digest.
    async fn withheld(&self, reader: &Reader, stored: &StoredRecords) -> Result<HashSet<Uuid>> {
        let (mut withheld, mut texts) = (HashSet::new(), Vec::new());
        for (id, (kind, _, value)) in stored.iter().filter(|_| !reader.sees_license_keys()) {
            match kind {
                kind if kind.holds_credential() => withheld.extend([*id]),
                Kind::Note => texts.push((*id, serde_json::from_str::<NoteValue>(value)?.text)),
                _ => texts.push((*id, value.clone())),
            }
        }
        let mut masked = texts.clone();
        mask_pasted_keys(&self.database, reader, masked.iter_mut().map(|(_, text)| text).collect()).await?;
        withheld
            .extend(texts.iter().zip(&masked).filter(|(text, masked)| text != masked).map(|((id, _), _)| id));
        Ok(withheld)
    }
}

fn disclose_record(
    reference: RecordReference,
    stored: &StoredRecords,
    key: Option<&KeyValue>,
    withheld: &HashSet<Uuid>,
) -> Result<DisclosedRecord> {
    let RecordReference { position, vault_ref, instance, .. } = reference;
    let Some((kind, salt, value)) = stored.get(&vault_ref.id.0) else {
        return Ok(DisclosedRecord { position, vault_ref, kind: None, salt_and_value: None, instance: None });
    };
    Ok(DisclosedRecord {
        position,
        vault_ref,
        kind: Some((*kind).into()),
        salt_and_value: (!withheld.contains(&vault_ref.id.0)).then(|| (hex::encode(salt), value.clone())),
        instance: instance
            .zip(key)
            .map(|(digest, key)| instance_in(*kind, value, digest, key))
            .transpose()?,
    })
}

fn instance_in(kind: Kind, value: &str, digest: Digest, key: &KeyValue) -> Result<DisclosedInstance> {
    let identifier = match kind {
        Kind::Identifier => value.to_owned(),
        _ => serde_json::from_str::<ActivationValue>(value)?.instance_identifier,
    };
    // A hardware id is hashed as it was sent, even if it looks like a site.
    let site = Instance::parse(&identifier).ok().filter(|site| key.instance_digest(site) == digest);
    let normalized = site.as_ref().map_or(identifier.as_str(), Instance::normalized).to_owned();
    Ok(DisclosedInstance { identifier, normalized, digest })
}

async fn read_records(database: &Database, ids: Vec<Uuid>) -> Result<StoredRecords> {
    let query = sqlx::query_as("SELECT id, kind, salt, value FROM license_vault.records WHERE id = ANY($1)")
        .bind(ids);
    let rows = database.run("disclosure", async |db: &mut PgConnection| query.fetch_all(db).await).await?;
    let record = |(id, kind, salt, value): (Uuid, String, _, _)| {
        let unknown = |_| Error::Internal(format!("vault record {id} is of no known kind"));
        Ok((id, (kind.parse().map_err(unknown)?, salt, value)))
    };
    rows.into_iter().map(record).collect()
}
