use ledger_domain::purchase::{Amounts, BuyerSource, Checkout, Fact, Sale};

use super::field::{Field, ids};
use super::{ParseResult, Parsed, Unreadable, buyer, is_id, purchase_notice};

pub(super) fn parse(cause: &str, session: &Field<'_>, has_failed: bool) -> ParseResult {
    let (id, subscription) = (session.at("id").id()?, session.at("subscription"));
    if matches!(session.at("status").text(), Some("open" | "expired")) {
        return Ok(Parsed::Ignored("The checkout was not completed"));
    }
    let (purchase, sale) = match session.at("mode").text() {
        Some("setup") => return Ok(Parsed::Ignored("The checkout only saved a payment method")),
        mode if mode == Some("subscription") || subscription.is_set() => (subscription.id()?, None),
        _ => {
            let slug = session.at("metadata.product_slug").text().map(str::trim).filter(|slug| is_id(slug));
            let items = items(&session.at("line_items.data"))?;
            (id.clone(), Some(Sale { items, product_slug: slug.map(str::to_owned) }))
        }
    };
    let payment_status = session.at("payment_status");
    let is_paid = match payment_status.text() {
        Some("paid" | "no_payment_required") => true,
        Some("unpaid") => false,
        _ => return Err(payment_status.expected("a known status")),
    };
    let payment = ids([session.at("invoice"), session.at("payment_intent")])?;
    let (organization_id, amounts) = (session.organization(), amounts(session, is_paid));
    let created_at = session.at("created").time().ok();
    let fact = Fact::Checkout(Checkout {
        id,
        is_paid,
        payment,
        organization_id,
        sale,
        has_failed,
        amounts,
        created_at,
    });
    let buyer = ["customer_details.email", "customer_email"].into_iter().find_map(|email| {
        buyer(BuyerSource::Checkout, &session.at(email), &session.at("customer_details.name"))
    });
    Ok(purchase_notice(cause, purchase, fact, session, buyer))
}

fn amounts(session: &Field<'_>, is_paid: bool) -> Option<Amounts> {
    let total = session.at("amount_total").amount()?;
    Some(Amounts {
        currency: session.currency()?,
        total,
        tax: session.at("total_details.amount_tax").amount().unwrap_or(0),
        discount: session.at("total_details.amount_discount").amount().unwrap_or(0),
        paid: if is_paid { total } else { 0 },
        is_test: session.is_from_sandbox(),
    })
}

pub(super) fn items(items: &Field<'_>) -> Result<Vec<(String, u32)>, Unreadable> {
    items.each().iter().map(|item| Ok((item.price().id()?, item.at("quantity").quantity()?))).collect()
}
