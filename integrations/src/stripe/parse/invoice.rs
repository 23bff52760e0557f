use ledger_domain::purchase::{BuyerSource, Fact, Invoice, InvoiceState, Item};

use super::field::{Field, ids};
use super::{ParseResult, Parsed, Unreadable, buyer, purchase_notice};

pub(super) fn parse(cause: &str, invoice: &Field<'_>, state: InvoiceState) -> ParseResult {
    let details = invoice.at("parent.subscription_details").or(invoice.at("subscription_details"));
    let all_lines = invoice.at("lines.data");
    let named = invoice.at("subscription").or(details.at("subscription"));
    let named = all_lines.each().iter().filter(|line| pays_for_period(line)).fold(named, |named, line| {
        named.or(line.at("subscription")).or(line.at("parent.subscription_item_details.subscription"))
    });
    let Some(subscription) = named.optional_id()? else {
        return Ok(Parsed::Ignored("The invoice is for no subscription"));
    };
    // A paid invoice needs all its lines, since they say what was bought. A failed or voided one counts without them.
    let lines = lines(&all_lines).filter(|line| line.is_ok() || state == InvoiceState::Paid);
    let payments = invoice.at("payments.data").each();
    let payments = payments.iter().map(|payment| payment.at("payment")).chain([invoice.clone()]);
    let fact = Fact::Invoice(Invoice {
        id: invoice.at("id").id()?,
        state,
        lines: lines.collect::<Result<_, _>>()?,
        payment: ids(payments.flat_map(|payment| [payment.at("charge"), payment.at("payment_intent")]))?,
        organization_id: details.organization(),
    });
    let buyer = buyer(BuyerSource::Invoice, &invoice.at("customer_email"), &invoice.at("customer_name"));
    Ok(purchase_notice(cause, subscription, fact, invoice, buyer))
}

/// The state of an invoice fetched from the API. For a webhook, the event's type is more reliable.
pub(super) fn state(invoice: &Field<'_>) -> Option<InvoiceState> {
    // A bank debit under way is open and attempted too, but has no next attempt.
    let is_retried = invoice.at("attempted").is_true() && invoice.at("next_payment_attempt").is_set();
    match invoice.at("status").text() {
        Some("paid") => Some(InvoiceState::Paid),
        Some("void" | "uncollectible") => Some(InvoiceState::Voided),
        Some("open") if is_retried => Some(InvoiceState::Failed),
        None if invoice.at("paid").is_true() => Some(InvoiceState::Paid),
        _ => None,
    }
}

pub(super) fn lines(lines: &Field<'_>) -> impl Iterator<Item = Result<Item, Unreadable>> {
    lines.each().into_iter().filter(pays_for_period).map(|line| {
        let item =
            line.at("subscription_item").or(line.at("parent.subscription_item_details.subscription_item"));
        Ok(Item {
            id: item.id().ok(),
            period_end: line.at("period.end").time()?,
            period_start: line.at("period.start").time()?,
            price_id: line.price().id()?,
            quantity: line.at("quantity").quantity()?,
        })
    })
}

fn pays_for_period(line: &Field<'_>) -> bool {
    let kind = line.at("type").or(line.at("parent.type"));
    let proration = line.at("proration").or(line.at("parent.subscription_item_details.proration"));
    matches!(kind.text(), None | Some("subscription" | "subscription_item_details")) && !proration.is_true()
}
