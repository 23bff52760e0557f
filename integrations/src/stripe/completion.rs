//! What an event leaves out and Stripe's API can tell.

use ledger::{Notice, Result};
use ledger_domain::Timestamp;
use ledger_domain::purchase::{Checkout, Fact};
use serde_json::Value;

use super::Account;
use super::client::{Client, notices_in, unreadable};
use super::read::{invoice_lines, sale_items};

/// `object` is the event's own. On a later try it is only its [outline](super::read::outline).
pub async fn complete(
    account: &Account,
    object: &Value,
    notices: Vec<Notice>,
) -> Result<Vec<Notice>, String> {
    let completing = async {
        let Some(client) = Client::of(account)? else { return Ok(notices) };
        let mut completed = Vec::new();
        for mut notice in notices {
            add_parts(&client, object, &mut notice.fact).await?;
            completed.extend(links(&client, object, &notice).await?);
            completed.push(notice);
        }
        Ok(completed)
    };
    completing.await.map_err(|error: ledger::Error| error.to_string())
}

/// An event has none of a checkout's line items, and only the first lines of an invoice.
pub(super) async fn add_parts(client: &Client, object: &Value, fact: &mut Fact) -> Result<()> {
    match fact {
        Fact::Checkout(Checkout { id, sale: Some(sale), .. })
            if sale.items.is_empty() || object["line_items"]["has_more"] == true =>
        {
            let items = client.parts(&format!("/checkout/sessions/{id}/line_items"), &[]).await?;
            sale.items = sale_items(&items.into()).map_err(unreadable)?;
        }
        Fact::Invoice(invoice) if object["lines"]["has_more"] == true => {
            let lines = client.parts(&format!("/invoices/{}/lines", invoice.id), &[]).await?;
            invoice.lines = invoice_lines(&lines.into()).map_err(unreadable)?;
        }
        _ => {}
    }
    Ok(())
}

/// Notices that tie a refund's or a dispute's payment to its invoice. Apply them first, in this order.
pub(super) async fn links(client: &Client, object: &Value, notice: &Notice) -> Result<Vec<Notice>> {
    if !matches!(notice.fact, Fact::Refund { .. } | Fact::Dispute { .. }) || id(&object["invoice"]).is_some()
    {
        return Ok(Vec::new());
    }
    let mut charge_link = None;
    let intent = match (id(&object["payment_intent"]), id(&object["charge"])) {
        (Some(intent), _) => intent,
        (None, Some(charge)) => {
            let fetched = client.get(&format!("/charges/{charge}"), &[]).await?;
            let Some(intent) = id(&fetched["payment_intent"]) else { return Ok(Vec::new()) };
            let fact = Fact::Payment { ids: vec![charge, intent.clone()] };
            charge_link = Some(Notice { fact, ..notice.clone() });
            intent
        }
        (None, None) => return Ok(Vec::new()),
    };
    let query = [("payment[type]", "payment_intent"), ("payment[payment_intent]", intent.as_str())];
    let mut links = Vec::new();
    for payment in client.parts("/invoice_payments", &query).await? {
        // Only a subscription's snapshot is dated.
        links.extend(notices_in(&payment, Timestamp::default())?);
    }
    links.extend(charge_link);
    Ok(links)
}

fn id(reference: &Value) -> Option<String> {
    reference.as_str().or(reference["id"].as_str()).map(str::to_owned)
}
