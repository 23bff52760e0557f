//! Charges, disputes and invoice payments. They name a payment, but not the purchase that it paid for.

use ledger_app::billing::StripeNotice;
use ledger_domain::purchase::{DisputeState, Fact};

use super::field::{Field, ids};
use super::{ParseResult, Parsed};

pub(super) fn parse_charge(cause: &str, charge: &Field<'_>) -> ParseResult {
    if !charge.at("refunded").is_true() {
        return Ok(Parsed::Ignored("Only a refund in full changes a license"));
    }
    let mut payment = vec![charge.at("id").id()?];
    payment.extend(ids([charge.at("payment_intent"), charge.at("invoice")])?);
    Ok(payment_notice(cause, Fact::Refund { payment }))
}

pub(super) fn parse_dispute(cause: &str, dispute: &Field<'_>) -> ParseResult {
    let (charge, status) = (dispute.at("charge"), dispute.at("status"));
    let state = match status.text() {
        // A dispute that was prevented ends in a refund, which has an event of its own.
        Some("warning_needs_response" | "warning_under_review" | "warning_closed" | "prevented") => {
            DisputeState::Inquiry
        }
        Some("needs_response" | "under_review") => DisputeState::Open,
        Some("won" | "charge_refunded") => DisputeState::Won,
        Some("lost") => DisputeState::Lost,
        _ => return Err(status.expected("a known status")),
    };
    let payment = ids([charge.clone(), dispute.at("payment_intent"), charge.at("invoice")])?;
    let first = payment.first().ok_or_else(|| charge.expected("an id"))?;
    // In the oldest versions a charge has one dispute, without an id.
    let id = dispute.at("id").optional_id()?.unwrap_or_else(|| first.clone());
    Ok(payment_notice(cause, Fact::Dispute { id, payment, state }))
}

pub(super) fn parse_invoice_payment(cause: &str, link: &Field<'_>) -> ParseResult {
    let payment = ids([link.at("payment.charge"), link.at("payment.payment_intent")])?;
    if payment.is_empty() {
        return Ok(Parsed::Ignored("The invoice was paid outside Stripe"));
    }
    Ok(payment_notice(cause, Fact::Payment { ids: [vec![link.at("invoice").id()?], payment].concat() }))
}

fn payment_notice(cause: &str, fact: Fact) -> Parsed {
    Parsed::Notices(vec![StripeNotice {
        cause: cause.to_owned(),
        purchase: None,
        fact,
        customer_id: None,
        buyer: None,
        trial_key: None,
    }])
}
