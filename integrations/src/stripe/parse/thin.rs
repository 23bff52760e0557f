//! Thin events, which name an object instead of carrying it.

use ledger_domain::purchase::InvoiceState;
use ledger_domain::{PlainDate, Timestamp};
use serde_json::Value;

use super::field::Field;
use super::{OTHER_TYPE, ParseResult, Parsed, checkout, invoice, is_path_segment, parse_fetched, payment};

/// Precedes the type that the same event has as a snapshot.
pub const PREFIX: &str = "v1.";

#[derive(Clone, Debug)]
pub struct ThinEvent {
    id: String,
    /// Without [`PREFIX`].
    kind: String,
    created: Option<Timestamp>,
    /// Of its related object, below `/v1`.
    pub path: String,
}

pub(super) fn parse(id: String, kind: &str, event: &Field<'_>) -> ParseResult {
    let kind = kind.strip_prefix(PREFIX).unwrap_or_default();
    // The path is built here, so that the secret key never follows a link from a payload.
    let collection = match kind.rsplit_once('.').unwrap_or_default() {
        ("customer.subscription", _) => "subscriptions",
        (
            "invoice",
            "finalized"
            | "sent"
            | "paid"
            | "payment_succeeded"
            | "payment_failed"
            | "payment_action_required"
            | "voided"
            | "marked_uncollectible",
        ) => "invoices",
        ("checkout.session", "completed" | "async_payment_succeeded" | "async_payment_failed") => {
            "checkout/sessions"
        }
        ("charge", "refunded") => "charges",
        ("refund" | "charge.refund", _) => "refunds",
        ("charge.dispute", _) => "disputes",
        ("invoice_payment", "paid") => "invoice_payments",
        _ => return Ok(OTHER_TYPE),
    };
    let related = event.at("related_object.id");
    let object = related.text().filter(|id| is_path_segment(id)).ok_or_else(|| related.expected("an id"))?;
    let created = event.at("created").text().and_then(|text| Timestamp::parse(text, PlainDate::Start).ok());
    Ok(Parsed::Thin(ThinEvent {
        id,
        kind: kind.to_owned(),
        created,
        path: format!("/{collection}/{object}"),
    }))
}

impl ThinEvent {
    /// Parses the related object as it is now. A failed payment shows only in the event's type.
    pub fn parse(&self, object: &Value, fetched_at: Timestamp) -> Parsed {
        let (cause, object) = (&self.id, Field::root(object));
        let parsed = match self.kind.as_str() {
            "invoice.payment_failed" | "invoice.payment_action_required" => invoice::parse(
                cause,
                &object,
                invoice::state(&object).map_or(InvoiceState::Failed, |now| now.max(InvoiceState::Failed)),
            ),
            "checkout.session.async_payment_failed" => checkout::parse(cause, &object, true),
            "charge.refunded" => payment::parse_charge(cause, &object, self.created),
            _ => parse_fetched(cause, &object, fetched_at),
        };
        parsed.unwrap_or_else(Parsed::Unreadable)
    }
}
