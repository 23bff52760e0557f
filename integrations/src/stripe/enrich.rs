//! Fetches from Stripe's API what a webhook event leaves out.

use ledger_app::billing::StripeNotice;
use ledger_domain::Timestamp;
use ledger_domain::purchase::{Checkout, Fact};
use ledger_store::Result;
use serde_json::Value;

use super::client::{Client, notices_in, unreadable};
use super::parse::{invoice_lines, sale_items};

/// `object` is the event's `data.object`, or on a retry the [stub](super::parse::stub_of) that was stored of it.
pub(super) async fn enrich(
    client: &Client,
    object: &Value,
    notices: Vec<StripeNotice>,
) -> Result<Vec<StripeNotice>> {
    let mut enriched = Vec::new();
    for mut notice in notices {
        fetch_line_items(client, object, &mut notice.fact).await?;
        enriched.extend(fetch_payment_links(client, object, &notice).await?);
        enriched.push(notice);
    }
    Ok(enriched)
}

/// Whether [`enrich`] would call Stripe for this fact.
pub(super) fn is_incomplete(object: &Value, fact: &Fact) -> bool {
    lacks_line_items(object, fact) || lacks_payment_links(object, fact)
}

/// An event has none of a checkout's line items, and only the first lines of an invoice.
fn lacks_line_items(object: &Value, fact: &Fact) -> bool {
    match fact {
        Fact::Checkout(Checkout { sale: Some(sale), .. }) => {
            sale.items.is_empty() || object["line_items"]["has_more"] == true
        }
        Fact::Invoice(_) => object["lines"]["has_more"] == true,
        _ => false,
    }
}

fn lacks_payment_links(object: &Value, fact: &Fact) -> bool {
    matches!(fact, Fact::Refund { .. } | Fact::Dispute { .. }) && id(&object["invoice"]).is_none()
}

pub(super) async fn fetch_line_items(client: &Client, object: &Value, fact: &mut Fact) -> Result<()> {
    let is_lacking = lacks_line_items(object, fact);
    match fact {
        Fact::Checkout(Checkout { id, sale: Some(sale), .. }) if is_lacking => {
            let items = client.list_all(&format!("/checkout/sessions/{id}/line_items"), &[]).await?;
            sale.items = sale_items(&items.into()).map_err(unreadable)?;
        }
        Fact::Invoice(invoice) if is_lacking => {
            let lines = client.list_all(&format!("/invoices/{}/lines", invoice.id), &[]).await?;
            invoice.lines = invoice_lines(&lines.into()).map_err(unreadable)?;
        }
        Fact::Checkout(_)
        | Fact::Invoice(_)
        | Fact::Subscription(_)
        | Fact::Payment { .. }
        | Fact::Refund { .. }
        | Fact::Dispute { .. } => {}
    }
    Ok(())
}

/// Notices that tie a refund's or a dispute's payment to its invoice. Apply them first, in this order.
pub(super) async fn fetch_payment_links(
    client: &Client,
    object: &Value,
    notice: &StripeNotice,
) -> Result<Vec<StripeNotice>> {
    if !lacks_payment_links(object, &notice.fact) {
        return Ok(Vec::new());
    }
    let mut charge_link = None;
    let intent = match (id(&object["payment_intent"]), id(&object["charge"])) {
        (Some(intent), _) => intent,
        (None, Some(charge)) => {
            let fetched = client.get(&format!("/charges/{charge}"), &[]).await?;
            let Some(intent) = id(&fetched["payment_intent"]) else { return Ok(Vec::new()) };
            let fact = Fact::Payment { ids: vec![charge, intent.clone()] };
            charge_link = Some(StripeNotice { fact, ..notice.clone() });
            intent
        }
        (None, None) => return Ok(Vec::new()),
    };
    let query = [("payment[type]", "payment_intent"), ("payment[payment_intent]", intent.as_str())];
    let mut links = Vec::new();
    for payment in client.list_all("/invoice_payments", &query).await? {
        // Only a subscription's snapshot is dated.
        links.extend(notices_in(&payment, Timestamp::default())?);
    }
    links.extend(charge_link);
    Ok(links)
}

fn id(reference: &Value) -> Option<String> {
    reference.as_str().or(reference["id"].as_str()).map(str::to_owned)
}
