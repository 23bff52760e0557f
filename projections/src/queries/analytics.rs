//! The query behind a brand's analytics. It reads [tallies](crate::tallies), and single licenses only if they end
//! today or changed their plan in the period.

use chrono::{DateTime, NaiveDate};
use ledger_domain::{BrandId, ProductId, Timestamp};
use sqlx::PgConnection;

/// Every license that began also has a day on which it ends. So those that were usable before the period are the ones
/// that end in or after it, less those that begin then, and no earlier day is read.
///
/// A tally counts under the product that a license had at the time. `moved` shifts its sale and its seats to the
/// product that it has now.
const FIGURES: &str = "
    WITH bounds AS (
        SELECT ($2 AT TIME ZONE 'UTC')::date AS first, ($3 AT TIME ZONE 'UTC')::date AS today
    ), days AS MATERIALIZED (
        SELECT * FROM read.tallies WHERE brand = $1 AND day >= ($2 AT TIME ZONE 'UTC')::date
    ), ending_today AS MATERIALIZED (
        SELECT product_id, count(*) AS ending, count(*) FILTER (WHERE seat_limit IS NULL) AS unlimited,
            sum(seats_used) AS seats_used, coalesce(sum(seat_limit), 0) AS seats_total
        FROM read.licenses WHERE brand = $1 AND (status = 'valid') IS TRUE AND usable_until >= $3
            AND usable_until < date_trunc('day', $3, 'UTC') + interval '24 hours -1 us'
        GROUP BY 1
    ), usable AS (
        SELECT * FROM ending_today
        UNION ALL SELECT product_id, ending, ending_unlimited, ending_seats_used, ending_seats_total
            FROM days, bounds WHERE day > today
    ), moved AS MATERIALIZED (
        SELECT l.product_id, (fact.at AT TIME ZONE 'UTC')::date AS day, figure, change.previous_product_id
        FROM (SELECT DISTINCT license_id FROM read.plan_changes WHERE brand = $1 AND changed_at >= $2) changed
        JOIN read.licenses l ON l.id = changed.license_id, LATERAL (
            SELECT l.created_at, 'licenses'
            UNION ALL SELECT seat.* FROM read.activations,
                LATERAL (VALUES (activated_at, 'activations'), (deactivated_at, 'deactivations')) seat
            WHERE license_key_id = l.license_key_id AND license_id = l.id OFFSET 0
        ) fact (at, figure), LATERAL (
            SELECT previous_product_id FROM read.plan_changes
            WHERE license_key_id = l.license_key_id AND license_id = l.id AND changed_at >= fact.at
            ORDER BY changed_at LIMIT 1
        ) change
        WHERE fact.at >= $2
    ), facts (product_id, day, figure, amount) AS (
        SELECT product_id, fact.* FROM days, bounds, LATERAL (VALUES
            (first, 'became_active', ending - began),
            (day, 'became_active', began - CASE WHEN day <= today THEN ending ELSE 0 END),
            (day, 'licenses', licenses), (day, 'renewals', renewals),
            (day, 'trials', trials), (day, 'conversions', conversions),
            (day, 'activations', activations), (day, 'deactivations', deactivations)) fact
        UNION ALL SELECT product_id, today, 'became_active', ending FROM ending_today, bounds
        UNION ALL SELECT product_id, first, fact.* FROM usable, bounds, LATERAL (VALUES
            ('active_now', ending), ('unlimited', unlimited), ('seats_used', seats_used), ('seats_total', seats_total)) fact
        UNION ALL SELECT product_id, day, figure, 1 FROM moved
        UNION ALL SELECT previous_product_id, day, figure, -1 FROM moved
    )
    SELECT product_id, least(day, today), figure, sum(amount)::bigint FROM facts, bounds
    WHERE amount <> 0 GROUP BY 1, 2, 3";

#[derive(Clone, Copy, PartialEq, Eq, Hash, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub enum Figure {
    /// Licenses that became usable, minus those that stopped being usable. The first day includes all earlier days.
    BecameActive,
    Licenses,
    Renewals,
    Activations,
    Deactivations,
    Trials,
    Conversions,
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
