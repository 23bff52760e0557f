//! Erasing a person, or a key that has had no customer. The form shows what a dry run found.

use axum::Router;
use axum::response::Response;
use ledger_app::customers::Erasure;
use ledger_domain::license_key::ErasureGround;
use ledger_domain::{Email, Refusal};

use super::ConsoleSession;
use super::key_customer::{key_form, page_of};
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::{FormatNumber, customer_page};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{Input, NO_CHOICE};
use crate::pages::notice::Notice;

const STILL_STAFF: &str =
    "They are on the staff, which keeps their address. To erase that too, remove them there first.";

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/keys/{id}/erase", form_route(erase_by_key))
        .route("/console/customer/erase", form_route(erase_by_address))
}

async fn erase_by_address(session: ConsoleSession) -> Result<Response> {
    session.manager()?;
    let customer = session.input.required("customer_email", Email::parse)?;
    erase_person(&session, &customer, customer_page(customer.as_str()), "/console").await
}

async fn erase_by_key(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, (_, key)) = (session.manager()?, session.load_key(&id).await?);
    let (id, page) = (key.key.id, page_of(&key));
    if let Some(address) = &key.key.customer_email {
        let customer = Email::parse(address).map_err(Refusal::invalid("customer_email"))?;
        return erase_person(&session, &customer, page.clone(), &page).await;
    }
    if !key.is_anonymous {
        return Notice::plain("This key's customer had been erased already.").warning().on(&page);
    }
    let explanation = "This cannot be undone. Its trial is cancelled, and its text and sites are deleted. The device can then \
        start another trial.";
    let form = Form {
        title: "Erase this key?".to_owned(),
        explanation: explanation.to_owned(),
        ..erasure_form(key_form(&key))
    };
    let erase = async {
        session
            .app
            .erasures
            .erase_anonymous_key(&manager, async { Ok(id) }, Some(ground(&session.input)?), false)
            .await?;
        Notice::of_change("The key was erased.").on(&page)
    };
    session.handle_form(form, erase).await
}

async fn erase_person(
    session: &ConsoleSession,
    customer: &Email,
    back: String,
    afterwards: &str,
) -> Result<Response> {
    let manager = session.manager()?;
    let (preview, obstacle) = match session.app.erasures.preview(&manager, customer).await {
        Err(ledger_store::Error::Refused(obstacle @ Refusal::SubscriptionStillBills)) => {
            (Erasure::default(), Some(obstacle))
        }
        preview => (preview?, None),
    };
    let is_staff =
        session.app.staff.find(&manager, customer).await?.is_some_and(|staff| staff.role.is_some());
    let mut form = erasure_form(Form {
        title: "Erase this customer?".to_owned(),
        summary: [("Customer", customer.as_str().to_owned())].into_iter().chain(effects(&preview)).collect(),
        explanation: "This cannot be undone. The history stays, without their name.".to_owned(),
        links: Vec::from_iter(
            obstacle.is_some().then(|| ("Their purchases".to_owned(), customer_page(customer.as_str()))),
        ),
        warning: obstacle
            .map(|obstacle| format!("{obstacle}, at Stripe."))
            .or_else(|| still_billing(&preview))
            .or(is_staff.then(|| STILL_STAFF.to_owned())),
        back: Some(back),
        ..Form::default()
    });
    form.fields.push(Field::new("email", "Type the customer's address to confirm", Control::Text).required());
    let erase = async {
        session.input.required("email", |typed| match Email::fold(typed) == customer.folded() {
            true => Ok(()),
            false => Err("must be this customer's address".to_owned()),
        })?;
        let erasure = session.app.erase_customer(&manager, customer, Some(ground(&session.input)?)).await?;
        let effects = String::from_iter(effects(&erasure).map(|(label, what)| format!(" {label}: {what}.")));
        Notice::of_change(format!("The customer was erased.{effects}"))
            .but(still_billing(&erasure))
            .but(is_staff.then_some(STILL_STAFF))
            .on(afterwards)
    };
    session.handle_form(form, erase).await
}

/// What an erasure does, under labels.
fn effects(erasure: &Erasure) -> impl Iterator<Item = (&'static str, String)> {
    let Erasure {
        license_keys,
        licenses,
        license_keys_kept,
        corrected_addresses,
        memberships,
        purchases,
        was_staff,
        ..
    } = *erasure;
    let effects = [
        (
            license_keys,
            "Deleted",
            format!("{}, with sites, notes and reasons", license_keys.with_noun("key")),
        ),
        (licenses, "Cancelled", licenses.with_noun("license")),
        (
            license_keys_kept,
            "Kept",
            format!(
                "{} that others use, without this person's address or notes",
                license_keys_kept.with_noun("key")
            ),
        ),
        (
            corrected_addresses,
            "Corrected address",
            format!(
                "erased from {}, where notes and reasons stay until the present address is erased",
                corrected_addresses.with_noun("key")
            ),
        ),
        (memberships, "Memberships", format!("erased from {}", memberships.with_noun("organization"))),
        (purchases, "Buyer's details", format!("erased from {}", purchases.with_noun("purchase"))),
        (was_staff.into(), "Former staff", "histories no longer say that it was they who acted".to_owned()),
    ];
    effects.into_iter().filter(|(count, ..)| *count > 0).map(|(_, label, what)| (label, what))
}

fn still_billing(erasure: &Erasure) -> Option<String> {
    let ids = erasure.subscriptions_still_billing.join(", ");
    (!ids.is_empty()).then(|| {
        format!("Someone else pays for their license, and goes on being billed. Cancel {ids} at Stripe.")
    })
}

fn erasure_form(form: Form) -> Form {
    let grounds = ErasureGround::ALL.map(|ground| (<&str>::from(ground), ground.description()));
    let reason = Field::new("reason", "Reason", Control::choice(grounds))
        .required()
        .hint("It stays in the log, so it is a choice and cannot name anyone.");
    Form { fields: vec![reason], submit: "Erase for good", is_destructive: true, ..form }
}

fn ground(input: &Input) -> Result<ErasureGround, Refusal> {
    input.required("reason", |name| {
        ErasureGround::ALL.into_iter().find(|ground| <&str>::from(ground) == name).ok_or(NO_CHOICE.to_owned())
    })
}
