//! Queries that find people in the vault: staff by their address, and customers by theirs or by part of a text.

use ledger_domain::vault::Kind;
use ledger_domain::{BrandId, KeyId, OrganizationId, VaultId};
use sqlx::postgres::PgRow;
use sqlx::{FromRow, PgConnection, Row};
use uuid::Uuid;

/// A record of the vault.
pub struct FoundRecord {
    pub id: VaultId,
    pub brand: BrandId,
    pub subject: Uuid,
    pub kind: Kind,
    pub value: String,
}

impl FromRow<'_, PgRow> for FoundRecord {
    fn from_row(row: &PgRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: VaultId(row.try_get("id")?),
            brand: BrandId(row.try_get("brand")?),
            subject: row.try_get("subject")?,
            kind: row.try_get::<&str, _>("kind")?.parse().map_err(sqlx::Error::decode)?,
            value: row.try_get("value")?,
        })
    }
}

/// Newest first, at one brand or at all.
pub async fn with_lookup(
    connection: &mut PgConnection,
    brand: Option<BrandId>,
    (kind, lookup): (Kind, &[u8]),
    limit: u32,
) -> sqlx::Result<Vec<FoundRecord>> {
    // Materialized, or the planner may walk the whole vault in id order in the hope of an early end.
    let sql = "WITH found AS MATERIALIZED (SELECT * FROM license_vault.records WHERE lookup = $1) \
        SELECT * FROM found WHERE brand = coalesce($2, brand) AND kind = $4 ORDER BY id DESC LIMIT $3";
    sqlx::query_as(sql)
        .bind(lookup)
        .bind(brand.map(Uuid::from))
        .bind(i64::from(limit))
        .bind(<&str>::from(kind))
        .fetch_all(connection)
        .await
}

/// The addresses, names and orders that contain a text in any letter case, newest first.
pub async fn containing(
    connection: &mut PgConnection,
    brand: BrandId,
    text: &str,
    limit: u32,
) -> sqlx::Result<Vec<FoundRecord>> {
    // The inner query repeats the condition of the index `records_searched`, and reads nothing else. The outer one
    // leaves out the matches that are only in the names of JSON's fields, or in ids.
    let sql = "SELECT record.* FROM (SELECT id FROM license_vault.records \
            WHERE kind IN ('email', 'name', 'member', 'buyer', 'organization', 'order') AND octet_length(value) <= 2000 \
                AND brand = $1 AND value ~ $2 ORDER BY id DESC OFFSET 0) found, \
        LATERAL (SELECT * FROM license_vault.records WHERE id = found.id OFFSET 0) record \
        WHERE subject <> $1 AND CASE WHEN kind IN ('email', 'name') THEN true ELSE concat_ws(e'\\n', value::json->>'email', \
            value::json->>'name', value::json->>'order_ref', value::json->>'metadata') ~ $2 END LIMIT $3";
    sqlx::query_as(sql)
        .bind(brand.0)
        .bind(in_any_case(text))
        .bind(i64::from(limit))
        .fetch_all(connection)
        .await
}

/// A regular expression that matches just this text. `ILIKE` would fold only the letters that the database's locale
/// knows, which for `C` are ASCII's.
pub fn in_any_case(text: &str) -> String {
    let class = |letter: char| {
        let forms = [letter].into_iter().chain(letter.to_lowercase().take(1));
        let forms = forms.chain(letter.to_uppercase().take(1).filter(|_| letter.to_uppercase().len() == 1));
        format!("[{}]", String::from_iter(forms.map(|form| format!("\\U{:08x}", u32::from(form)))))
    };
    text.chars().map(class).collect()
}

/// The keys that these organizations hold.
pub async fn keys_of_organizations(
    connection: &mut PgConnection,
    organizations: &[Uuid],
    limit: u32,
) -> sqlx::Result<Vec<KeyId>> {
    let query =
        sqlx::query_scalar("SELECT id FROM read.license_keys WHERE organization_id = ANY($1) LIMIT $2");
    Ok(query
        .bind(organizations)
        .bind(i64::from(limit))
        .fetch_all(connection)
        .await?
        .into_iter()
        .map(KeyId)
        .collect())
}

/// Whether the organization holds a key besides `key` whose present address has this lookup.
pub async fn has_other_key(
    connection: &mut PgConnection,
    organization: OrganizationId,
    key: KeyId,
    lookup: &[u8],
) -> sqlx::Result<bool> {
    let sql = "SELECT EXISTS (SELECT FROM (SELECT * FROM license_vault.records WHERE lookup = $3 OFFSET 0) address \
        JOIN read.license_keys k ON k.id = address.subject AND k.customer_record = address.id \
        WHERE k.organization_id = $1 AND k.id <> $2)";
    sqlx::query_scalar(sql).bind(organization.0).bind(key.0).bind(lookup).fetch_one(connection).await
}

/// All the addresses of the keys that have or had this one.
pub async fn addresses_beside(
    connection: &mut PgConnection,
    brand: BrandId,
    lookup: &[u8],
) -> sqlx::Result<Vec<String>> {
    let sql = "SELECT DISTINCT other.value FROM license_vault.records own JOIN license_vault.records other USING (subject, kind) \
        WHERE own.lookup = $1 AND own.brand = $2 AND kind = $3";
    sqlx::query_scalar(sql)
        .bind(lookup)
        .bind(brand.0)
        .bind(<&str>::from(Kind::Email))
        .fetch_all(connection)
        .await
}
