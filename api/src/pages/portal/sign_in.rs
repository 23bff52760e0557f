//! Any address is mailed a code, so no page tells who is a customer.

use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::post;
use ledger::{CODE_SECONDS, Purpose};
use ledger_domain::Email;
use ledger_domain::brand::Brand;

use crate::App;
use crate::error::Result;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::visit::Visit;
use crate::pages::{asks, link};

const SIGN_IN: &str = "/portal/sign-in";
const ENTER_CODE: &str = "/portal/code";

pub fn routes() -> Router<App> {
    Router::new()
        .route(SIGN_IN, asks(ask_for_address))
        .route(ENTER_CODE, asks(ask_for_code))
        .route("/portal/sign-out", post(sign_out))
}

async fn brand(visit: &mut Visit) -> Result<Arc<Brand>> {
    let (app, named) = (&visit.app, visit.input.given("brand"));
    let brand = match app.brand_or_default(named.as_deref().or(visit.last_brand.as_deref())).await {
        // The cookie may be from another ledger on this host.
        Err(ledger::Error::Refused(_)) if named.is_none() => app.default_brand().await?,
        found => found?,
    };
    visit.frame.name.clone_from(&brand.name);
    Ok(brand)
}

async fn ask_for_address(mut visit: Visit) -> Result<Response> {
    let (brand, input) = (brand(&mut visit).await?, &visit.input);
    let form = Form {
        title: "Sign in to see your licenses".to_owned(),
        explanation: "Enter the address that you bought with, and we will mail you a code.".to_owned(),
        fields: vec![
            Field::new("email", "Email", Control::Email).required().blamed_for(&["RATE_LIMITED"]),
            Field::carried("brand", input),
            Field::carried("next", input),
        ],
        submit: "Mail me a code",
        ..Form::default()
    };
    let mail = async {
        let email = input.required("email", Email::parse)?;
        visit.app.mail_code(visit.address.0, &brand, &email, Purpose::SignIn, "sign in").await?;
        // Not a redirect, which would put the address in logs and in the browser's history.
        visit.show_next(code_form(&visit), ENTER_CODE)
    };
    visit.ask(form, mail).await
}

fn code_form(visit: &Visit) -> Form {
    let (input, minutes) = (&visit.input, CODE_SECONDS / 60);
    let code = Field::new("code", "Code", Control::Code).required().blamed_for(&["UNAUTHORIZED"]);
    let carried = ["email", "brand", "next"].map(|name| Field::carried(name, input));
    Form {
        title: "Check your mail".to_owned(),
        explanation: format!("We sent a code to {}. It works for {minutes} minutes.", input.text("email")),
        fields: [code].into_iter().chain(carried).collect(),
        submit: "Sign in",
        back: Some(link(SIGN_IN, &[("brand", input.text("brand"))])),
        ..Form::default()
    }
}

async fn ask_for_code(mut visit: Visit) -> Result<Response> {
    if !visit.is_post {
        return Ok(crate::pages::go_to(SIGN_IN));
    }
    let (brand, input, ledger) = (brand(&mut visit).await?, &visit.input, &visit.app.ledger);
    let enter = async {
        visit.app.session_budget.spend(&visit.address.0)?;
        let (email, code) = (input.required("email", Email::parse)?, input.required("code", any_text)?);
        let identity = ledger.redeem_code(Some(brand.id), email, Purpose::SignIn, &code).await?;
        visit.remember_brand(visit.enter(&ledger.open_portal_session(&identity).await?).await?, &brand.slug)
    };
    visit.ask(code_form(&visit), enter).await
}

async fn sign_out(visit: Visit) -> Result<Response> {
    let brand = match visit.app.ledger.portal_session(&visit.secret).await {
        Ok(identity) => identity.brand.slug.clone(),
        Err(ledger::Error::Refused(_)) => String::new(),
        Err(error) => return Err(error.into()),
    };
    visit.leave(&link(SIGN_IN, &[("brand", &brand)])).await
}
