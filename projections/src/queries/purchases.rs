//! Queries on Stripe purchases.

use ledger_domain::{BrandId, KeyId, OrganizationId, VaultId};
use sqlx::{FromRow, PgConnection, Row};
use uuid::Uuid;

use super::KeysetPage;
use crate::PurchaseRow;

/// The purchase that one of these payments was for, preferring one that gave a license. `ids` come from [`crate::stripe_uuid`].
pub async fn paid_by(connection: &mut PgConnection, ids: &[Uuid]) -> sqlx::Result<Option<PurchaseRow>> {
    let sql = "SELECT purchase.* FROM read.payments payment JOIN read.purchases purchase ON purchase.id = payment.purchase_id \
        WHERE payment.payment = ANY($1) ORDER BY purchase.license_id LIMIT 1";
    sqlx::query_as(sql).bind(ids).fetch_optional(connection).await
}

/// The oldest other fulfilled purchase by a Stripe customer, found by the vault's lookup.
pub async fn first_of_customer(
    connection: &mut PgConnection,
    brand: BrandId,
    lookup: &[u8],
    except_stripe_id: &str,
) -> sqlx::Result<Option<PurchaseRow>> {
    let sql = "WITH found AS MATERIALIZED (SELECT purchase.* FROM license_vault.records record \
            JOIN read.purchases purchase ON purchase.id = record.subject \
            WHERE lookup = $1 AND record.brand = $2 AND organization_id IS NOT NULL AND stripe_id <> $3) \
        SELECT * FROM found ORDER BY opened_at LIMIT 1";
    sqlx::query_as(sql).bind(lookup).bind(brand.0).bind(except_stripe_id).fetch_optional(connection).await
}

/// Newest first.
pub async fn of_organization(
    connection: &mut PgConnection,
    organization: OrganizationId,
    limit: u32,
) -> sqlx::Result<Vec<PurchaseRow>> {
    let sql = "SELECT * FROM read.purchases WHERE organization_id = $1 ORDER BY opened_at DESC LIMIT $2";
    sqlx::query_as(sql).bind(organization.0).bind(i64::from(limit)).fetch_all(connection).await
}

/// The organization's subscriptions whose first payment is under way, newest first.
pub async fn pending_for(
    connection: &mut PgConnection,
    brand: BrandId,
    organization: OrganizationId,
    limit: u32,
) -> sqlx::Result<Vec<PurchaseRow>> {
    let sql = "SELECT * FROM read.purchases WHERE pending_for = $1 AND (brand = $2) IS TRUE ORDER BY opened_at DESC LIMIT $3";
    sqlx::query_as(sql).bind(organization.0).bind(brand.0).bind(i64::from(limit)).fetch_all(connection).await
}

#[derive(Clone, Copy, Debug, Default)]
pub struct PurchaseFilter {
    pub key: Option<KeyId>,
    pub has_open_alerts: bool,
}

/// Those that gave a license or need attention, newest first.
pub async fn of_brand(
    connection: &mut PgConnection,
    brand: BrandId,
    filter: PurchaseFilter,
    page: KeysetPage,
) -> sqlx::Result<Vec<PurchaseRow>> {
    let scope = match filter.key {
        Some(_) => "license_key_id = $4 AND (brand = $1) IS TRUE",
        None => "$4::uuid IS NULL AND brand = $1",
    };
    let state = if filter.has_open_alerts {
        "has_open_alerts"
    } else {
        "(license_id IS NOT NULL OR has_open_alerts)"
    };
    let after = match page.after {
        Some(_) => "(opened_at, id) < ((SELECT opened_at FROM read.purchases WHERE id = $2), $2)",
        None => "$2::uuid IS NULL",
    };
    let sql = format!(
        "SELECT * FROM read.purchases WHERE {scope} AND {state} AND {after} ORDER BY opened_at DESC, id DESC LIMIT $3"
    );
    let read = sqlx::query_as(&sql).bind(brand.0).bind(page.after).bind(i64::from(page.limit));
    read.bind(filter.key.map(Uuid::from)).fetch_all(connection).await
}

/// Those that pay for one of these prices, which was not the brand's at the time, in the order of their ids.
pub async fn with_foreign_price(
    connection: &mut PgConnection,
    brand: BrandId,
    price_ids: &[String],
    page: KeysetPage,
) -> sqlx::Result<Vec<PurchaseRow>> {
    let sql = "SELECT * FROM read.purchases WHERE foreign_price_ids && $2 AND (brand = $1 AND id > $3) IS TRUE \
        ORDER BY id LIMIT $4";
    let read = sqlx::query_as(sql).bind(brand.0).bind(price_ids).bind(page.after.unwrap_or_default());
    read.bind(i64::from(page.limit)).fetch_all(connection).await
}

/// Of all brands, some that [need a review](ledger_domain::purchase::Purchase::needs_review).
pub async fn unreviewed(connection: &mut PgConnection, limit: u32) -> sqlx::Result<Vec<PurchaseRow>> {
    let sql = "SELECT * FROM read.purchases WHERE needs_review ORDER BY id LIMIT $1";
    sqlx::query_as(sql).bind(i64::from(limit)).fetch_all(connection).await
}

/// The purchases whose key or organization has, or once had, this address. Each comes with the stream that has it, and
/// that stream's record of it.
pub async fn near_address(
    connection: &mut PgConnection,
    brand: BrandId,
    email_lookup: &[u8],
) -> sqlx::Result<Vec<(PurchaseRow, Uuid, VaultId)>> {
    let sql = "SELECT purchase.*, email.subject, email.id AS record FROM license_vault.records email JOIN LATERAL ( \
            SELECT * FROM read.purchases WHERE license_key_id = email.subject AND email.kind = 'email' \
            UNION ALL SELECT * FROM read.purchases WHERE organization_id = email.subject AND email.kind = 'member' \
        OFFSET 0) purchase ON true WHERE email.lookup = $1 AND email.brand = $2";
    let rows = sqlx::query(sql).bind(email_lookup).bind(brand.0).fetch_all(connection).await?;
    let read =
        |row| Ok((PurchaseRow::from_row(row)?, row.try_get("subject")?, VaultId(row.try_get("record")?)));
    rows.iter().map(read).collect()
}
