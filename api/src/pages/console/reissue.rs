use axum::Router;
use axum::response::Response;
use ledger_domain::{Email, KeyId, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::display::customer_label;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::{form_route, link, redirect};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Rotation,
    Transfer,
}

pub fn routes() -> Router<App> {
    let route = |kind| form_route(move |session, id| reissue(session, id, kind));
    Router::new()
        .route("/console/keys/{id}/rotate", route(Kind::Rotation))
        .route("/console/keys/{id}/transfer", route(Kind::Transfer))
}

async fn reissue(session: ConsoleSession, id: Segment, kind: Kind) -> Result<Response> {
    let (manager, id) = (session.manager()?, KeyId(id.id(Refusal::LicenseNotFound)?));
    let customer = match session.app.history.customer_of(&manager, id).await {
        Err(ledger_store::Error::Refused(Refusal::Erased { .. })) => customer_label(None, false).to_owned(),
        found => customer_label(found?.as_ref().map(Email::as_str), true).to_owned(),
    };
    let (title, submit, notice, explanation) = match kind {
        Kind::Rotation => (
            "Replace this key?",
            "Replace the key",
            "rotated",
            "The old key stops working at once. The licenses and their sites stay, and each site needs the new key.",
        ),
        Kind::Transfer => (
            "Transfer this key?",
            "Transfer",
            "transferred",
            "The new owner gets the licenses and their sites under a new key. The old key, the old owner and their \
            organization no longer reach them. A subscription goes on billing whoever pays it now.",
        ),
    };
    let new_owner = (kind == Kind::Transfer)
        .then(|| Field::new("customer_email", "New owner's email", Control::Email).required());
    let key_page = format!("/console/keys/{id}");
    let form = Form {
        title: title.to_owned(),
        summary: vec![("Customer", customer)],
        explanation: explanation.to_owned(),
        fields: new_owner.into_iter().chain([Field::reason().required()]).collect(),
        submit,
        is_destructive: true,
        back: Some(key_page.clone()),
    };
    let reissue = async {
        let new_owner = (kind == Kind::Transfer)
            .then(|| session.input.required("customer_email", Email::parse))
            .transpose()?;
        let reason = session.input.required("reason", any_text)?;
        session.app.licenses.reissue(&manager, async { Ok(id) }, new_owner, Some(reason)).await?;
        Ok(redirect(&link(&key_page, &[("done", notice)])))
    };
    session.handle_form(form, reissue).await
}
