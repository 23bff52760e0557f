//! The vault: personal data and secrets, which events refer to but do not hold. [`ledger_domain::vault`] says what
//! its values are.

use std::collections::HashMap;

use ledger_domain::vault::{Indexes, Kind};
use ledger_domain::{Digest, VaultId, VaultRef};
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use crate::{Database, Result};

/// A row of `license_vault.records`.
#[derive(Clone, PartialEq, Eq)]
pub struct Record {
    pub(crate) id: VaultId,
    pub subject: Uuid,
    pub(crate) kind: Kind,
    pub(crate) value: String,
    pub(crate) salt: [u8; 16],
    pub(crate) indexes: Indexes,
}

impl Record {
    pub(crate) fn new(id: VaultId, subject: Uuid, kind: Kind, value: String) -> Result<Self> {
        let indexes = Indexes::of(id, kind, &value)?;
        Ok(Self { id, subject, kind, value, salt: rand::random(), indexes })
    }

    /// Decodes a stored row; `None` if it is malformed, or its indexes do not follow from its value.
    pub fn if_intact(row: &PgRow) -> Option<Self> {
        let record = Self {
            id: VaultId(row.try_get("id").ok()?),
            subject: row.try_get("subject").ok()?,
            kind: row.try_get::<&str, _>("kind").ok()?.parse().ok()?,
            value: row.try_get("value").ok()?,
            salt: row.try_get("salt").ok()?,
            indexes: Indexes {
                lookup: row.try_get("lookup").ok()?,
                claim: row.try_get("claim").ok()?,
                // An earlier release stored more of the hash.
                site: row
                    .try_get::<Option<&[u8]>, _>("site")
                    .ok()?
                    .and_then(|site| site.first_chunk().copied()),
            },
        };
        (Indexes::of(record.id, record.kind, &record.value).ok()? == record.indexes).then_some(record)
    }

    /// How an event refers to this record. The digest is SHA-256 of the salt, the kind, a line feed and the value.
    pub fn vault_ref(&self) -> VaultRef {
        let kind: &str = self.kind.into();
        VaultRef {
            id: self.id,
            digest: Digest::sha256(&[&self.salt, kind.as_bytes(), b"\n", self.value.as_bytes()]),
        }
    }
}

/// Reads the vault. Records are written and erased only with the events that refer to them.
#[derive(Clone)]
pub struct Vault {
    database: Database,
}

impl Vault {
    pub(crate) fn new(database: Database) -> Self {
        Self { database }
    }

    /// An id for a new record. Ids are ordered by time, so that new rows land together in the index.
    pub fn new_id() -> VaultId {
        VaultId(Uuid::now_v7())
    }

    /// For a kind whose values are unique: the record that already has this value's entry in the unique index
    /// `claim`.
    pub async fn claimant(&self, kind: Kind, value: &str) -> Result<Option<VaultId>> {
        let find = sqlx::query_scalar("SELECT id FROM license_vault.records WHERE claim = $1")
            .bind(Indexes::of(VaultId::default(), kind, value)?.claim);
        let found =
            self.database.run("claimant", async |db: &mut PgConnection| find.fetch_optional(db).await);
        Ok(found.await?.map(VaultId))
    }

    /// The values of this kind that share an entry in `claim` or `lookup` with one of `values`. Each lookup gives at
    /// most `limit`.
    pub async fn alike(&self, kind: Kind, values: &[String], limit: u32) -> Result<Vec<String>> {
        let indexes = values
            .iter()
            .map(|value| Indexes::of(VaultId::default(), kind, value).map(|of| (of.claim, of.lookup)));
        let (claims, lookups): (Vec<_>, Vec<_>) = indexes.collect::<serde_json::Result<_>>()?;
        let sql = "SELECT found.value FROM unnest($1::bytea[], $2::bytea[]) AS wanted (claim, lookup), LATERAL ( \
            SELECT value FROM license_vault.records WHERE claim = wanted.claim UNION ALL \
            (SELECT value FROM (SELECT * FROM license_vault.records WHERE lookup = wanted.lookup OFFSET 0) same WHERE kind = $3 LIMIT $4)) found";
        let find = sqlx::query_scalar(sql)
            .bind(claims)
            .bind(lookups)
            .bind(<&str>::from(kind))
            .bind(i64::from(limit));
        self.database.run("alike", async |db: &mut PgConnection| find.fetch_all(db).await).await
    }

    /// The values of those records that have not been erased.
    pub async fn values(&self, ids: impl IntoIterator<Item = VaultId>) -> Result<HashMap<VaultId, String>> {
        let ids = Vec::from_iter(ids.into_iter().map(Uuid::from));
        if ids.is_empty() {
            return Ok(HashMap::new());
        }
        let read = sqlx::query_as("SELECT id, value FROM license_vault.records WHERE id = ANY($1)").bind(ids);
        let rows = self.database.run("vault", async |db: &mut PgConnection| read.fetch_all(db).await).await?;
        Ok(rows.into_iter().map(|(id, value)| (VaultId(id), value)).collect())
    }

    /// `None` if there is no id, or its record has been erased.
    pub async fn value(&self, id: Option<VaultId>) -> Result<Option<String>> {
        Ok(self.values(id).await?.into_values().next())
    }
}

#[cfg(test)]
mod tests {
    use ledger_domain::Instance;
    use ledger_domain::vault::{KeyValue, activation_lookup, key_lookup};

    use super::*;

    /// The expected values come from Python's hashlib and hmac. Stored ledgers depend on them.
    #[test]
    fn stored_hashes_never_change() {
        let record =
            Record::new(Vault::new_id(), Uuid::nil(), Kind::Email, "Buyer@Example.com".to_owned()).unwrap();
        let record = Record { salt: [7; 16], ..record };
        assert_eq!(
            record.vault_ref().digest.to_string(),
            "dcf78100733e4a1ab65a89a9dafd5d427337030d53a769f86358ea5c3a98ddd6"
        );
        assert_eq!(hex::encode(record.indexes.lookup.unwrap()), "315e16e5299bce5dbba46b42c64d5b43");
        assert_eq!(hex::encode(key_lookup("Acme-1")), "e53395bd843f36dcd97f13b5da9949d7");
        assert_eq!(hex::encode(activation_lookup(Uuid::nil())), "d00621c5fb99d6028557568b955d1820");

        let key = KeyValue { key: String::new(), instance_secret: [9; 32], is_imported: false };
        assert_eq!(
            key.instance_digest(&Instance::parse("https://www.example.com/").unwrap()).to_string(),
            "b2080cbf2e5146563358ab17a67fc5bc629adbb51343abe12181e15909d29375"
        );
    }
}
