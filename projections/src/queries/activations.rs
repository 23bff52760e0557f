//! Queries on activations. Each gives the view `read.activations` a key, or it would unpack the seats of all keys.

use chrono::DateTime;
use ledger_domain::vault::activation_lookup;
use ledger_domain::{BrandId, Digest, KeyId, LicenseId, ProductId, Timestamp, VaultId};
use sqlx::postgres::PgRow;
use sqlx::{FromRow, PgConnection, Row};
use uuid::Uuid;

use super::KeysetPage;
use crate::{ActivationRow, LicenseRow};

/// Selects from `source`, which must give the activations as `a` and their vault records as `record`.
fn select(source: &str) -> String {
    format!(
        "SELECT a.*, l.brand, l.product_id, record.value, \
            coalesce(a.activated_at < k.reissued_at, false) AS predates_key, \
            (SELECT value FROM license_vault.records WHERE id = k.key_record) AS key_value \
        FROM {source} JOIN read.licenses l ON l.id = a.license_id JOIN read.license_keys k ON k.id = a.license_key_id"
    )
}

/// The activations of the key `$1`.
const OF_KEY: &str = "(SELECT * FROM read.activations WHERE license_key_id = $1) a \
    JOIN license_vault.records record ON record.id = a.id";

/// The activations of the vault records that a query selects.
fn of_records(records: &str) -> String {
    format!(
        "({records}) record CROSS JOIN LATERAL ( \
            SELECT * FROM read.activations WHERE license_key_id = record.subject AND id = record.id OFFSET 0) a"
    )
}

/// A query for the vault record of the activation with a public id, given SQL for that id and for its lookup. See
/// [`public_activation_id`](ledger_domain::vault::public_activation_id).
pub(super) fn record_sql(public_id: &str, lookup: &str) -> String {
    format!(
        "SELECT * FROM license_vault.records WHERE lookup = {lookup} \
        UNION ALL SELECT * FROM license_vault.records \
            WHERE id BETWEEN (left({public_id}::text, 13) || '-0000-0000-000000000000')::uuid \
                AND (left({public_id}::text, 13) || '-ffff-ffff-ffffffffffff')::uuid \
            AND kind = 'activation' AND starts_with(value, '{{\"public_id\":\"' || {public_id}::text)"
    )
}

/// An activation with what the vault holds about it and its key.
pub struct RecordedActivation {
    pub activation: ActivationRow,
    pub brand: BrandId,
    pub product_id: ProductId,
    pub value: String,
    pub key_value: Option<String>,
    /// Whether the activation was made before the key was last rotated or transferred.
    pub predates_key: bool,
}

impl FromRow<'_, PgRow> for RecordedActivation {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            activation: ActivationRow::from_row(row)?,
            brand: BrandId(row.try_get("brand")?),
            product_id: ProductId(row.try_get("product_id")?),
            value: row.try_get("value")?,
            predates_key: row.try_get("predates_key")?,
            key_value: row.try_get("key_value")?,
        })
    }
}

pub async fn one(
    connection: &mut PgConnection,
    key: KeyId,
    id: VaultId,
) -> sqlx::Result<Option<RecordedActivation>> {
    let sql = format!("{} WHERE a.id = $2", select(OF_KEY));
    sqlx::query_as(&sql).bind(key.0).bind(id.0).fetch_optional(connection).await
}

pub async fn with_public_id(
    connection: &mut PgConnection,
    public_id: Uuid,
) -> sqlx::Result<Option<RecordedActivation>> {
    let sql = select(&of_records(&record_sql("$1", "$2")));
    sqlx::query_as(&sql).bind(public_id).bind(activation_lookup(public_id)).fetch_optional(connection).await
}

/// Finds activations, freed ones too, by the vault lookup of their site. Newest first.
pub async fn on_site(
    connection: &mut PgConnection,
    brand: BrandId,
    key: Option<KeyId>,
    site: &[u8],
    limit: u32,
) -> sqlx::Result<Vec<RecordedActivation>> {
    // `OFFSET 0` keeps the planner from walking all records in id order, in the hope of an early end.
    let records = "SELECT * FROM (SELECT id, subject, value FROM license_vault.records \
        WHERE substring(site, 1, 7) = $1 AND site IS NOT NULL AND brand = $2 \
            AND subject = coalesce($4, subject) OFFSET 0) found ORDER BY id DESC LIMIT $3";
    sqlx::query_as(&format!("{} ORDER BY a.id DESC", select(&of_records(records))))
        .bind(site)
        .bind(brand.0)
        .bind(i64::from(limit))
        .bind(key.map(Uuid::from))
        .fetch_all(connection)
        .await
}

/// The instance's most recently freed activation on any of these licenses, up to `until`. Leaves out those freed
/// before the key was last rotated or transferred, which may have been another customer's.
pub async fn last_freed(
    connection: &mut PgConnection,
    licenses: &[LicenseId],
    instance: Digest,
    until: Timestamp,
) -> sqlx::Result<Option<RecordedActivation>> {
    let sql = format!(
        "{} WHERE a.license_id = ANY($1) AND a.instance = $2 AND a.deactivated_at <= $3 \
         AND (a.deactivated_at > k.reissued_at) IS NOT FALSE \
         ORDER BY a.deactivated_at DESC LIMIT 1",
        select("read.activation_rows a JOIN license_vault.records record ON record.id = a.id")
    );
    let query =
        sqlx::query_as(&sql).bind(uuids(licenses)).bind(instance.to_string()).bind(DateTime::from(until));
    query.fetch_optional(connection).await
}

/// A license's current activations, oldest first.
pub async fn active(
    connection: &mut PgConnection,
    key: KeyId,
    license: LicenseId,
    window: KeysetPage,
) -> sqlx::Result<Vec<RecordedActivation>> {
    // `IS TRUE` keeps the planner on the primary key, which gives the order.
    let sql = format!(
        "{} WHERE (a.license_id = $2 AND a.deactivated_at IS NULL) IS TRUE AND a.id > $3 ORDER BY a.id LIMIT $4",
        select(OF_KEY)
    );
    let query = sqlx::query_as(&sql).bind(key.0).bind(license.0);
    query.bind(window.lower_bound()).bind(i64::from(window.limit)).fetch_all(connection).await
}

/// The id of the instance's current activation on this license.
pub async fn of_instance(
    connection: &mut PgConnection,
    license: &LicenseRow,
    instance: Digest,
) -> sqlx::Result<Option<VaultId>> {
    let sql = "SELECT id FROM read.activations \
        WHERE license_key_id = $1 AND license_id = $2 AND deactivated_at IS NULL AND instance = $3";
    let query = sqlx::query_scalar(sql).bind(license.license_key_id.0).bind(license.id.0);
    Ok(query.bind(instance.to_string()).fetch_optional(connection).await?.map(VaultId))
}

/// Whether the instance is active on this license. Without an instance, whether any is.
pub async fn is_any_active(
    connection: &mut PgConnection,
    license: &LicenseRow,
    instance: Option<Digest>,
) -> sqlx::Result<bool> {
    if let Some(instance) = instance {
        return Ok(of_instance(connection, license, instance).await?.is_some());
    }
    let sql = "SELECT EXISTS (SELECT FROM read.activations \
        WHERE license_key_id = $1 AND license_id = $2 AND deactivated_at IS NULL)";
    sqlx::query_scalar(sql).bind(license.license_key_id.0).bind(license.id.0).fetch_one(connection).await
}

/// Those of the key's `licenses` on which the instance is active.
pub async fn licenses_holding(
    connection: &mut PgConnection,
    key: KeyId,
    licenses: &[LicenseId],
    instance: Digest,
) -> sqlx::Result<Vec<LicenseId>> {
    let sql = "SELECT license_id FROM read.activations \
        WHERE license_key_id = $1 AND license_id = ANY($2) AND deactivated_at IS NULL AND instance = $3";
    let query = sqlx::query_scalar(sql).bind(key.0).bind(uuids(licenses)).bind(instance.to_string());
    Ok(query.fetch_all(connection).await?.into_iter().map(LicenseId).collect())
}

fn uuids(licenses: &[LicenseId]) -> Vec<Uuid> {
    licenses.iter().map(|id| id.0).collect()
}
