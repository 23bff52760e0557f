//! Signing in to the portal. Every email address gets a code, so that no page reveals who is a customer.

use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use axum::routing::post;
use ledger_app::identity::{CODE_SECONDS, CodePurpose};
use ledger_domain::Email;
use ledger_domain::brand::Brand;

use crate::App;
use crate::error::Result;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::request::PageRequest;
use crate::pages::{form_route, link};

const SIGN_IN: &str = "/portal/sign-in";
const ENTER_CODE: &str = "/portal/code";

pub fn routes() -> Router<App> {
    Router::new()
        .route(SIGN_IN, form_route(ask_for_address))
        .route(ENTER_CODE, form_route(ask_for_code))
        .route("/portal/sign-out", post(sign_out))
}

async fn brand(request: &mut PageRequest) -> Result<Arc<Brand>> {
    let (app, named) = (&request.app, request.input.optional_text("brand"));
    let brand = match app.brand_or_default(named.as_deref().or(request.last_brand.as_deref())).await {
        // The cookie may be from another ledger on this host.
        Err(ledger_store::Error::Refused(_)) if named.is_none() => app.default_brand().await?,
        found => found?,
    };
    request.layout.name.clone_from(&brand.name);
    Ok(brand)
}

async fn ask_for_address(mut request: PageRequest) -> Result<Response> {
    let (brand, input) = (brand(&mut request).await?, &request.input);
    let form = Form {
        title: "Sign in to see your licenses".to_owned(),
        explanation: "Enter the address that you bought with, and we will mail you a code.".to_owned(),
        fields: vec![
            Field::new("email", "Email", Control::Email).required().error_codes(&["RATE_LIMITED"]),
            Field::hidden("brand", input),
            Field::hidden("next", input),
        ],
        submit: "Mail me a code",
        ..Form::default()
    };
    let mail = async {
        let email = input.required("email", Email::parse)?;
        request.app.mail_code(request.address.0, &brand, &email, CodePurpose::SignIn, "sign in").await?;
        // A redirect would put the email address in access logs and in the browser's history.
        request.show_form(code_form(&request), ENTER_CODE)
    };
    request.handle_form(form, mail).await
}

fn code_form(request: &PageRequest) -> Form {
    let (input, minutes) = (&request.input, CODE_SECONDS / 60);
    let code = Field::new("code", "Code", Control::Code).required().error_codes(&["UNAUTHORIZED"]);
    let hidden = ["email", "brand", "next"].map(|name| Field::hidden(name, input));
    Form {
        title: "Check your mail".to_owned(),
        explanation: format!("We sent a code to {}. It works for {minutes} minutes.", input.text("email")),
        fields: [code].into_iter().chain(hidden).collect(),
        submit: "Sign in",
        back: Some(link(SIGN_IN, &[("brand", input.text("brand"))])),
        ..Form::default()
    }
}

async fn ask_for_code(mut request: PageRequest) -> Result<Response> {
    if !request.is_post {
        return Ok(crate::pages::redirect(SIGN_IN));
    }
    let (brand, input, app) = (brand(&mut request).await?, &request.input, &request.app);
    let sign_in = async {
        request.app.sign_in_budget.spend(&request.address.0)?;
        let (email, code) = (input.required("email", Email::parse)?, input.required("code", any_text)?);
        let identity = app.codes.redeem(Some(brand.id), email, CodePurpose::SignIn, &code).await?;
        request.remember_brand(
            request
                .start_session(&app.browser_sessions.open_portal(&identity).await?, input.text("next"))
                .await?,
            &brand.slug,
        )
    };
    request.handle_form(code_form(&request), sign_in).await
}

async fn sign_out(request: PageRequest) -> Result<Response> {
    let brand = match request.app.browser_sessions.portal(&request.secret).await {
        Ok(identity) => identity.brand.slug.clone(),
        Err(ledger_store::Error::Refused(_)) => String::new(),
        Err(error) => return Err(error.into()),
    };
    request.end_session(&link(SIGN_IN, &[("brand", &brand)])).await
}
