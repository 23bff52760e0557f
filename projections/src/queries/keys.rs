//! From a key's text to everything that a status check needs.

use ledger_domain::{BrandId, Digest, KeyId, VaultId};
use sqlx::{FromRow, PgConnection, Row};
use uuid::Uuid;

use crate::LicenseRow;

/// Up to this many active instances come along with a license; beyond it, they are asked for one by one.
pub const INSTANCES_INLINE_MAX: u32 = 32;

pub struct KeyWithLicenses {
    pub id: KeyId,
    pub brand: BrandId,
    pub key_record: VaultId,
    pub key_value: String,
    pub customer_email: Option<String>,
    /// Oldest first.
    pub licenses: Vec<LicenseWithInstances>,
}

pub struct LicenseWithInstances {
    pub license: LicenseRow,
    /// `None` when they were not asked for, or are too many.
    pub instances: Option<Vec<Digest>>,
}

/// Every key under this lookup: more than one only if keys differ in nothing but letter case.
pub async fn with_lookup(
    connection: &mut PgConnection,
    lookup: &[u8],
    with_instances: bool,
) -> sqlx::Result<Vec<KeyWithLicenses>> {
    macro_rules! select {
        ($instances:literal) => {
            concat!(
                "SELECT k.id AS key_id, k.brand AS key_brand, k.key_record, \
                     secret.value AS key_value, \
                     (SELECT value FROM vault.records WHERE id = k.customer_record) AS customer_email, l.*, ",
                $instances,
                " AS instances FROM vault.records secret \
                 JOIN read.license_keys k ON k.id = secret.subject AND k.key_record = secret.id \
                 LEFT JOIN read.licenses l ON l.license_key_id = k.id \
                 WHERE secret.lookup = $1"
            )
        };
    }
    let query = if with_instances {
        let sql = select!(
            "CASE WHEN l.seats_used <= $2 THEN ARRAY( \
                 SELECT instance FROM read.activations WHERE license_id = l.id AND deactivated_at IS NULL) END"
        );
        sqlx::query(sql).bind(lookup).bind(i64::from(INSTANCES_INLINE_MAX))
    } else {
        sqlx::query(select!("NULL::text[]")).bind(lookup)
    };

    let mut keys: Vec<KeyWithLicenses> = Vec::new();
    for row in query.fetch_all(connection).await? {
        let id = KeyId(row.try_get("key_id")?);
        let index = keys.iter().position(|key| key.id == id).unwrap_or(keys.len());
        if index == keys.len() {
            keys.push(KeyWithLicenses {
                id,
                brand: BrandId(row.try_get("key_brand")?),
                key_record: VaultId(row.try_get("key_record")?),
                key_value: row.try_get("key_value")?,
                customer_email: row.try_get("customer_email")?,
                licenses: Vec::with_capacity(1),
            });
        }
        if row.try_get::<Option<Uuid>, _>("id")?.is_some() {
            let instances = row.try_get::<Option<Vec<String>>, _>("instances")?;
            let instances = instances.map(|all| all.iter().map(|instance| instance.parse()).collect());
            keys[index].licenses.push(LicenseWithInstances {
                license: LicenseRow::from_row(&row)?,
                instances: instances.transpose().map_err(sqlx::Error::decode)?,
            });
        }
    }
    for key in &mut keys {
        key.licenses.sort_by_key(|held| (held.license.created_at, held.license.id));
    }
    Ok(keys)
}
