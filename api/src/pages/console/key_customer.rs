//! The forms about a key's customer: correcting them, mailing them the key, and the staff's notes.

use axum::Router;
use axum::response::Response;
use ledger_app::licensing::{Correction, KeyDetails};
use ledger_domain::{Email, Refusal, VaultId, text};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::{Segment, Segments};
use crate::pages::display::{FormatDate, customer_label, customer_page};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::notice::Notice;

const MOVES_ROLE: &str = "An organization holds this key. A new address takes over the old one's role there, unless the \
    new one is a member already or the old one is on another of its keys.";

pub fn routes() -> Router<App> {
    Router::new()
        .route("/console/keys/{id}/correct", form_route(correct))
        .route("/console/keys/{id}/send", form_route(send))
        .route("/console/keys/{id}/notes/new", form_route(add_note))
        .route("/console/keys/{id}/notes/{note}/remove", form_route(remove_note))
}

pub(super) fn page_of(key: &KeyDetails) -> String {
    format!("/console/keys/{}", key.key.id)
}

/// Starts a form that describes the key.
pub(super) fn key_form(key: &KeyDetails) -> Form {
    // Only its end, since a browser keeps forms in its cache.
    let end = String::from_iter(key.key.key.chars().skip(key.key.key.chars().count().saturating_sub(4)));
    Form {
        summary: vec![
            ("Customer", customer_label(key.key.customer_email.as_deref(), key.is_anonymous).to_owned()),
            ("Key", format!("Ends in {end}")),
        ],
        back: Some(page_of(key)),
        ..Form::default()
    }
}

async fn correct(session: ConsoleSession, id: Segment) -> Result<Response> {
    let ((agent, key), input) = (session.load_key(&id).await?, &session.input);
    let email =
        Field::new("customer_email", "Email", Control::Email).value_if(key.key.customer_email.as_ref());
    let form = Form {
        title: "Correct this customer".to_owned(),
        explanation: "The key and its seats work on. To give the key to another person, transfer it instead. Stripe keeps \
            its own address for a payer."
            .to_owned(),
        fields: vec![
            if key.key.customer_email.is_some() { email.required() } else { email },
            Field::new("customer_name", "Name", Control::Text).value_if(key.customer_name.as_ref()).check(text::check_name),
            Field::reason(),
        ],
        warning: key.organization_id.map(|_| MOVES_ROLE.to_owned()),
        submit: "Save",
        ..key_form(&key)
    };
    let correct = async {
        let correction = Correction {
            email: input.optional("customer_email", Email::parse)?,
            name: Some(input.optional_text("customer_name")),
            reason: input.optional_text("reason"),
        };
        let is_new_address = correction.email.as_ref().map(Email::folded)
            != key.key.customer_email.as_deref().map(Email::fold);
        let has_moved = session.app.licenses.correct_customer(&agent, key.key.id, correction).await?;
        let moved =
            if has_moved { " The new address has their place in the key's organization." } else { "" };
        let caveat = if is_new_address { still_a_member(&session, &key).await? } else { None };
        Notice::of_change(format!("The customer was corrected, and the key works on.{moved}"))
            .but(caveat)
            .on(&page_of(&key))
    };
    session.handle_form(form, correct).await
}

/// A warning if the address that `key` had before its correction is still in the key's organization.
async fn still_a_member(session: &ConsoleSession, key: &KeyDetails) -> Result<Option<String>> {
    let old = key.key.customer_email.as_deref().and_then(|old| Email::parse(old).ok());
    let Some((old, organization)) = old.zip(key.organization_id) else { return Ok(None) };
    let warning = format!(
        "{} is still in the key's organization, and sees the key. You can remove them on their page.",
        old.as_str()
    );
    let person =
        session.app.organizations.customer(session.reader.brand().id, old, session.request_context).await?;
    Ok(person.memberships().of(organization).map(|_| warning))
}

async fn send(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (agent, key) = session.load_key(&id).await?;
    let form = Form {
        title: "Send this key again?".to_owned(),
        explanation: "It is mailed to the customer's address.".to_owned(),
        submit: "Send",
        ..key_form(&key)
    };
    let send = async {
        session.app.licenses.mail_key(&agent, key.key.id).await?;
        Notice::of_change("The mail is queued. The customer's page shows when it has been sent.")
            .on(&page_of(&key))
    };
    session.handle_form(form, send).await
}

/// Where the key's notes are shown.
fn notes_page(key: &KeyDetails) -> String {
    key.key.customer_email.as_deref().map_or_else(|| page_of(key), customer_page)
}

async fn add_note(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (agent, key) = session.load_key(&id).await?;
    let hint = "Staff and auditors see it. So does the customer, if they ask for their data.";
    let form = Form {
        title: "Add a note".to_owned(),
        fields: vec![Field::new("text", "Note", Control::Lines).required().hint(hint)],
        submit: "Add the note",
        back: Some(notes_page(&key)),
        ..key_form(&key)
    };
    let add = async {
        session
            .app
            .licenses
            .add_note(&agent, key.key.id, session.input.text("text").replace("\r\n", "\n"))
            .await?;
        Notice::of_change("The note was added.").on(&notes_page(&key))
    };
    session.handle_form(form, add).await
}

async fn remove_note(session: ConsoleSession, Segments(id, note): Segments) -> Result<Response> {
    let (agent, key) = session.load_key(&id).await?;
    let note = session
        .app
        .license_queries
        .note(&agent, key.key.id, VaultId(note.id(Refusal::NoteNotFound)?))
        .await?;
    let form = Form {
        title: "Remove this note?".to_owned(),
        summary: vec![("Note", note.text), ("By", note.author), ("Written", note.written_at.day())],
        explanation: "Its text is deleted, also from the key's history.".to_owned(),
        submit: "Remove",
        is_destructive: true,
        back: Some(notes_page(&key)),
        ..Form::default()
    };
    let remove = async {
        session.app.licenses.remove_note(&agent, key.key.id, note.id).await?;
        Notice::of_change("The note was removed.").on(&notes_page(&key))
    };
    session.handle_form(form, remove).await
}
