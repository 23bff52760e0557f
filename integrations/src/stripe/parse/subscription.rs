use ledger_domain::Timestamp;
use ledger_domain::purchase::{
    Fact, Item, Previous, SnapshotSource, SubscriptionSnapshot, SubscriptionStatus,
};

use super::field::Field;
use super::{ParseResult, Unreadable, purchase_notice};

pub(super) fn parse(
    cause: &str,
    subscription: &Field<'_>,
    previous: &Field<'_>,
    as_of: Timestamp,
    source: SnapshotSource,
) -> ParseResult {
    let (id, status) = (subscription.at("id").id()?, status(&subscription.at("status"))?);
    let items = match items(subscription, as_of) {
        // An ended subscription must end its license even if its items cannot be read.
        Err(_) if status.is_final() => Vec::new(),
        items => items?,
    };
    let collection = subscription.at("collection_method").or(subscription.at("billing"));
    let snapshot = SubscriptionSnapshot {
        as_of,
        source,
        status,
        items,
        charges_automatically: collection.text() != Some("send_invoice"),
        is_ending: is_ending(&subscription.at("cancel_at"), &subscription.at("cancel_at_period_end")),
        latest_invoice: subscription.at("latest_invoice").id().ok(),
        organization_id: subscription.organization(),
        previous: previous_values(subscription, previous),
        ends_at: subscription
            .at("cancel_at")
            .time()
            .ok()
            .filter(|_| !subscription.at("cancel_at_period_end").is_true()),
        is_collection_paused: subscription.at("pause_collection").is_set(),
        days_until_due: subscription.at("days_until_due").amount().and_then(|days| days.try_into().ok()),
    };
    Ok(purchase_notice(cause, id, Fact::Subscription(snapshot), subscription, None))
}

fn status(field: &Field<'_>) -> Result<SubscriptionStatus, Unreadable> {
    field.text().and_then(|text| text.parse().ok()).ok_or_else(|| field.expected("a known status"))
}

fn is_ending(cancel_at: &Field<'_>, at_period_end: &Field<'_>) -> bool {
    cancel_at.is_set() || at_period_end.is_true()
}

fn items(subscription: &Field<'_>, as_of: Timestamp) -> Result<Vec<Item>, Unreadable> {
    let item = |item: &Field<'_>, id| -> Result<Item, Unreadable> {
        let period = |key| item.at(key).or(subscription.at(key));
        let period_end = period("current_period_end").time()?;
        Ok(Item {
            id,
            period_end,
            // The start can only shorten a license, so a missing one gets a default instead of failing the event.
            period_start: period("current_period_start").time().unwrap_or(as_of.min(period_end)),
            price_id: item.price().id()?,
            quantity: item.at("quantity").quantity()?,
        })
    };
    match subscription.at("items.data").each().as_slice() {
        // The oldest versions have one plan, on the subscription itself.
        [] if subscription.at("plan").is_set() => Ok(vec![item(subscription, None)?]),
        [] => Err(subscription.at("items.data").expected("a list of items")),
        items => items.iter().map(|each| item(each, each.at("id").id().ok())).collect(),
    }
}

/// The values before the change. They only order events with the same timestamp, so an unreadable one counts as
/// unchanged.
fn previous_values(subscription: &Field<'_>, previous: &Field<'_>) -> Previous {
    let item = previous.at("items.data").each().into_iter().next().unwrap_or_else(|| previous.clone());
    let before = |key| if previous.has(key) { previous.at(key) } else { subscription.at(key) };
    let quantity = item.at("quantity").or(previous.at("quantity"));
    let items = previous.at("items.data");
    let has_several =
        items.is_set() && items.each().len().max(subscription.at("items.data").each().len()) > 1;
    Previous {
        items: super::checkout::items(&items).ok().filter(|_| has_several),
        is_collection_paused: previous
            .has("pause_collection")
            .then(|| previous.at("pause_collection").is_set()),
        status: status(&previous.at("status")).ok(),
        is_ending: (previous.has("cancel_at") || previous.has("cancel_at_period_end"))
            .then(|| is_ending(&before("cancel_at"), &before("cancel_at_period_end"))),
        price_id: item.price().or(previous.price()).id().ok(),
        quantity: quantity.quantity().ok().filter(|_| quantity.is_set()),
        period_end: item.at("current_period_end").or(previous.at("current_period_end")).time().ok(),
    }
}
