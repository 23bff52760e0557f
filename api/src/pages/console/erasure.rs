use axum::Router;
use axum::response::Response;
use ledger_domain::license_key::ErasureGround;
use ledger_domain::{Email, KeyId, Refusal};

use super::ConsoleSession;
use crate::App;
use crate::error::Result;
use crate::extract::Segment;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::NO_CHOICE;
use crate::pages::{form_route, link, redirect};

pub fn routes() -> Router<App> {
    Router::new().route("/console/keys/{id}/erase", form_route(erase))
}

async fn erase(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, id) = (session.manager()?, KeyId(id.id(Refusal::LicenseNotFound)?));
    let key_page = format!("/console/keys/{id}");
    let done = |notice| redirect(&link(&key_page, &[("done", notice)]));
    let customer = match session.app.history.customer_of(&manager, id).await {
        Err(ledger_store::Error::Refused(Refusal::Erased { .. })) => return Ok(done("erased")),
        found => found?,
    };
    let grounds = ErasureGround::ALL.map(|ground| (<&str>::from(ground), ground.description()));
    let reason = Field::new("reason", "Reason", Control::choice(grounds))
        .required()
        .hint("It stays in the log, so it is a choice and cannot name anyone.");
    let form = Form {
        fields: vec![reason],
        submit: "Erase for good",
        is_destructive: true,
        back: Some(key_page.clone()),
        ..Form::default()
    };
    let ground = || {
        session.input.required("reason", |name| {
            ErasureGround::ALL
                .into_iter()
                .find(|ground| <&str>::from(ground) == name)
                .ok_or(NO_CHOICE.to_owned())
        })
    };
    let Some(customer) = customer else {
        let explanation = "This cannot be undone. Its trial is cancelled, and its text and sites are deleted. The device can then start another trial.";
        let form = Form { title: "Erase this key?".to_owned(), explanation: explanation.to_owned(), ..form };
        let erase = async {
            session.app.erasures.erase_anonymous_key(&manager, async { Ok(id) }, Some(ground()?)).await?;
            Ok(done("erased"))
        };
        return session.handle_form(form, erase).await;
    };
    let mut form = Form {
        title: "Erase this customer?".to_owned(),
        summary: vec![("Customer", customer.as_str().to_owned())],
        explanation: "This cannot be undone. All their own licenses at this brand are cancelled, on every key. Their \
            address, keys, sites and the reasons that staff wrote are deleted. The history stays, without names."
            .to_owned(),
        ..form
    };
    form.fields.push(Field::new("email", "Type the customer's address to confirm", Control::Text).required());
    let erase = async {
        let ground = ground()?;
        session.input.required("email", |typed| match Email::fold(typed) == customer.folded() {
            true => Ok(()),
            false => Err("must be this customer's address".to_owned()),
        })?;
        let erasure = session.app.erase_customer(&manager, &customer, Some(ground)).await?;
        Ok(done(if erasure.subscriptions_still_billing.is_empty() { "erased" } else { "erased_but_billed" }))
    };
    session.handle_form(form, erase).await
}
