//! Reads Stripe's events and objects in the layouts of every API version, asking only for what a license needs.

mod checkout;
mod field;
mod invoice;
mod payment;
mod subscription;

use ledger::{Buyer, Notice};
use ledger_domain::purchase::{Fact, InvoiceState, Item, Source, Witness};
use ledger_domain::{Email, Timestamp};
use serde_json::{Value, json};

use super::Mode;
use field::Field;

const ID_BYTES_MAX: usize = 255;
const NAME_CHARS_MAX: usize = 200;

#[derive(Clone, Debug)]
pub enum Reading {
    Notices(Vec<Notice>),
    /// On purpose, for this reason.
    Ignored(&'static str),
    Unreadable(Unreadable),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field} {problem}")]
pub struct Unreadable {
    pub field: String,
    pub problem: String,
}

/// What every event has.
pub struct Envelope {
    pub id: String,
    pub kind: String,
    pub mode: Option<Mode>,
}

type Read = Result<Reading, Unreadable>;

impl Envelope {
    pub fn of(event: &Value) -> Result<Self, Unreadable> {
        let mode = event["livemode"].as_bool().map(|is_live| if is_live { Mode::Live } else { Mode::Test });
        let event = Field::root(event);
        Ok(Self { id: event.at("id").id()?, kind: event.at("type").id()?, mode })
    }
}

/// The notices name the event as their cause.
pub fn read_event(event: &Value) -> Reading {
    let read = || {
        let (Envelope { id, kind, .. }, event) = (Envelope::of(event)?, Field::root(event));
        let (object, previous) = (event.at("data.object"), event.at("data.previous_attributes"));
        let subscription =
            |source| subscription::read(&id, &object, &previous, event.at("created").time()?, source);
        let invoice = |state| invoice::read(&id, &object, state);
        match kind.rsplit_once('.').unwrap_or_default() {
            ("customer.subscription", "created") => subscription(Source::Created),
            (
                "customer.subscription",
                "updated" | "deleted" | "paused" | "resumed" | "pending_update_applied",
            ) => subscription(Source::Updated),
            ("invoice", "paid" | "payment_succeeded") => invoice(InvoiceState::Paid),
            ("invoice", "payment_failed" | "payment_action_required") => invoice(InvoiceState::Failed),
            ("invoice", "voided" | "marked_uncollectible") => invoice(InvoiceState::Voided),
            ("checkout.session", "completed" | "async_payment_succeeded") => checkout::read(&id, &object),
            ("charge", "refunded") => payment::read_charge(&id, &object),
            ("charge.dispute", "created" | "updated" | "closed") => payment::read_dispute(&id, &object),
            ("invoice_payment", "paid") => payment::read_invoice_payment(&id, &object),
            _ => Ok(Reading::Ignored("Events of this type change no license")),
        }
    };
    read().unwrap_or_else(Reading::Unreadable)
}

/// For an answer of Stripe's API. The notices name the object as their cause.
pub fn read_object(object: &Value, fetched_at: Timestamp) -> Reading {
    let read = || {
        let object = Field::root(object);
        let id = object.at("id").id()?;
        match object.at("object").text() {
            Some("subscription") => {
                subscription::read(&id, &object, &Field::root(&Value::Null), fetched_at, Source::Fetched)
            }
            Some("invoice") => match invoice::state(&object) {
                Some(state) => invoice::read(&id, &object, state),
                None => Ok(Reading::Ignored("The invoice has been neither paid nor refused")),
            },
            Some("checkout.session") => checkout::read(&id, &object),
            Some("charge") => payment::read_charge(&id, &object),
            Some("dispute") => payment::read_dispute(&id, &object),
            Some("invoice_payment") => payment::read_invoice_payment(&id, &object),
            Some(_) => Ok(Reading::Ignored("Objects of this kind change no license")),
            None => Err(object.at("object").is_not("text")),
        }
    };
    read().unwrap_or_else(Reading::Unreadable)
}

/// Those of an array of invoice lines that buy time.
pub fn invoice_lines(lines: &Value) -> Result<Vec<Item>, Unreadable> {
    invoice::lines(&Field::root(lines)).collect()
}

/// The price ids and quantities in an array of a checkout's line items.
pub fn sale_items(items: &Value) -> Result<Vec<(String, u32)>, Unreadable> {
    checkout::items(&Field::root(items))
}

/// Enough of an object to ask Stripe for the rest, and nothing personal.
pub fn outline(object: &Value) -> Value {
    let has_more = object["lines"]["has_more"] == true;
    let mut outline = json!({"lines": {"has_more": has_more}});
    for key in ["object", "id", "mode", "status", "payment_status", "invoice", "charge", "payment_intent"] {
        outline[key] = json!(Field::root(object).at(key).id().ok());
    }
    outline
}

pub(super) fn is_id(text: &str) -> bool {
    (1..=ID_BYTES_MAX).contains(&text.len()) && !text.contains(char::is_control)
}

/// A notice about a purchase. An expanded customer names the buyer if nothing better does.
fn about(cause: &str, purchase: String, fact: Fact, object: &Field<'_>, named: Option<Buyer>) -> Reading {
    let customer = object.at("customer");
    Reading::Notices(vec![Notice {
        cause: cause.to_owned(),
        purchase: Some(purchase),
        fact,
        customer_id: customer.id().ok(),
        buyer: named.or_else(|| buyer(Witness::Customer, &customer.at("email"), &customer.at("name"))),
    }])
}

/// An address that we cannot use names no buyer, and the purchase waits for one.
fn buyer(witness: Witness, email: &Field<'_>, name: &Field<'_>) -> Option<Buyer> {
    let name =
        name.text().map(|name| name.chars().filter(|c| !c.is_control()).take(NAME_CHARS_MAX).collect());
    Some(Buyer { witness, email: Email::parse(email.text()?).ok()?, name })
}
