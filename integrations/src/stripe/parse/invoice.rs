use ledger_domain::purchase::{Amounts, BuyerSource, Fact, Invoice, InvoiceDetails, InvoiceState, Item};

use super::field::{Field, ids};
use super::{ParseResult, Parsed, Unreadable, buyer, purchase_notice};

pub(super) fn parse(cause: &str, invoice: &Field<'_>, state: InvoiceState) -> ParseResult {
    let parent = invoice.at("parent.subscription_details").or(invoice.at("subscription_details"));
    let lines = invoice.at("lines.data");
    let named = invoice.at("subscription").or(parent.at("subscription"));
    let named =
        lines.each().iter().filter(|line| !is_one_time(line)).fold(named, |named, line| {
            named.or(line.at("subscription")).or(parent_of(line).at("subscription"))
        });
    let (subscription, due_at) = (named.optional_id()?, invoice.at("due_date").time().ok());
    if subscription.is_none() && state != InvoiceState::Paid {
        return Ok(Parsed::Ignored("The invoice is for no subscription, and is not paid"));
    }
    if state == InvoiceState::Open && due_at.is_none() {
        return Ok(Parsed::Ignored("The invoice has been neither paid nor refused"));
    }
    let details = InvoiceDetails {
        created_at: invoice.at("created").or(invoice.at("date")).time().ok(),
        amounts: amounts(invoice),
        due_at,
        paid_at: invoice.at("status_transitions.paid_at").time().ok(),
        is_one_off: subscription.is_none(),
        ..InvoiceDetails::default()
    };
    let payments = invoice.at("payments.data").each().into_iter().filter(was_made);
    let payments = payments.map(|payment| payment.at("payment")).chain([invoice.clone()]);
    let mut fact = Invoice {
        id: invoice.at("id").id()?,
        state,
        lines: Vec::new(),
        payment: ids(payments.flat_map(|payment| [payment.at("charge"), payment.at("payment_intent")]))?,
        organization_id: parent.or(invoice.clone()).organization(),
        details: Some(Box::new(details)),
    };
    set_lines(&mut fact, &lines, invoice.at("lines.has_more").is_true())?;
    if fact.is_one_off()
        && !fact.lacks_lines()
        && fact.one_time_items().iter().all(|(price, _)| price.is_none())
    {
        return Ok(Parsed::Ignored("The invoice is for no subscription, and has no item with a price"));
    }
    let buyer = buyer(BuyerSource::Invoice, &invoice.at("customer_email"), &invoice.at("customer_name"));
    Ok(purchase_notice(
        cause,
        subscription.unwrap_or_else(|| fact.id.clone()),
        Fact::Invoice(fact),
        invoice,
        buyer,
    ))
}

/// The state of an invoice fetched from the API. For a webhook, the event's type is more reliable.
pub(super) fn state(invoice: &Field<'_>) -> Option<InvoiceState> {
    // A bank debit under way is open and attempted too, but has no next attempt.
    let is_retried = invoice.at("attempted").is_true() && invoice.at("next_payment_attempt").is_set();
    match invoice.at("status").text() {
        Some("paid") => Some(InvoiceState::Paid),
        Some("void" | "uncollectible") => Some(InvoiceState::Voided),
        Some("open") if is_retried => Some(InvoiceState::Failed),
        Some("open") => Some(InvoiceState::Open),
        None if invoice.at("paid").is_true() => Some(InvoiceState::Paid),
        _ => None,
    }
}

/// Whether an invoice's payment went through. An invoice also lists those that are open or were cancelled.
pub(super) fn was_made(payment: &Field<'_>) -> bool {
    matches!(payment.at("status").text(), None | Some("paid"))
}

pub(super) fn set_lines(invoice: &mut Invoice, lines: &Field<'_>, has_more: bool) -> Result<(), Unreadable> {
    let details = invoice.details.get_or_insert_default();
    (invoice.lines, details.debits, details.credits) = Default::default();
    (details.one_time_items, details.lacks_lines) = (Vec::new(), has_more);
    for line in lines.each() {
        let amount = line.at("amount").amount().unwrap_or(0);
        if is_proration(&line) {
            // One without a price or a period changes no item.
            let is_credit = amount < 0
                || line
                    .at("proration_details")
                    .or(parent_of(&line).at("proration_details"))
                    .at("credited_items")
                    .is_set();
            if is_credit { &mut details.credits } else { &mut details.debits }.extend(item(&line).ok());
        } else if details.is_one_off || is_one_time(&line) {
            // A negative line is a rebate.
            let price = line.price().optional_id()?;
            if amount > 0 || amount == 0 && price.is_some() {
                details.one_time_items.push((price, line.at("quantity").quantity()?));
            }
        } else {
            // A paid invoice needs all its lines, since they say what was bought. Any other counts without them.
            match item(&line) {
                Err(_) if invoice.state != InvoiceState::Paid => {}
                item => invoice.lines.push(item?),
            }
        }
    }
    Ok(())
}

fn item(line: &Field<'_>) -> Result<Item, Unreadable> {
    Ok(Item {
        id: line.at("subscription_item").or(parent_of(line).at("subscription_item")).id().ok(),
        period_end: line.at("period.end").time()?,
        period_start: line.at("period.start").time()?,
        price_id: line.price().id()?,
        quantity: line.at("quantity").quantity()?,
    })
}

fn amounts(invoice: &Field<'_>) -> Option<Amounts> {
    Some(Amounts {
        currency: invoice.currency()?,
        total: invoice.at("total").amount()?,
        tax: invoice.at("tax").amount().unwrap_or_else(|| invoice.at("total_taxes").sum_of_amounts()),
        discount: invoice.at("total_discount_amounts").sum_of_amounts(),
        paid: invoice.at("amount_paid").amount().unwrap_or(0),
        is_test: invoice.is_from_sandbox(),
    })
}

fn parent_of<'json>(line: &Field<'json>) -> Field<'json> {
    line.at("parent.subscription_item_details").or(line.at("parent.invoice_item_details"))
}

fn is_proration(line: &Field<'_>) -> bool {
    line.at("proration").or(parent_of(line).at("proration")).is_true()
}

fn is_one_time(line: &Field<'_>) -> bool {
    let kind = line.at("type").or(line.at("parent.type"));
    !matches!(kind.text(), None | Some("subscription" | "subscription_item_details")) && !is_proration(line)
}
