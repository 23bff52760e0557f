//! The query behind a brand's analytics. It scans all the brand's licenses and activations, so that writes need not
//! maintain counters.

use chrono::{DateTime, NaiveDate};
use ledger_domain::{BrandId, ProductId, Timestamp};
use sqlx::PgConnection;

/// A span is a stretch in which a license was usable. It counts from the day it began, and stops on the day it ended.
const FIGURES: &str = "
    WITH spans AS MATERIALIZED (
        SELECT license_id, product_id, since, CASE WHEN until <= $3 OR is_replaced THEN until END AS until FROM (
            SELECT *, lead(since) OVER later IS NOT NULL AS is_replaced,
                least(lead(since) OVER later, usable_until + interval '1 microsecond') AS until
            FROM read.standings WHERE brand = $1 WINDOW later AS (PARTITION BY license_id ORDER BY since)
        ) standings WHERE NOT is_held AND (until IS NULL OR until > since)
    ), facts (product_id, at, figure, amount) AS (
        SELECT product_id, greatest(since, $2), 'became_active', 1 FROM spans
        UNION ALL SELECT product_id, greatest(until, $2), 'became_active', -1 FROM spans WHERE until IS NOT NULL
        UNION ALL SELECT product_id, created_at, 'licenses', 1 FROM read.licenses WHERE brand = $1
        UNION ALL SELECT product_id, renewed_at, 'renewals', 1 FROM read.renewals WHERE brand = $1
        UNION ALL SELECT product_id, activated_at, 'activations', 1
            FROM read.activations JOIN read.licenses l ON l.id = license_id WHERE brand = $1
        UNION ALL SELECT product_id, deactivated_at, 'deactivations', 1
            FROM read.activations JOIN read.licenses l ON l.id = license_id WHERE brand = $1
        UNION ALL SELECT l.product_id, $2, figure, amount FROM spans JOIN read.licenses l ON l.id = license_id,
            LATERAL (VALUES ('active_now', 1), ('seats_used', seats_used), ('seats_total', coalesce(seat_limit, 0)),
                ('unlimited', (seat_limit IS NULL)::integer)) seats (figure, amount)
            WHERE until IS NULL
    )
    SELECT product_id, (least(at, greatest($2, $3)) AT TIME ZONE 'UTC')::date AS date, figure, sum(amount) AS amount
    FROM facts WHERE at >= $2 GROUP BY 1, 2, 3";

#[derive(Clone, Copy, PartialEq, Eq, Hash, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Figure {
    /// Licenses that became usable, minus those that stopped being usable. The first day includes all earlier days.
    BecameActive,
    Licenses,
    Renewals,
    Activations,
    Deactivations,
    // The figures below describe the licenses that are usable now. Their date has no meaning.
    ActiveNow,
    SeatsUsed,
    SeatsTotal,
    Unlimited,
}

pub struct Sum {
    pub product_id: ProductId,
    pub date: NaiveDate,
    pub figure: Figure,
    pub amount: i64,
}

pub async fn sums(
    connection: &mut PgConnection,
    brand: BrandId,
    since: Timestamp,
    now: Timestamp,
) -> sqlx::Result<Vec<Sum>> {
    let query = sqlx::query_as(FIGURES).bind(brand.0).bind(DateTime::from(since)).bind(DateTime::from(now));
    let sum = |(product, date, figure, amount): (_, _, String, _)| {
        let figure = figure.parse().map_err(sqlx::Error::decode)?;
        Ok(Sum { product_id: ProductId(product), date, figure, amount })
    };
    query.fetch_all(connection).await?.into_iter().map(sum).collect()
}
