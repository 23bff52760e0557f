//! A brand's licenses under a filter: in the order of their ids, or of their keys' last changes.

use std::ops::Range;

use chrono::DateTime;
use ledger_domain::license_key::Source;
use ledger_domain::vault::{order_lookup, stripe_customer_lookup};
use ledger_domain::{BrandId, ProductId, Status, Timestamp};
use sqlx::postgres::{PgArguments, PgRow};
use sqlx::query::Query;
use sqlx::{FromRow, PgConnection, Postgres, Row};
use strum::VariantArray;
use uuid::Uuid;

use super::KeysetPage;
use super::licenses::{OwnedLicense, SELECT, names};
use crate::stripe_uuid;

/// The most licenses that one page of a list sorts.
const SORTED_MAX: u32 = 2_000;

/// The ids of the licenses that a reference names: the brand's own, that of an order in the system that they were
/// imported from, or Stripe's id of a purchase, a payment or a customer.
const OF_ORDER: &str = "SELECT l.id FROM (SELECT * FROM license_vault.records WHERE lookup = $5 OFFSET 0) record \
        JOIN read.licenses l ON l.license_key_id = record.subject AND l.order_record = record.id \
    UNION ALL SELECT id FROM read.licenses WHERE imported->>'order_id' = $6 \
    UNION ALL SELECT unnest(further_license_ids || license_id) FROM read.purchases WHERE id = ANY(ARRAY(SELECT $7 \
        UNION ALL SELECT purchase_id FROM read.payments WHERE payment = $7 \
        UNION ALL SELECT subject FROM license_vault.records WHERE lookup = $8))";

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub status: Option<Status>,
    pub product: Option<ProductId>,
    pub expires_before: Option<Timestamp>,
    pub source: Option<Source>,
    pub order_ref: Option<String>,
}

impl Filter {
    /// Binds `$1` to `$8`, which every statement here has.
    fn bind<'sql>(&self, sql: &'sql str, brand: BrandId) -> Query<'sql, Postgres, PgArguments> {
        sqlx::query(sql)
            .bind(brand.0)
            .bind(names(self.status.as_ref().map_or(Status::VARIANTS, std::slice::from_ref)))
            .bind(self.product.map_or(brand.0, Uuid::from))
            .bind(self.expires_before.map(DateTime::from))
            .bind(self.order_ref.as_deref().map(order_lookup))
            .bind(self.order_ref.as_ref().map(|order_ref| order_ref.trim_start_matches('#').to_owned()))
            .bind(self.order_ref.as_deref().map(|id| stripe_uuid(brand, id)))
            .bind(self.order_ref.as_deref().map(stripe_customer_lookup))
    }

    /// The condition on a row of `read.licenses`, apart from its status.
    fn condition(&self) -> String {
        let owner = if self.product.is_some() { "product_id = $3" } else { "brand = $3" };
        let expiry = self.expires_before.map(|_| "expires_at < $4".to_owned());
        // Spelled out, so that the planner can use a partial index.
        let source = self.source.map(|source| format!("brand = $1 AND source = '{source}'"));
        let order = self.order_ref.as_ref().map(|_| format!("id = ANY(ARRAY({OF_ORDER}))"));
        Vec::from_iter([Some(owner.to_owned()), expiry, source, order].into_iter().flatten()).join(" AND ")
    }
}

pub async fn in_id_order(
    connection: &mut PgConnection,
    brand: BrandId,
    filter: &Filter,
    window: KeysetPage,
) -> sqlx::Result<Vec<OwnedLicense>> {
    let condition = filter.condition();
    // The comparison of rows keeps the planner from the primary key, where it may have to skip most of the table.
    let by_index = format!(
        "ARRAY(SELECT page.id FROM unnest($2::text[]) wanted, LATERAL (SELECT id FROM read.licenses \
             WHERE (status, id) > (wanted, $9) AND status <= wanted AND {condition} \
             ORDER BY status, id LIMIT $10) page ORDER BY id LIMIT $10)"
    );
    let by_sorting = |few: &str| {
        format!(
            "ARRAY(SELECT id FROM (SELECT * {few}) few WHERE {condition} AND status = ANY($2) AND id > $9 ORDER BY id LIMIT $10)"
        )
    };
    let ids = match (&filter.order_ref, filter.expires_before) {
        (Some(_), _) => by_sorting(&format!("FROM read.licenses WHERE id = ANY(ARRAY({OF_ORDER})) OFFSET 0")),
        (None, None) => by_index,
        // Where few expire that early, it is quicker to sort them than to look for them among all.
        (None, Some(_)) => {
            let first = format!(
                "FROM read.licenses WHERE brand = $1 AND expires_at < $4 ORDER BY expires_at LIMIT {SORTED_MAX}"
            );
            let sorted = by_sorting(&first);
            format!(
                "CASE WHEN (SELECT count(*) FROM (SELECT {first}) few) = {SORTED_MAX} THEN {by_index} ELSE {sorted} END"
            )
        }
    };
    let sql = format!("{SELECT} WHERE (l.brand = $1) IS TRUE AND l.id = ANY({ids}) ORDER BY l.id");
    let query = filter.bind(&sql, brand).bind(window.lower_bound()).bind(i64::from(window.limit));
    query.try_map(|row| OwnedLicense::from_row(&row)).fetch_all(connection).await
}

/// Where a license stands in the order of changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChangeOrder {
    /// That of its key's last event.
    pub position: u64,
    /// Among its key's licenses, from 1.
    pub number: u64,
}

/// A part of the log in which to look for changes.
pub struct ChangeWindow {
    pub positions: Range<u64>,
    /// Later events do not count yet.
    pub log_size: u64,
    pub since: Option<Timestamp>,
    pub after: ChangeOrder,
    pub limit: u32,
}

/// The licenses of the keys whose last event lies in the window. The log is the index, so no write pays for one.
pub async fn in_change_order(
    connection: &mut PgConnection,
    brand: BrandId,
    filter: &Filter,
    window: &ChangeWindow,
) -> sqlx::Result<Vec<(ChangeOrder, OwnedLicense)>> {
    let sql = format!(
        "SELECT position, number, owned.* FROM (SELECT position, number, id FROM ( \
             SELECT position, aggregate_id::uuid AS key FROM events event \
             WHERE brand = $1 AND position >= $9 AND position < $10 AND aggregate_type = 'license_key' \
                 AND ($12::text IS NULL OR payload->>'at' >= $12 COLLATE \"C\") \
                 AND coalesce((SELECT position >= $11 FROM events WHERE aggregate_type = 'license_key' \
                     AND aggregate_id = event.aggregate_id AND sequence = event.sequence + 1), true) \
             ORDER BY position OFFSET 0) changed, \
             LATERAL (SELECT *, row_number() OVER (ORDER BY id) AS number FROM read.licenses WHERE license_key_id = key) license \
             WHERE {} AND status = ANY($2) AND (position, number) > ($13, $14) ORDER BY position, number LIMIT $15) page, \
         LATERAL ({SELECT} WHERE l.id = page.id OFFSET 0) owned ORDER BY position, number",
        filter.condition()
    );
    let bigint = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
    let read = |row: PgRow| {
        let number = |column| row.try_get(column).map(i64::cast_unsigned);
        Ok((
            ChangeOrder { position: number("position")?, number: number("number")? },
            OwnedLicense::from_row(&row)?,
        ))
    };
    filter
        .bind(&sql, brand)
        .bind(bigint(window.positions.start))
        .bind(bigint(window.positions.end))
        .bind(bigint(window.log_size))
        .bind(window.since.map(Timestamp::to_sortable_string))
        .bind(bigint(window.after.position))
        .bind(bigint(window.after.number))
        .bind(i64::from(window.limit))
        .try_map(read)
        .fetch_all(connection)
        .await
}
