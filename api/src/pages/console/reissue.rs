use axum::Router;
use axum::response::Response;
use ledger_domain::Email;

use super::ConsoleSession;
use super::key_customer::{key_form, page_of};
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::any_text;
use crate::pages::notice::Notice;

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
    let (agent, key) = session.load_key(&id).await?;
    let (title, submit, notice, explanation) = match kind {
        Kind::Rotation => (
            "Replace this key?",
            "Replace the key",
            "The old key no longer works. Give the customer the new one.",
            "The old key stops working at once. The licenses and their sites stay, and each site needs the new key.",
        ),
        Kind::Transfer => (
            "Transfer this key?",
            "Transfer",
            "The licenses were transferred. Give the new owner the new key.",
            "The new owner gets the licenses and their sites under a new key. The old key, the old owner and their \
            organization no longer reach them. A subscription goes on billing whoever pays it now.",
        ),
    };
    let new_owner = (kind == Kind::Transfer)
        .then(|| Field::new("customer_email", "New owner's email", Control::Email).required());
    let form = Form {
        title: title.to_owned(),
        explanation: explanation.to_owned(),
        fields: new_owner.into_iter().chain([Field::reason().required()]).collect(),
        submit,
        is_destructive: true,
        ..key_form(&key)
    };
    let reissue = async {
        let new_owner = (kind == Kind::Transfer)
            .then(|| session.input.required("customer_email", Email::parse))
            .transpose()?;
        let reason = session.input.required("reason", any_text)?;
        session.app.licenses.reissue(&agent, async { Ok(key.key.id) }, new_owner, Some(reason)).await?;
        Notice::of_change(notice).on(&page_of(&key))
    };
    session.handle_form(form, reissue).await
}
