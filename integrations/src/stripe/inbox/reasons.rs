//! What an event that is blocked waits for, and what staff can do about it.

use ledger_app::billing::Blocker;

pub(super) fn awaited(blocker: Blocker) -> Vec<String> {
    match blocker {
        Blocker::UnknownProduct { price_ids, product_slug } => {
            price_ids.into_iter().chain(product_slug).collect()
        }
        Blocker::UnknownPayment { ids } => ids,
        Blocker::UnknownBuyer { purchase } => vec![purchase],
    }
}

pub(super) fn explain(blocker: &Blocker) -> String {
    match blocker {
        Blocker::UnknownProduct { price_ids, .. } if !price_ids.is_empty() => format!(
            "No plan has the price {}. Give it to a product or a bundle or, if it is for no license, dismiss this event",
            price_ids.join(" or ")
        ),
        Blocker::UnknownProduct { product_slug: Some(slug), .. } => {
            format!("No product has the slug {slug}, which the checkout names. Create that product")
        }
        Blocker::UnknownProduct { .. } => "The checkout does not say what was sold. \
            Set STRIPE_SECRET_KEY, or give checkouts metadata.product_slug"
            .to_owned(),
        Blocker::UnknownPayment { ids } => format!(
            "No known purchase was paid by {}. If it paid for a license, have Stripe send invoice.paid and \
             invoice_payment.paid, or set STRIPE_SECRET_KEY. If not, dismiss this event",
            ids.join(" or ")
        ),
        Blocker::UnknownBuyer { purchase } => format!(
            "Nothing says yet who bought {purchase}. Have Stripe send an invoice or checkout with the buyer's \
             email address, or set the subscription's metadata.organization_id"
        ),
    }
}
