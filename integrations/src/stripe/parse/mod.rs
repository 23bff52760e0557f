//! Parses Stripe's events and objects of every API version, reading only the fields that a license needs.

mod checkout;
mod field;
mod invoice;
mod payment;
mod subscription;

use ledger_app::billing::{Buyer, StripeNotice};
use ledger_domain::purchase::{BuyerSource, Fact, InvoiceState, Item, SnapshotSource};
use ledger_domain::{Email, Timestamp};
use serde_json::{Value, json};

use super::Mode;
use field::Field;

const ID_BYTES_MAX: usize = 255;
const NAME_CHARS_MAX: usize = 200;

#[derive(Clone, Debug)]
pub enum Parsed {
    Notices(Vec<StripeNotice>),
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
        let (object, previous) = (event.at("data.object"), event.at("data.previous_attributes"));
        let subscription =
            |source| subscription::parse(&id, &object, &previous, event.at("created").time()?, source);
        let invoice = |state| invoice::parse(&id, &object, state);
        match kind.rsplit_once('.').unwrap_or_default() {
            ("customer.subscription", "created") => subscription(SnapshotSource::Created),
            (
                "customer.subscription",
                "updated" | "deleted" | "paused" | "resumed" | "pending_update_applied",
            ) => subscription(SnapshotSource::Updated),
            ("invoice", "paid" | "payment_succeeded") => invoice(InvoiceState::Paid),
            ("invoice", "payment_failed" | "payment_action_required") => invoice(InvoiceState::Failed),
            ("invoice", "voided" | "marked_uncollectible") => invoice(InvoiceState::Voided),
            ("checkout.session", "completed" | "async_payment_succeeded") => checkout::parse(&id, &object),
            ("charge", "refunded") => payment::parse_charge(&id, &object),
            ("charge.dispute", "created" | "updated" | "closed") => payment::parse_dispute(&id, &object),
            ("invoice_payment", "paid") => payment::parse_invoice_payment(&id, &object),
            _ => Ok(Parsed::Ignored("Events of this type change no license")),
        }
    };
    parse().unwrap_or_else(Parsed::Unreadable)
}

/// Whether a webhook event may be one that a buyer is waiting for. It decides only how soon the event is applied.
pub(super) fn is_new_sale(event: &Value) -> bool {
    match event["type"].as_str().unwrap_or_default() {
        "checkout.session.completed"
        | "checkout.session.async_payment_succeeded"
        | "customer.subscription.created" => true,
        "customer.subscription.updated" => event["data"]["previous_attributes"]["status"] == "incomplete",
        // API versions differ in the reason that they give a first invoice.
        "invoice.paid" | "invoice.payment_succeeded" => {
            event["data"]["object"]["billing_reason"] != "subscription_cycle"
        }
        _ => false,
    }
}

/// Parses an object fetched from the API. Each notice's cause is the object's id.
pub fn parse_object(object: &Value, fetched_at: Timestamp) -> Parsed {
    let parse = || {
        let object = Field::root(object);
        let id = object.at("id").id()?;
        match object.at("object").text() {
            Some("subscription") => subscription::parse(
                &id,
                &object,
                &Field::root(&Value::Null),
                fetched_at,
                SnapshotSource::Fetched,
            ),
            Some("invoice") => match invoice::state(&object) {
                Some(state) => invoice::parse(&id, &object, state),
                None => Ok(Parsed::Ignored("The invoice has been neither paid nor refused")),
            },
            Some("checkout.session") => checkout::parse(&id, &object),
            Some("charge") => payment::parse_charge(&id, &object),
            Some("dispute") => payment::parse_dispute(&id, &object),
            Some("invoice_payment") => payment::parse_invoice_payment(&id, &object),
            Some(_) => Ok(Parsed::Ignored("Objects of this kind change no license")),
            None => Err(object.at("object").expected("text")),
        }
    };
    parse().unwrap_or_else(Parsed::Unreadable)
}

/// Parses an array of invoice lines, keeping those that pay for a subscription period.
pub fn invoice_lines(lines: &Value) -> Result<Vec<Item>, Unreadable> {
    invoice::lines(&Field::root(lines)).collect()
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
        fact,
        trial_key: object.trial_key(),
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
