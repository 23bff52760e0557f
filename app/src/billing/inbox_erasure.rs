//! Keeps an erased customer's data out of the payloads in Stripe's inbox.

use std::collections::BTreeSet;
use std::time::Duration;

use ledger_domain::purchase::Purchase;
use ledger_domain::vault::{Lookup, email_lookup};
use ledger_domain::{BrandId, Email};
use ledger_projections::stripe_uuid;
use ledger_store::{Database, Result};
use serde_json::Value;
use sqlx::PgConnection;
use uuid::Uuid;

use super::inbox::{StripeInbox, execute};

const PURCHASES_CHECKED_MAX: usize = 8;
const DRAIN_POLLS_MAX: u32 = 20;
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(100);

impl StripeInbox {
    /// Whether keeping this payload would undo an erasure.
    pub async fn is_about_erased_buyer(&self, brand: BrandId, payload: &Value) -> Result<bool> {
        for stripe_id in
            strings_in(payload).into_iter().filter(|text| is_purchase_id(text)).take(PURCHASES_CHECKED_MAX)
        {
            if self.database.replay::<Purchase>(stripe_uuid(brand, stripe_id)).await?.is_buyer_erased {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Waits up to two seconds for pending events that mention this address, so that an erasure sees their effect.
pub(crate) async fn drain_stripe_events(database: &Database, brand: BrandId, address: Lookup) -> Result<()> {
    let sql = "SELECT EXISTS (SELECT FROM live.stripe_events WHERE brand = $1 AND state = 'pending' AND $2 = ANY(mentions))";
    for _ in 0..DRAIN_POLLS_MAX {
        let read = sqlx::query_scalar::<_, bool>(sql).bind(brand.0).bind(address);
        if !database.run("stripe_inbox", async |db: &mut PgConnection| read.fetch_one(db).await).await? {
            break;
        }
        tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
    }
    Ok(())
}

/// Drops the payloads that hold this address or are about these purchases.
pub(crate) async fn erase_stripe_events(
    database: &Database,
    brand: BrandId,
    address: Lookup,
    purchases: &[Uuid],
) -> Result<()> {
    // Keep a pending event that lacks the address: it may still end a license that survives the erasure, and its
    // payload is dropped once it is processed. Rows are locked in the order that settling a batch locks them.
    let sql = "UPDATE live.stripe_events \
        SET state = 'erased', reason = NULL, payload = NULL, mentions = NULL, awaits = NULL, due_at = NULL \
        WHERE brand = $1 AND id = ANY(ARRAY(SELECT id FROM live.stripe_events \
            WHERE brand = $1 AND (mentions @> ARRAY[$2] OR mentions && $3 AND state <> 'pending') \
            ORDER BY id FOR UPDATE))";
    let purchases = Vec::from_iter(purchases.iter().map(|id| id.into_bytes()));
    execute(database, sqlx::query(sql).bind(brand.0).bind(address).bind(purchases)).await
}

/// The addresses and purchases that a payload mentions. It searches every string and assumes no layout, since the
/// payloads that stay in the inbox are those that could not be parsed.
pub(super) fn mentions(brand: BrandId, payload: &Value) -> Vec<Lookup> {
    let mention = |text: &str| match Email::parse(text) {
        Ok(email) => Some(email_lookup(email.as_str())),
        Err(_) => is_purchase_id(text).then(|| stripe_uuid(brand, text).into_bytes()),
    };
    strings_in(payload).into_iter().filter_map(mention).collect()
}

fn is_purchase_id(text: &str) -> bool {
    ["sub_", "cs_", "in_"].iter().any(|prefix| text.starts_with(prefix))
}

fn strings_in(payload: &Value) -> BTreeSet<&str> {
    match payload {
        Value::String(text) => BTreeSet::from([text.as_str()]),
        Value::Array(values) => values.iter().flat_map(strings_in).collect(),
        Value::Object(fields) => fields.values().flat_map(strings_in).collect(),
        _ => BTreeSet::new(),
    }
}

/// The payloads that the inbox still has with this address in them, oldest first.
pub(crate) async fn stripe_payloads(
    database: &Database,
    brand: BrandId,
    address: Lookup,
    limit: u32,
) -> Result<Vec<String>> {
    let sql = "SELECT payload FROM live.stripe_events WHERE brand = $1 AND mentions @> ARRAY[$2] AND payload IS NOT NULL \
        ORDER BY id LIMIT $3";
    let read = sqlx::query_scalar(sql).bind(brand.0).bind(address).bind(i64::from(limit));
    database.run("stripe_inbox", async |db: &mut PgConnection| read.fetch_all(db).await).await
}
