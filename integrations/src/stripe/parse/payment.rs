//! Charges, refunds, disputes and invoice payments. They name a payment, but not the purchase that it paid for.

use ledger_app::billing::StripeNotice;
use ledger_domain::Timestamp;
use ledger_domain::purchase::{DisputeState, Fact, Money, RefundAttempt};

use super::field::{Field, ids};
use super::{ParseResult, Parsed};

/// `refunded_at` is the time of the event that reports the refund.
pub(super) fn parse_charge(cause: &str, charge: &Field<'_>, refunded_at: Option<Timestamp>) -> ParseResult {
    if !charge.at("refunded").is_true() {
        return Ok(Parsed::Ignored("Only a refund in full changes a license"));
    }
    let mut payment = vec![charge.at("id").id()?];
    payment.extend(ids([charge.at("payment_intent"), charge.at("invoice")])?);
    let amount = charge
        .at("amount_captured")
        .amount()
        .filter(|captured| *captured > 0)
        .or(charge.at("amount").amount());
    let amount = amount.zip(charge.currency()).map(|(amount, currency)| Money { amount, currency });
    Ok(payment_notice(cause, Fact::Refund { payment, amount, as_of: refunded_at }))
}

/// `has_failed` is what the event's type says.
pub(super) fn parse_refund(
    cause: &str,
    refund: &Field<'_>,
    as_of: Timestamp,
    has_failed: bool,
) -> ParseResult {
    let payment = ids([refund.at("charge"), refund.at("payment_intent")])?;
    if payment.is_empty() {
        return Ok(Parsed::Ignored("The refund is of no charge"));
    }
    let attempt = RefundAttempt {
        id: refund.at("id").id()?,
        payment,
        amount: refund.at("amount").amount().unwrap_or(0),
        failed_at: (has_failed || matches!(refund.at("status").text(), Some("failed" | "canceled")))
            .then_some(as_of),
    };
    Ok(payment_notice(cause, Fact::RefundAttempt(attempt)))
}

pub(super) fn parse_dispute(cause: &str, dispute: &Field<'_>, as_of: Timestamp) -> ParseResult {
    let (charge, status) = (dispute.at("charge"), dispute.at("status"));
    let state = match status.text() {
        // A dispute that was prevented ends in a refund, which has an event of its own.
        Some("warning_needs_response" | "warning_under_review" | "warning_closed" | "prevented") => {
            DisputeState::Inquiry
        }
        Some("needs_response" | "under_review" | "appeal_needs_response" | "appeal_under_review") => {
            DisputeState::Open
        }
        Some("won" | "charge_refunded") => DisputeState::Won,
        Some("lost") => DisputeState::Lost,
        _ => return Err(status.expected("a known status")),
    };
    let payment = ids([charge.clone(), dispute.at("payment_intent"), charge.at("invoice")])?;
    let first = payment.first().ok_or_else(|| charge.expected("an id"))?;
    // In the oldest versions a charge has one dispute, without an id.
    let id = dispute.at("id").optional_id()?.unwrap_or_else(|| first.clone());
    let as_of = Some(as_of).filter(|_| state > DisputeState::Open);
    Ok(payment_notice(cause, Fact::Dispute { id, payment, state, as_of }))
}

pub(super) fn parse_invoice_payment(cause: &str, link: &Field<'_>) -> ParseResult {
    if !super::invoice::was_made(link) {
        return Ok(Parsed::Ignored("The payment was not made"));
    }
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
        named_key: None,
        invoice: None,
    }])
}
