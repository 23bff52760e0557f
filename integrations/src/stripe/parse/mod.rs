//! Parses Stripe's events and objects of every API version, reading only the fields that a license needs.

mod checkout;
mod field;
mod invoice;
mod payment;
mod subscription;
mod thin;

use ledger_app::billing::{Buyer, StripeNotice};
use ledger_domain::purchase::{BuyerSource, Checkout, Fact, Invoice, InvoiceState, SnapshotSource};
use ledger_domain::{Email, Timestamp};
use serde_json::{Value, json};

use super::Mode;
use field::Field;
pub use thin::{PREFIX as THIN_PREFIX, ThinEvent};

const ID_BYTES_MAX: usize = 255;
const NAME_CHARS_MAX: usize = 200;

/// What an endpoint must send. Other types that are read only repeat these. Stripe's list of events takes at most 20.
pub const EVENT_TYPES: [&str; 20] = [
    "checkout.session.completed",
    "checkout.session.async_payment_succeeded",
    "checkout.session.async_payment_failed",
    "customer.subscription.created",
    "customer.subscription.updated",
    "customer.subscription.deleted",
    "invoice.finalized",
    "invoice.paid",
    "invoice.payment_failed",
    "invoice.payment_action_required",
    "invoice.voided",
    "invoice.marked_uncollectible",
    "invoice_payment.paid",
    "charge.refunded",
    "refund.created",
    "refund.updated",
    "refund.failed",
    "charge.dispute.created",
    "charge.dispute.updated",
    "charge.dispute.closed",
];
const OTHER_TYPE: Parsed = Parsed::Ignored("Events of this type change no license");

#[derive(Clone, Debug)]
pub enum Parsed {
    Notices(Vec<StripeNotice>),
    /// The event only names an object, which must be fetched.
    Thin(ThinEvent),
    /// The object changes no license, for this reason.
    Ignored(&'static str),
    Unreadable(Unreadable),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct Unreadable {
    pub field: String,
    pub problem: String,
}

/// The fields that every event has.
pub struct Envelope {
    pub id: String,
    pub kind: String,
    pub mode: Option<Mode>,
}

type ParseResult = Result<Parsed, Unreadable>;

impl Envelope {
    pub fn of(event: &Value) -> Result<Self, Unreadable> {
        let mode = event["livemode"].as_bool().map(|is_live| if is_live { Mode::Live } else { Mode::Test });
        let event = Field::root(event);
        Ok(Self { id: event.at("id").id()?, kind: event.at("type").id()?, mode })
    }
}

/// Parses a webhook event. Each notice's cause is the event's id.
pub fn parse_event(event: &Value) -> Parsed {
    let parse = || {
        let (Envelope { id, kind, .. }, event) = (Envelope::of(event)?, Field::root(event));
        if event.at("object").text() == Some("v2.core.event") {
            return thin::parse(id, &kind, &event);
        }
        let (object, previous) = (event.at("data.object"), event.at("data.previous_attributes"));
        let created = || event.at("created").time();
        let subscription = |source| subscription::parse(&id, &object, &previous, created()?, source);
        let invoice = |state| invoice::parse(&id, &object, state);
        match kind.rsplit_once('.').unwrap_or_default() {
            ("customer.subscription", "created") => subscription(SnapshotSource::Created),
            (
                "customer.subscription",
                "updated" | "deleted" | "paused" | "resumed" | "pending_update_applied",
            ) => subscription(SnapshotSource::Updated),
            ("invoice", "finalized" | "sent") => invoice(InvoiceState::Open),
            ("invoice", "paid" | "payment_succeeded") => invoice(InvoiceState::Paid),
            ("invoice", "payment_failed" | "payment_action_required") => invoice(InvoiceState::Failed),
            ("invoice", "voided" | "marked_uncollectible") => invoice(InvoiceState::Voided),
            ("checkout.session", "completed" | "async_payment_succeeded") => {
                checkout::parse(&id, &object, false)
            }
            ("checkout.session", "async_payment_failed") => checkout::parse(&id, &object, true),
            ("charge", "refunded") => payment::parse_charge(&id, &object, created().ok()),
            ("refund" | "charge.refund", change @ ("created" | "updated" | "failed")) => {
                payment::parse_refund(&id, &object, created()?, change == "failed")
            }
            ("charge.dispute", "created" | "updated" | "closed") => {
                payment::parse_dispute(&id, &object, created()?)
            }
            ("invoice_payment", "paid") => payment::parse_invoice_payment(&id, &object),
            _ => Ok(OTHER_TYPE),
        }
    };
    parse().unwrap_or_else(Parsed::Unreadable)
}

/// Whether a webhook event may be one that a buyer is waiting for. It decides only how soon the event is applied.
pub(super) fn is_new_sale(event: &Value) -> bool {
    match event["type"].as_str().unwrap_or_default() {
        "customer.subscription.updated" => event["data"]["previous_attributes"]["status"] == "incomplete",
        // API versions differ in the reason that they give a first invoice.
        "invoice.paid" | "invoice.payment_succeeded" => {
            event["data"]["object"]["billing_reason"] != "subscription_cycle"
        }
        kind => matches!(
            kind.trim_start_matches(THIN_PREFIX),
            "checkout.session.completed"
                | "checkout.session.async_payment_succeeded"
                | "customer.subscription.created"
        ),
    }
}

/// Parses an object fetched from the API. Each notice's cause is the object's id.
pub fn parse_object(object: &Value, fetched_at: Timestamp) -> Parsed {
    let object = Field::root(object);
    object
        .at("id")
        .id()
        .and_then(|id| parse_fetched(&id, &object, fetched_at))
        .unwrap_or_else(Parsed::Unreadable)
}

fn parse_fetched(cause: &str, object: &Field<'_>, fetched_at: Timestamp) -> ParseResult {
    match object.at("object").text() {
        Some("subscription") => subscription::parse(
            cause,
            object,
            &Field::root(&Value::Null),
            fetched_at,
            SnapshotSource::Fetched,
        ),
        Some("invoice") => match invoice::state(object) {
            Some(state) => invoice::parse(cause, object, state),
            None => Ok(Parsed::Ignored("The invoice has been neither paid nor refused")),
        },
        Some("checkout.session") => checkout::parse(cause, object, false),
        Some("charge") => payment::parse_charge(cause, object, None),
        Some("refund") => payment::parse_refund(cause, object, fetched_at, false),
        Some("dispute") => payment::parse_dispute(cause, object, fetched_at),
        Some("invoice_payment") => payment::parse_invoice_payment(cause, object),
        Some(_) => Ok(Parsed::Ignored("Objects of this kind change no license")),
        None => Err(object.at("object").expected("text")),
    }
}

/// Replaces what is known of an invoice's lines with an array of all of them.
pub fn set_invoice_lines(invoice: &mut Invoice, lines: &Value) -> Result<(), Unreadable> {
    invoice::set_lines(invoice, &Field::root(lines), false)
}

/// The price ids and quantities in an array of a checkout's line items.
pub fn sale_items(items: &Value) -> Result<Vec<(String, u32)>, Unreadable> {
    checkout::items(&Field::root(items))
}

/// Keeps only what is needed to fetch the rest of the object from Stripe, and no personal data.
pub fn stub_of(object: &Value) -> Value {
    let has_more = object["lines"]["has_more"] == true;
    let mut stub = json!({"lines": {"has_more": has_more}});
    for key in ["object", "id", "mode", "status", "payment_status", "invoice", "charge", "payment_intent"] {
        stub[key] = json!(Field::root(object).at(key).id().ok());
    }
    stub
}

/// Whether an id can stand in a path without changing its meaning.
pub(super) fn is_path_segment(id: &str) -> bool {
    is_id(id) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
}

pub(super) fn is_id(text: &str) -> bool {
    (1..=ID_BYTES_MAX).contains(&text.len()) && !text.contains(char::is_control)
}

/// Without a `named` buyer, the buyer is taken from the object's expanded customer.
fn purchase_notice(
    cause: &str,
    purchase: String,
    fact: Fact,
    object: &Field<'_>,
    named: Option<Buyer>,
) -> Parsed {
    let customer = object.at("customer");
    Parsed::Notices(vec![StripeNotice {
        cause: cause.to_owned(),
        purchase: Some(purchase),
        named_key: object.named_key(),
        invoice: object
            .at("invoice")
            .id()
            .ok()
            .filter(|_| matches!(fact, Fact::Checkout(Checkout { sale: Some(_), .. }))),
        fact,
        customer_id: customer.id().ok(),
        buyer: named.or_else(|| buyer(BuyerSource::Customer, &customer.at("email"), &customer.at("name"))),
    }])
}

/// `None` if the email address is missing or invalid. The purchase then waits for an event that names its buyer.
fn buyer(source: BuyerSource, email: &Field<'_>, name: &Field<'_>) -> Option<Buyer> {
    let name =
        name.text().map(|name| name.chars().filter(|c| !c.is_control()).take(NAME_CHARS_MAX).collect());
    Some(Buyer { source, email: Email::parse(email.text()?).ok()?, name })
}
