//! Objects that name a payment and no purchase.

use ledger::Notice;
use ledger_domain::purchase::{DisputeState, Fact};

use super::field::{Field, ids};
use super::{Read, Reading};

pub(super) fn read_charge(cause: &str, charge: &Field<'_>) -> Read {
    if !charge.at("refunded").is_true() {
        return Ok(Reading::Ignored("Only a refund in full changes a license"));
    }
    let mut payment = vec![charge.at("id").id()?];
    payment.extend(ids([charge.at("payment_intent"), charge.at("invoice")])?);
    Ok(of_payment(cause, Fact::Refund { payment }))
}

pub(super) fn read_dispute(cause: &str, dispute: &Field<'_>) -> Read {
    let (charge, status) = (dispute.at("charge"), dispute.at("status"));
    let state = match status.text() {
        // A dispute that was prevented ends in a refund, which has an event of its own.
        Some("warning_needs_response" | "warning_under_review" | "warning_closed" | "prevented") => {
            DisputeState::Inquiry
        }
        Some("needs_response" | "under_review") => DisputeState::Open,
        Some("won" | "charge_refunded") => DisputeState::Won,
        Some("lost") => DisputeState::Lost,
        _ => return Err(status.is_not("a known status")),
    };
    let payment = ids([charge.clone(), dispute.at("payment_intent"), charge.at("invoice")])?;
    let first = payment.first().ok_or_else(|| charge.is_not("an id"))?;
    // In the oldest versions a charge has one dispute, without an id.
    let id = dispute.at("id").optional_id()?.unwrap_or_else(|| first.clone());
    Ok(of_payment(cause, Fact::Dispute { id, payment, state }))
}

pub(super) fn read_invoice_payment(cause: &str, link: &Field<'_>) -> Read {
    let payment = ids([link.at("payment.charge"), link.at("payment.payment_intent")])?;
    if payment.is_empty() {
        return Ok(Reading::Ignored("The invoice was paid outside Stripe"));
    }
    Ok(of_payment(cause, Fact::Payment { ids: [vec![link.at("invoice").id()?], payment].concat() }))
}

fn of_payment(cause: &str, fact: Fact) -> Reading {
    Reading::Notices(vec![Notice {
        cause: cause.to_owned(),
        purchase: None,
        fact,
        customer_id: None,
        buyer: None,
    }])
}
