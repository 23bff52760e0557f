//! Queries on licenses, each with its key and customer.

use chrono::DateTime;
use ledger_domain::{BrandId, KeyId, LicenseId, OrganizationId, ProductId, Status, Timestamp, VaultId};
use sqlx::postgres::PgRow;
use sqlx::{FromRow, PgConnection, Row};
use strum::VariantArray;

use super::KeysetPage;
use crate::LicenseRow;

pub(super) const SELECT: &str = "SELECT l.*, k.organization_id, k.customer_record, \
        (SELECT value FROM license_vault.records WHERE id = l.order_record) AS order_value, \
        (SELECT value FROM license_vault.records WHERE id = k.key_record) AS key_value, \
        (SELECT value FROM license_vault.records WHERE id = k.customer_record) AS customer_email \
    FROM read.licenses l JOIN read.license_keys k ON k.id = l.license_key_id";

/// A license with its key and customer, which are `None` once erased.
#[derive(Clone)]
pub struct OwnedLicense {
    pub license: LicenseRow,
    pub key_value: Option<String>,
    pub order_value: Option<String>,
    pub customer_record: Option<VaultId>,
    pub customer_email: Option<String>,
    pub organization_id: Option<OrganizationId>,
}

impl FromRow<'_, PgRow> for OwnedLicense {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            license: LicenseRow::from_row(row)?,
            key_value: row.try_get("key_value")?,
            order_value: row.try_get("order_value")?,
            customer_record: row.try_get::<Option<_>, _>("customer_record")?.map(VaultId),
            customer_email: row.try_get("customer_email")?,
            organization_id: row.try_get::<Option<_>, _>("organization_id")?.map(OrganizationId),
        })
    }
}

pub async fn one(
    connection: &mut PgConnection,
    brand: BrandId,
    id: LicenseId,
) -> sqlx::Result<Option<OwnedLicense>> {
    let sql = format!("{SELECT} WHERE l.id = $1 AND l.brand = $2");
    sqlx::query_as(&sql).bind(id.0).bind(brand.0).fetch_optional(connection).await
}

/// A customer's licenses across all brands.
pub async fn of_customer(
    connection: &mut PgConnection,
    email_lookup: &[u8],
    window: KeysetPage,
) -> sqlx::Result<Vec<OwnedLicense>> {
    // Materialized, or the planner may walk all licenses in id order in the hope of an early end.
    let sql = format!(
        "WITH found AS MATERIALIZED ({SELECT} \
             JOIN license_vault.records email ON email.subject = k.id AND email.id = k.customer_record \
             WHERE email.lookup = $1) \
         SELECT * FROM found WHERE id > $2 ORDER BY id LIMIT $3"
    );
    let query =
        sqlx::query_as(&sql).bind(email_lookup).bind(window.lower_bound()).bind(i64::from(window.limit));
    query.fetch_all(connection).await
}

pub async fn of_organization(
    connection: &mut PgConnection,
    organization: OrganizationId,
    window: KeysetPage,
) -> sqlx::Result<Vec<OwnedLicense>> {
    // Materialized as in `of_customer`. The vault is joined afterwards, for the rows of this page only.
    let sql = format!(
        "WITH found AS MATERIALIZED (SELECT l.id FROM read.license_keys k \
             JOIN read.licenses l ON l.license_key_id = k.id WHERE k.organization_id = $1) \
         {SELECT} WHERE l.id = ANY(ARRAY(SELECT id FROM found WHERE id > $2 ORDER BY id LIMIT $3)) ORDER BY l.id"
    );
    let query =
        sqlx::query_as(&sql).bind(organization.0).bind(window.lower_bound()).bind(i64::from(window.limit));
    query.fetch_all(connection).await
}

pub async fn newest(
    connection: &mut PgConnection,
    brand: BrandId,
    limit: u32,
) -> sqlx::Result<Vec<OwnedLicense>> {
    let sql = format!(
        "{SELECT} WHERE l.id = ANY(ARRAY( \
             SELECT page.id FROM unnest($2::text[]) wanted, LATERAL (SELECT id FROM read.licenses \
                 WHERE brand = $1 AND status BETWEEN wanted AND wanted \
                 ORDER BY status DESC, id DESC LIMIT $3) page ORDER BY id DESC LIMIT $3)) ORDER BY l.id DESC"
    );
    sqlx::query_as(&sql)
        .bind(brand.0)
        .bind(names(Status::VARIANTS))
        .bind(i64::from(limit))
        .fetch_all(connection)
        .await
}

pub(super) fn names(statuses: &[Status]) -> Vec<String> {
    statuses.iter().map(Status::to_string).collect()
}

/// Counts the licenses without a hold that expire between two instants, and returns the first `limit` of them.
pub async fn expiring(
    connection: &mut PgConnection,
    brand: BrandId,
    (from, to): (Timestamp, Timestamp),
    limit: u32,
) -> sqlx::Result<(i64, Vec<OwnedLicense>)> {
    let condition = "l.brand = $1 AND l.status = 'valid' AND l.expires_at BETWEEN $2 AND $3";
    let (from, to) = (DateTime::from(from), DateTime::from(to));
    // The whole days between the two are summed up already.
    let (second_day, last_day) =
        ("date_trunc('day', $2, 'UTC') + interval '24 hours'", "date_trunc('day', $3, 'UTC')");
    let sql = format!(
        "SELECT (SELECT count(*) FROM read.licenses l WHERE {condition} AND expires_at < {second_day}) \
            + (SELECT count(*) FROM read.licenses l WHERE {condition} AND expires_at >= greatest({second_day}, {last_day})) \
            + (SELECT coalesce(sum(expiring), 0)::bigint FROM read.tallies WHERE brand = $1 \
                AND day > ($2 AT TIME ZONE 'UTC')::date AND day < ($3 AT TIME ZONE 'UTC')::date)"
    );
    let count =
        sqlx::query_scalar(&sql).bind(brand.0).bind(from).bind(to).fetch_one(&mut *connection).await?;
    let sql = format!("{SELECT} WHERE {condition} ORDER BY l.expires_at LIMIT $4");
    let first = sqlx::query_as(&sql).bind(brand.0).bind(from).bind(to).bind(i64::from(limit));
    Ok((count, first.fetch_all(connection).await?))
}

/// The licenses on a customer's own keys that belong to no organization, and all licenses of these organizations.
pub async fn accessible_to_customer(
    connection: &mut PgConnection,
    brand: BrandId,
    email_lookup: &[u8],
    organizations: &[OrganizationId],
    window: KeysetPage,
) -> sqlx::Result<Vec<OwnedLicense>> {
    let sql = format!(
        "WITH found AS MATERIALIZED (SELECT l.id FROM ( \
             SELECT k.id FROM license_vault.records email JOIN read.license_keys k ON k.id = email.subject \
             WHERE email.lookup = $2 AND k.customer_record = email.id AND k.brand = $1 AND k.organization_id IS NULL \
             UNION ALL SELECT id FROM read.license_keys WHERE organization_id = ANY($3) \
         ) k JOIN read.licenses l ON l.license_key_id = k.id) \
         {SELECT} WHERE l.id = ANY(ARRAY(SELECT id FROM found WHERE id > $4 ORDER BY id LIMIT $5)) ORDER BY l.id"
    );
    let organizations = Vec::from_iter(organizations.iter().map(|id| id.0));
    let query = sqlx::query_as(&sql).bind(brand.0).bind(email_lookup).bind(organizations);
    query.bind(window.lower_bound()).bind(i64::from(window.limit)).fetch_all(connection).await
}

pub async fn with_ids(connection: &mut PgConnection, ids: &[LicenseId]) -> sqlx::Result<Vec<OwnedLicense>> {
    let sql = format!("{SELECT} WHERE l.id = ANY($1)");
    sqlx::query_as(&sql).bind(Vec::from_iter(ids.iter().map(|id| id.0))).fetch_all(connection).await
}

/// Oldest first.
pub async fn on_keys(
    connection: &mut PgConnection,
    brand: BrandId,
    keys: &[KeyId],
    limit: u32,
) -> sqlx::Result<Vec<OwnedLicense>> {
    let sql = format!(
        "{SELECT} WHERE (l.brand = $1) IS TRUE AND l.id = ANY(ARRAY( \
             SELECT id FROM read.licenses WHERE license_key_id = ANY($2))) ORDER BY l.id LIMIT $3"
    );
    let query = sqlx::query_as(&sql).bind(brand.0).bind(Vec::from_iter(keys.iter().map(|key| key.0)));
    query.bind(i64::from(limit)).fetch_all(connection).await
}

pub async fn oldest_not_cancelled(
    connection: &mut PgConnection,
    key: KeyId,
) -> sqlx::Result<Option<LicenseId>> {
    let sql = "SELECT id FROM read.licenses WHERE license_key_id = $1 AND status <> 'cancelled' ORDER BY created_at LIMIT 1";
    Ok(sqlx::query_scalar(sql).bind(key.0).fetch_optional(connection).await?.map(LicenseId))
}

pub async fn products_on(connection: &mut PgConnection, key: KeyId) -> sqlx::Result<Vec<ProductId>> {
    let query =
        sqlx::query_scalar("SELECT product_id FROM read.licenses WHERE license_key_id = $1").bind(key.0);
    Ok(query.fetch_all(connection).await?.into_iter().map(ProductId).collect())
}
