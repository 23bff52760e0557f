//! Queries on license keys, above all the one that reads everything a status check needs.

use std::sync::LazyLock;

use ledger_domain::{BrandId, Digest, KeyId, OrganizationId, VaultId};
use sqlx::postgres::PgRow;
use sqlx::{FromRow, PgConnection, Row};
use uuid::Uuid;

use crate::LicenseRow;

/// Up to this many active instances are read along with a license. With more, each is queried when it is needed.
const INSTANCES_INLINE_MAX: i32 = 32;

/// Each `OFFSET 0` keeps the planner to one index probe for each key, whatever its statistics say. The subquery
/// around `$1` hides the array's length. Otherwise Postgres would plan again for every small batch, which
/// costs more than the reads.
fn with_lookups_sql(instances: &str) -> String {
    format!(
        "SELECT wanted.place, k.id AS key_id, k.brand AS key_brand, k.key_record, k.organization_id,
            secret.value AS key_value, (SELECT value FROM license_vault.records WHERE id = k.customer_record) AS customer_email,
            {instances} AS instances, l.*
        FROM unnest((SELECT $1::bytea[])) WITH ORDINALITY AS wanted (lookup, place)
        JOIN LATERAL (SELECT id, subject, value FROM license_vault.records WHERE lookup = wanted.lookup OFFSET 0) secret ON true
        JOIN LATERAL (SELECT * FROM read.license_keys WHERE id = secret.subject OFFSET 0) k ON k.key_record = secret.id
        LEFT JOIN LATERAL (SELECT * FROM read.licenses WHERE license_key_id = k.id OFFSET 0) l ON true"
    )
}

static WITH_INSTANCES: LazyLock<String> = LazyLock::new(|| {
    with_lookups_sql(&format!(
        "CASE WHEN ($2::boolean[])[wanted.place] AND l.seats_used <= {INSTANCES_INLINE_MAX} THEN ARRAY(
            SELECT instance FROM read.activations WHERE license_key_id = k.id AND license_id = l.id AND deactivated_at IS NULL
        ) END"
    ))
});
/// Postgres takes time to set up a subquery even if it never runs it.
static WITHOUT_INSTANCES: LazyLock<String> = LazyLock::new(|| with_lookups_sql("NULL::text[]"));

#[derive(Clone, Copy)]
pub struct KeyLookup {
    pub lookup: [u8; 16],
    pub with_instances: bool,
}

pub struct KeyWithLicenses {
    pub id: KeyId,
    pub brand: BrandId,
    pub key_record: VaultId,
    pub key_value: String,
    pub customer_email: Option<String>,
    pub organization: Option<OrganizationId>,
    /// Oldest first.
    pub licenses: Vec<LicenseWithInstances>,
}

pub struct LicenseWithInstances {
    pub license: LicenseRow,
    /// `None` when they were not asked for, or are too many.
    pub instances: Option<Vec<Digest>>,
}

/// For each lookup, the keys under it: more than one only if keys differ in nothing but letter case.
pub async fn with_lookups(
    connection: &mut PgConnection,
    wanted: &[KeyLookup],
) -> sqlx::Result<Vec<Vec<KeyWithLicenses>>> {
    let lookups = Vec::from_iter(wanted.iter().map(|wanted| wanted.lookup));
    let with_instances = Vec::from_iter(wanted.iter().map(|wanted| wanted.with_instances));
    let query = match with_instances.contains(&true) {
        true => sqlx::query(&WITH_INSTANCES).bind(lookups).bind(with_instances),
        false => sqlx::query(&WITHOUT_INSTANCES).bind(lookups),
    };
    let mut found = Vec::from_iter(wanted.iter().map(|_| Vec::new()));
    for row in query.fetch_all(connection).await? {
        let place = usize::try_from(row.try_get::<i64, _>("place")?).map_err(sqlx::Error::decode)?;
        add_row(&mut found[place - 1], &row)?;
    }
    for key in found.iter_mut().flatten() {
        key.licenses.sort_by_key(|held| (held.license.created_at, held.license.id));
    }
    Ok(found)
}

/// The email of the key's customer, or `None` once it is erased.
pub async fn customer_email(connection: &mut PgConnection, key: KeyId) -> sqlx::Result<Option<String>> {
    let sql = "SELECT value FROM read.license_keys k JOIN license_vault.records email ON email.id = k.customer_record WHERE k.id = $1";
    sqlx::query_scalar(sql).bind(key.0).fetch_optional(connection).await
}

pub async fn customer_name(connection: &mut PgConnection, key: KeyId) -> sqlx::Result<Option<String>> {
    let sql = "SELECT value FROM read.license_keys k JOIN license_vault.records name ON name.id = k.name_record WHERE k.id = $1";
    sqlx::query_scalar(sql).bind(key.0).fetch_optional(connection).await
}

/// A key's vault records and their values, each `None` once it is erased.
pub struct TextAndCustomer {
    pub key_record: Option<VaultId>,
    pub key_value: Option<String>,
    pub customer_record: Option<VaultId>,
    pub customer_email: Option<String>,
}

pub async fn text_and_customer(
    connection: &mut PgConnection,
    brand: BrandId,
    key: KeyId,
) -> sqlx::Result<Option<TextAndCustomer>> {
    let sql = "SELECT key_record, (SELECT value FROM license_vault.records WHERE id = key_record), \
        customer_record, (SELECT value FROM license_vault.records WHERE id = customer_record) \
        FROM read.license_keys WHERE id = $1 AND brand = $2";
    let found: Option<(Option<Uuid>, _, Option<Uuid>, _)> =
        sqlx::query_as(sql).bind(key.0).bind(brand.0).fetch_optional(connection).await?;
    Ok(found.map(|(key_record, key_value, customer_record, customer_email)| TextAndCustomer {
        key_record: key_record.map(VaultId),
        key_value,
        customer_record: customer_record.map(VaultId),
        customer_email,
    }))
}

fn add_row(keys: &mut Vec<KeyWithLicenses>, row: &PgRow) -> sqlx::Result<()> {
    let id = KeyId(row.try_get("key_id")?);
    let index = keys.iter().position(|key| key.id == id).unwrap_or(keys.len());
    if index == keys.len() {
        keys.push(KeyWithLicenses {
            id,
            brand: BrandId(row.try_get("key_brand")?),
            key_record: VaultId(row.try_get("key_record")?),
            key_value: row.try_get("key_value")?,
            customer_email: row.try_get("customer_email")?,
            organization: row.try_get::<Option<_>, _>("organization_id")?.map(OrganizationId),
            licenses: Vec::with_capacity(1),
        });
    }
    if row.try_get::<Option<Uuid>, _>("id")?.is_some() {
        let instances = row.try_get::<Option<Vec<String>>, _>("instances")?;
        let instances = instances.map(|all| all.iter().map(|instance| instance.parse()).collect());
        keys[index].licenses.push(LicenseWithInstances {
            license: LicenseRow::from_row(row)?,
            instances: instances.transpose().map_err(sqlx::Error::decode)?,
        });
    }
    Ok(())
}
