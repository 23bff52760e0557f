//! Fetches from Stripe's API what a webhook event leaves out.

use ledger_app::billing::StripeNotice;
use ledger_domain::Timestamp;
use ledger_domain::purchase::{Checkout, Fact, InvoiceState};
use ledger_store::Result;
use serde_json::Value;

use super::client::{Client, notices_in, unreadable};
use super::parse::{is_path_segment, sale_items, set_invoice_lines};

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
        enriched.extend(fetch_checkout_of_invoice(client, &mut notice).await?);
        enriched.push(notice);
    }
    Ok(enriched)
}

/// Whether [`enrich`] would call Stripe for this fact.
pub(super) fn is_incomplete(object: &Value, fact: &Fact) -> bool {
    lacks_line_items(object, fact) || lacks_payment_links(object, fact) || may_be_of_checkout(fact)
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
    matches!(fact, Fact::Refund { .. } | Fact::RefundAttempt(_) | Fact::Dispute { .. })
        && id(&object["invoice"]).is_none()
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
            set_invoice_lines(invoice, &lines.into()).map_err(unreadable)?;
        }
        Fact::Checkout(_)
        | Fact::Invoice(_)
        | Fact::Subscription(_)
        | Fact::Payment { .. }
        | Fact::Refund { .. }
        | Fact::RefundAttempt(_)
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
        // A link has no date.
        links.extend(notices_in(&payment, Timestamp::default())?);
    }
    links.extend(charge_link);
    Ok(links)
}

pub(super) fn may_be_of_checkout(fact: &Fact) -> bool {
    matches!(fact, Fact::Invoice(invoice) if invoice.is_one_off() && invoice.state == InvoiceState::Paid)
}

/// An invoice does not say that a checkout made it, and lacks that one's metadata. Also adds its payments to it.
async fn fetch_checkout_of_invoice(client: &Client, notice: &mut StripeNotice) -> Result<Vec<StripeNotice>> {
    let is_due = may_be_of_checkout(&notice.fact);
    let (Fact::Invoice(invoice), true) = (&mut notice.fact, is_due) else { return Ok(Vec::new()) };
    if invoice.payment.is_empty() && invoice.amounts().is_some_and(|amounts| amounts.paid > 0) {
        let payments =
            client.list_all("/invoice_payments", &[("invoice", &invoice.id), ("status", "paid")]).await?;
        invoice
            .payment
            .extend(payments.iter().filter_map(|payment| id(&payment["payment"]["payment_intent"])));
    }
    let sessions = match (intent_among(&invoice.payment), &notice.customer_id) {
        (Some(intent), _) => sessions_with(client, ("payment_intent", intent)).await?,
        // A coupon can leave nothing to pay.
        (None, Some(customer)) => {
            let mut sessions = sessions_with(client, ("customer", customer)).await?;
            sessions.retain(|session| id(&session["invoice"]).as_ref() == Some(&invoice.id));
            sessions
        }
        (None, None) => Vec::new(),
    };
    let mut notices = Vec::new();
    for session in sessions {
        for mut checkout in notices_in(&session, Timestamp::default())? {
            fetch_line_items(client, &session, &mut checkout.fact).await?;
            notices.push(StripeNotice {
                invoice: Some(invoice.id.clone()),
                cause: notice.cause.clone(),
                ..checkout
            });
        }
    }
    Ok(notices)
}

/// Whether Stripe confirms that a refunded or disputed payment was for neither an invoice nor a checkout, and so for
/// no license. `notices` are an event's, once they are enriched.
pub(super) async fn bought_nothing(
    client: &Client,
    object: &Value,
    notices: &[StripeNotice],
) -> Result<bool> {
    let [notice] = notices else { return Ok(false) };
    let intent = id(&object["payment_intent"]).filter(|_| lacks_payment_links(object, &notice.fact));
    let Some(intent) = intent else { return Ok(false) };
    Ok(sessions_with(client, ("payment_intent", &intent)).await?.is_empty())
}

async fn sessions_with(client: &Client, filter: (&str, &str)) -> Result<Vec<Value>> {
    client.list_all("/checkout/sessions", &[filter, ("expand[]", "data.line_items")]).await
}

fn intent_among(ids: &[String]) -> Option<&String> {
    ids.iter().find(|id| id.starts_with("pi_"))
}

fn id(reference: &Value) -> Option<String> {
    reference.as_str().or(reference["id"].as_str()).filter(|id| is_path_segment(id)).map(str::to_owned)
}
