//! Queries that find which keys, licenses and sites of an import file already exist.

use ledger_domain::vault::activation_lookup;
use ledger_domain::{BrandId, Digest, KeyId, LicenseId, ProductId, VaultId};
use sqlx::postgres::PgRow;
use sqlx::{FromRow, PgConnection, Row};
use uuid::Uuid;

use super::activations::record_sql;
use crate::LicenseRow;

/// A key text that a key has now, or had before it was rotated or transferred.
pub struct KnownText {
    pub key: KeyId,
    pub brand: BrandId,
    pub value: String,
    /// `None` if the key has another text now.
    pub record: Option<VaultId>,
    pub customer_email: Option<String>,
    /// The products that the key has, or ever had, a license for.
    pub products: Vec<ProductId>,
}

pub async fn known_texts(
    connection: &mut PgConnection,
    lookups: Vec<[u8; 16]>,
) -> sqlx::Result<Vec<KnownText>> {
    let sql = "SELECT k.id, k.brand, text.value, CASE WHEN k.key_record = text.id THEN text.id END, \
            (SELECT value FROM license_vault.records WHERE id = k.customer_record), \
            ARRAY(SELECT product_id FROM read.licenses WHERE license_key_id = k.id \
                UNION SELECT previous_product_id FROM read.plan_changes WHERE license_key_id = k.id) \
        FROM unnest((SELECT $1::bytea[])) AS wanted (lookup) \
        JOIN LATERAL (SELECT * FROM license_vault.records WHERE lookup = wanted.lookup OFFSET 0) text ON true \
        JOIN LATERAL (SELECT * FROM read.license_keys WHERE id = text.subject OFFSET 0) k ON true";
    let rows: Vec<(_, _, _, Option<_>, _, Vec<_>)> =
        sqlx::query_as(sql).bind(lookups).fetch_all(connection).await?;
    let known = rows.into_iter().map(|(key, brand, value, record, customer_email, products)| KnownText {
        key: KeyId(key),
        brand: BrandId(brand),
        value,
        record: record.map(VaultId),
        customer_email,
        products: products.into_iter().map(ProductId).collect(),
    });
    Ok(known.collect())
}

#[derive(Clone)]
pub struct LicenseWithSiteCount {
    pub license: LicenseRow,
    /// Includes free staging sites.
    pub active_sites: i64,
}

impl FromRow<'_, PgRow> for LicenseWithSiteCount {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self { license: LicenseRow::from_row(row)?, active_sites: row.try_get("active_sites")? })
    }
}

pub async fn licenses_of(
    connection: &mut PgConnection,
    keys: Vec<Uuid>,
) -> sqlx::Result<Vec<LicenseWithSiteCount>> {
    let sql = "SELECT l.*, \
            (SELECT count(*) FROM read.activations \
                WHERE license_key_id = wanted.key AND license_id = l.id AND deactivated_at IS NULL) AS active_sites \
        FROM unnest((SELECT $1::uuid[])) AS wanted (key) \
        JOIN LATERAL (SELECT * FROM read.licenses WHERE license_key_id = wanted.key OFFSET 0) l ON true";
    sqlx::query_as(sql).bind(keys).fetch_all(connection).await
}

pub struct ListedSite {
    pub key: KeyId,
    pub license: LicenseId,
    pub instance: Digest,
    /// If the file gives one, `instance` is ignored.
    pub public_id: Option<Uuid>,
}

/// For each site, the activation with which it is active on its license.
pub async fn activations_of(
    connection: &mut PgConnection,
    sites: &[ListedSite],
) -> sqlx::Result<Vec<Option<Uuid>>> {
    let active = "SELECT id FROM read.activations \
        WHERE license_key_id = site.key AND license_id = site.license AND deactivated_at IS NULL";
    let record = record_sql("site.public_id", "site.lookup");
    let sql = format!(
        "SELECT CASE WHEN site.public_id IS NULL THEN ({active} AND instance = site.instance LIMIT 1) \
            ELSE (SELECT seat.id FROM ({record}) record, LATERAL ({active} AND id = record.id OFFSET 0) seat LIMIT 1) END \
        FROM unnest($1::uuid[], $2::uuid[], $3::text[], $4::uuid[], $5::bytea[]) \
            WITH ORDINALITY AS site (key, license, instance, public_id, lookup, place) ORDER BY place"
    );
    let query = sqlx::query_scalar(&sql)
        .bind(Vec::from_iter(sites.iter().map(|site| site.key.0)))
        .bind(Vec::from_iter(sites.iter().map(|site| site.license.0)))
        .bind(Vec::from_iter(sites.iter().map(|site| site.instance.to_string())))
        .bind(Vec::from_iter(sites.iter().map(|site| site.public_id)))
        .bind(Vec::from_iter(sites.iter().map(|site| site.public_id.map(activation_lookup))));
    query.fetch_all(connection).await
}

/// Those of the public ids that some activation has.
pub async fn taken_public_ids(connection: &mut PgConnection, ids: Vec<Uuid>) -> sqlx::Result<Vec<Uuid>> {
    let record = record_sql("wanted.public_id", "wanted.lookup");
    let sql = format!(
        "SELECT public_id FROM unnest($1::uuid[], $2::bytea[]) AS wanted (public_id, lookup), \
        LATERAL ({record} LIMIT 1) record"
    );
    let lookups = Vec::from_iter(ids.iter().copied().map(activation_lookup));
    sqlx::query_scalar(&sql).bind(ids).bind(lookups).fetch_all(connection).await
}
