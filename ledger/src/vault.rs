//! Values that must stay secret or erasable, and so never enter an event.
//!
//! The kinds, the JSON of the values and the hashes here are stored formats.

use std::collections::HashMap;
use std::net::IpAddr;

use ledger_domain::organization::Label;
use ledger_domain::{BrandId, Digest, Email, Instance, KeyText, OrganizationId, VaultId, VaultRef};
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sqlx::postgres::PgRow;
use sqlx::{PgConnection, Row};
use uuid::Uuid;

use crate::{Ledger, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Kind {
    /// A [`KeyValue`].
    LicenseKey,
    /// An [`ActivationValue`].
    Activation,
    Email,
    Name,
    Reason,
    /// A [`LabelValue`].
    Organization,
    /// A [`MemberValue`].
    Member,
    /// A [`DownloadValue`].
    Download,
    /// A [`BuyerValue`].
    Buyer,
    /// Stripe's id of a customer.
    StripeCustomer,
    /// What a device calls itself after it has changed.
    Identifier,
    /// An [`EndpointValue`].
    Webhook,
    /// A [`ReleaseNotes`](crate::ReleaseNotes).
    ReleaseNotes,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct KeyValue {
    pub key: String,
    /// Keys the HMAC under which this key's instances appear in events.
    #[serde(with = "hex")]
    pub instance_secret: [u8; 32],
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_imported: bool,
}

impl KeyValue {
    /// A generated key is found in any letter case, and an imported one only as written.
    pub fn is_opened_by(&self, text: &str) -> bool {
        if self.is_imported { self.key == text } else { self.key.eq_ignore_ascii_case(text) }
    }

    pub fn instance_digest(&self, instance: &Instance) -> Digest {
        self.digest(instance.normalized())
    }

    pub fn digest(&self, text: &str) -> Digest {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.instance_secret);
        to_digest(hmac::sign(&key, text.as_bytes()).as_ref())
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ActivationValue {
    /// Whoever knows it can free the seat.
    pub public_id: Uuid,
    pub instance_identifier: String,
    pub metadata: Box<RawValue>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LabelValue {
    pub brand: BrandId,
    #[serde(flatten)]
    pub label: Label,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MemberValue {
    pub organization: OrganizationId,
    pub email: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct DownloadValue {
    pub email: String,
    pub address: IpAddr,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BuyerValue {
    pub email: Email,
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct EndpointValue {
    pub url: String,
    pub secret: String,
}

/// A row of `vault.records`.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Record {
    pub id: VaultId,
    pub subject: Uuid,
    pub kind: Kind,
    pub value: String,
    pub salt: [u8; 16],
    pub indexes: Indexes,
}

/// The hashes by which a record is found. They follow from its value.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Indexes {
    pub lookup: Option<Lookup>,
    pub claim: Option<Lookup>,
    pub site: Option<Lookup>,
}

impl Record {
    pub fn new(subject: Uuid, kind: Kind, value: String) -> Result<Self> {
        let indexes = indexes(kind, &value)?;
        // Ordered by time, so that new rows land together in the indexes.
        let id = VaultId(Uuid::now_v7());
        Ok(Self { id, subject, kind, value, salt: rand::random(), indexes })
    }

    /// A stored row; `None` if it is no record, or its indexes do not follow from its value.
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
                site: row.try_get("site").ok()?,
            },
        };
        (indexes(record.kind, &record.value).ok()? == record.indexes).then_some(record)
    }

    /// The digest is SHA-256 of the salt, the kind, a line feed and the value.
    pub fn sealed(&self) -> VaultRef {
        let kind: &str = self.kind.into();
        VaultRef { id: self.id, digest: sha256(&[&self.salt, kind.as_bytes(), b"\n", self.value.as_bytes()]) }
    }
}

fn indexes(kind: Kind, value: &str) -> Result<Indexes> {
    let found_by = |lookup| Indexes { lookup: Some(lookup), ..Indexes::default() };
    Ok(match kind {
        Kind::LicenseKey => {
            let KeyValue { key, .. } = serde_json::from_str(value)?;
            Indexes { claim: Some(lookup(kind, &key)), ..found_by(key_lookup(&key)) }
        }
        Kind::Activation => {
            let ActivationValue { public_id, instance_identifier, .. } = serde_json::from_str(value)?;
            let site = Instance::parse(&instance_identifier).ok().map(|instance| site_lookup(&instance));
            Indexes { site, ..found_by(activation_lookup(public_id)) }
        }
        Kind::Email => found_by(email_lookup(value)),
        Kind::Organization => {
            let LabelValue { brand, label } = serde_json::from_str(value)?;
            Indexes { claim: Some(lookup(kind, &format!("{brand} {}", label.slug))), ..Indexes::default() }
        }
        Kind::Member => {
            let MemberValue { organization, email } = serde_json::from_str(value)?;
            let claim = lookup(kind, &format!("{organization} {}", Email::fold(&email)));
            Indexes { claim: Some(claim), ..found_by(email_lookup(&email)) }
        }
        Kind::Download => found_by(email_lookup(&serde_json::from_str::<DownloadValue>(value)?.email)),
        Kind::Buyer => found_by(email_lookup(serde_json::from_str::<BuyerValue>(value)?.email.as_str())),
        Kind::StripeCustomer => found_by(stripe_customer_lookup(value)),
        Kind::Name | Kind::Reason | Kind::Identifier | Kind::Webhook | Kind::ReleaseNotes => {
            Indexes::default()
        }
    })
}

/// Half a SHA-256: small in an index, and the same size for any text.
pub(crate) type Lookup = [u8; 16];

pub(crate) fn key_lookup(key: &str) -> Lookup {
    lookup(Kind::LicenseKey, &KeyText::fold(key))
}

pub(crate) fn email_lookup(address: &str) -> Lookup {
    lookup(Kind::Email, &Email::fold(address))
}

pub(crate) fn stripe_customer_lookup(customer_id: &str) -> Lookup {
    lookup(Kind::StripeCustomer, customer_id)
}

pub(crate) fn activation_lookup(public_id: Uuid) -> Lookup {
    lookup(Kind::Activation, &public_id.to_string())
}

/// Of the host alone, so that `example.com` also finds `example.com/shop`.
pub(crate) fn site_lookup(instance: &Instance) -> Lookup {
    let normalized = instance.normalized();
    lookup(Kind::Activation, normalized.split(['/', '?']).next().unwrap_or(normalized))
}

fn lookup(kind: Kind, text: &str) -> Lookup {
    let kind: &str = kind.into();
    let Digest(hash) = sha256(&[kind.as_bytes(), b"\n", text.as_bytes()]);
    std::array::from_fn(|index| hash[index])
}

pub(crate) fn sha256(parts: &[&[u8]]) -> Digest {
    let mut context = digest::Context::new(&digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    to_digest(context.finish().as_ref())
}

pub(crate) fn to_digest(bytes: &[u8]) -> Digest {
    Digest(bytes.try_into().expect("SHA-256 gives 32 bytes"))
}

impl Ledger {
    /// The record that has taken what a record with this value would claim.
    pub(crate) async fn claimant(&self, kind: Kind, value: &str) -> Result<Option<VaultId>> {
        let find = sqlx::query_scalar("SELECT id FROM vault.records WHERE claim = $1")
            .bind(indexes(kind, value)?.claim);
        let found =
            self.0.database.run("claimant", async |db: &mut PgConnection| find.fetch_optional(db).await);
        Ok(found.await?.map(VaultId))
    }

    /// Those of the lookups that some record has.
    pub(crate) async fn taken_lookups(&self, lookups: Vec<Lookup>) -> Result<Vec<Lookup>> {
        if lookups.is_empty() {
            return Ok(lookups);
        }
        let find =
            sqlx::query_scalar("SELECT lookup FROM vault.records WHERE lookup = ANY($1)").bind(lookups);
        self.0.database.run("vault", async |db: &mut PgConnection| find.fetch_all(db).await).await
    }

    /// The values of those records that have not been erased.
    pub(crate) async fn vault_values(
        &self,
        ids: impl IntoIterator<Item = VaultId>,
    ) -> Result<HashMap<VaultId, String>> {
        let ids = Vec::from_iter(ids.into_iter().map(Uuid::from));
        if ids.is_empty() {
            return Ok(HashMap::new());
        }
        self.0.database.run("vault", async |connection| values(connection, ids).await).await
    }
}

async fn values(connection: &mut PgConnection, ids: Vec<Uuid>) -> sqlx::Result<HashMap<VaultId, String>> {
    let query = sqlx::query_as("SELECT id, value FROM vault.records WHERE id = ANY($1)").bind(ids);
    Ok(query.fetch_all(connection).await?.into_iter().map(|(id, value)| (VaultId(id), value)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values come from Python's hashlib and hmac. Stored ledgers depend on them.
    #[test]
    fn stored_hashes_never_change() {
        let record = Record::new(Uuid::nil(), Kind::Email, "Buyer@Example.com".to_owned()).unwrap();
        let record = Record { salt: [7; 16], ..record };
        assert_eq!(
            record.sealed().digest.to_string(),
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
