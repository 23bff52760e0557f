//! Signing in to the console: with a mailed code, at the brand's identity provider, or with an API key.

use std::time::Duration;

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::{get, post};
use ledger_app::identity::{CODE_SECONDS, StaffLogin, Workplace};
use ledger_domain::{Email, Refusal};
use ledger_integrations::mail::Mail;
use ledger_integrations::oidc::{Challenge, StaffProvider};
use serde::{Deserialize, Serialize};

use super::ConsoleSession;
use crate::App;
use crate::error::{ApiError, Result};
use crate::pages::display::Capitalized;
use crate::pages::form::{Control, Field, Form};
use crate::pages::input::any_text;
use crate::pages::request::PageRequest;
use crate::pages::{form_route, link, redirect};

const SIGN_IN: &str = "/console/sign-in";
const ENTER_CODE: &str = "/console/code";
const TO_PROVIDER: &str = "/console/sign-in/provider";
const CALLBACK: &str = "/console/sign-in/callback";
const TIME_AT_PROVIDER: Duration = Duration::from_secs(900);

pub fn routes() -> Router<App> {
    Router::new()
        .route(SIGN_IN, form_route(sign_in))
        .route(ENTER_CODE, form_route(ask_for_code))
        .route(TO_PROVIDER, get(leave_for_provider))
        .route(CALLBACK, get(return_from_provider))
        .route("/console/brands", get(list_brands).post(switch_brand))
        .route("/console/sign-out", post(async |request: PageRequest| request.end_session(SIGN_IN).await))
}

async fn sign_in(request: PageRequest) -> Result<Response> {
    let (app, input) = (&request.app, &request.input);
    let api_key = Field::new("api_key", "Or an API key", Control::Secret)
        .hint("The log then names the key, and not you.")
        .error_codes(&["UNAUTHORIZED", "FORBIDDEN"]);
    let form = Form {
        title: "Sign in to the console".to_owned(),
        fields: vec![
            Field::new("email", "Your email", Control::Email)
                .hint("If it is on a brand's staff, it gets a code.")
                .error_codes(&["RATE_LIMITED"]),
            api_key,
            Field::hidden("brand", input),
            Field::hidden("next", input),
        ],
        submit: "Sign in",
        links: provider_links(&request).await?,
        ..Form::default()
    };
    let sign_in = async {
        app.sign_in_budget.spend(&request.address.0)?;
        let Some(api_key) = input.optional_text("api_key") else {
            mail_code(&request, &input.required("email", Email::parse)?).await?;
            // A redirect would put the email address in access logs and in the browser's history.
            return request.show_form(code_form(&request), ENTER_CODE);
        };
        let reader =
            app.api_keys.authenticate(api_key.as_bytes()).await?.into_reader(request.request_context)?;
        request
            .start_session(&app.browser_sessions.open_with_api_key(&reader).await?, input.text("next"))
            .await
    };
    request.handle_form(form, sign_in).await
}

/// It answers the same for any address, so that it does not tell who is on the staff.
async fn mail_code(request: &PageRequest, email: &Email) -> Result<()> {
    let (app, settings) = (&request.app, &request.app.settings.sign_in);
    app.code_request_budget.spend(&request.address.0)?;
    let slot = settings.outbox.reserve()?;
    let code = app.codes.issue_for_staff(email, settings.codes_per_day).await?;
    if let Some(workplace) = usual_workplace(request, email).await? {
        slot.send(Mail::with_code(&workplace.brand, code, "sign in to the console"));
    }
    Ok(())
}

/// The brand that the link names, or else the one that this browser last used, or else the person's first.
async fn usual_workplace(request: &PageRequest, email: &Email) -> Result<Option<Workplace>> {
    let wanted = [request.input.optional_text("brand"), request.last_brand.clone()];
    let rank = |workplace: &Workplace| {
        wanted.iter().position(|slug| slug.as_ref() == Some(&workplace.brand.slug)).unwrap_or(usize::MAX)
    };
    Ok(request.app.staff.workplaces(email).await?.into_iter().min_by_key(rank))
}

fn code_form(request: &PageRequest) -> Form {
    let (input, minutes) = (&request.input, CODE_SECONDS / 60);
    let code = Field::new("code", "Code", Control::Code).required().error_codes(&["UNAUTHORIZED"]);
    Form {
        title: "Check your mail".to_owned(),
        explanation: format!(
            "If {} is on a brand's staff, we sent it a code. It works for {minutes} minutes.",
            input.text("email")
        ),
        fields: [code]
            .into_iter()
            .chain(["email", "brand", "next"].map(|name| Field::hidden(name, input)))
            .collect(),
        submit: "Sign in",
        back: Some(link(SIGN_IN, &[("brand", input.text("brand")), ("next", input.text("next"))])),
        ..Form::default()
    }
}

async fn ask_for_code(request: PageRequest) -> Result<Response> {
    if !request.is_post {
        return Ok(redirect(SIGN_IN));
    }
    let (app, input) = (&request.app, &request.input);
    let sign_in = async {
        app.sign_in_budget.spend(&request.address.0)?;
        let login = app
            .codes
            .redeem_for_staff(input.required("email", Email::parse)?, &input.required("code", any_text)?)
            .await?;
        let workplace = usual_workplace(&request, &login.email).await?;
        start_session(&request, workplace, login, input.text("next")).await
    };
    request.handle_form(code_form(&request), sign_in).await
}

async fn start_session(
    request: &PageRequest,
    workplace: Option<Workplace>,
    login: StaffLogin,
    next: &str,
) -> Result<Response> {
    let workplace = workplace.ok_or_else(|| {
        Refusal::forbidden("Your address is not on this brand's staff; ask an admin to add it")
    })?;
    let session = request.app.browser_sessions.open_for_staff(&workplace, login.issuer).await?;
    request.remember_brand(request.start_session(&session, next).await?, &workplace.brand.slug)
}

async fn workplace_at(app: &App, email: &Email, slug: &str) -> Result<Option<Workplace>> {
    Ok(app.staff.workplaces(email).await?.into_iter().find(|workplace| workplace.brand.slug == slug))
}

async fn provider_of<'app>(app: &'app App, slug: &str) -> Result<Option<&'app StaffProvider>> {
    Ok(app.settings.sign_in.staff_providers.for_brand(slug, app.default_brand().await?.slug == slug))
}

async fn provider_links(request: &PageRequest) -> Result<Vec<(String, String)>> {
    let (app, mut links) = (&request.app, Vec::new());
    if app.settings.sign_in.staff_providers.is_empty() {
        return Ok(links);
    }
    for brand in app.brands.all().await? {
        if provider_of(app, &brand.slug).await?.is_some() {
            let url = link(TO_PROVIDER, &[("brand", &brand.slug), ("next", request.input.text("next"))]);
            links.push((format!("Single sign-on for {}", brand.name), url));
        }
    }
    Ok(links)
}

/// A sign-in whose browser is at the provider.
#[derive(Serialize, Deserialize)]
struct Pending {
    brand: String,
    next: String,
    challenge: Challenge,
}

fn no_provider() -> Refusal {
    Refusal::forbidden("This brand has no identity provider")
}

async fn leave_for_provider(request: PageRequest) -> Result<Response> {
    let (app, brand, next) =
        (&request.app, request.input.text("brand").to_owned(), request.input.text("next").to_owned());
    app.sign_in_budget.spend(&request.address.0)?;
    let provider = provider_of(app, &brand).await?.ok_or_else(no_provider)?;
    let (url, challenge) = provider.begin(&format!("{}{CALLBACK}", app.settings.public_url)).await?;
    // Under this browser's secret, so that nobody can have another browser finish their sign-in.
    let place = app.browser_stash.entry(&request.secret, &format!("sign-in {}", challenge.state));
    place
        .put(
            serde_json::to_vec(&Pending { brand, next, challenge }).map_err(ApiError::internal)?,
            TIME_AT_PROVIDER,
        )
        .await?;
    request.with_cookie(redirect(url.as_str()))
}

async fn return_from_provider(request: PageRequest) -> Result<Response> {
    let (app, input) = (&request.app, &request.input);
    app.sign_in_budget.spend(&request.address.0)?;
    let pending =
        app.browser_stash.entry(&request.secret, &format!("sign-in {}", input.text("state"))).take().await?;
    let pending = pending.ok_or_else(|| {
        Refusal::forbidden("This sign-in has run out, or was begun in another browser. Start it again")
    })?;
    let Pending { brand, next, challenge } = serde_json::from_slice(&pending).map_err(ApiError::internal)?;
    if let Some(error) = input.optional_text("error") {
        return Err(
            Refusal::forbidden(format!("The identity provider did not sign you in: {error:.100}")).into()
        );
    }
    let (provider, callback) = (
        provider_of(app, &brand).await?.ok_or_else(no_provider)?,
        format!("{}{CALLBACK}", app.settings.public_url),
    );
    let login = match provider.finish(&callback, input.text("code"), &challenge).await {
        // As a 401, it would lead back to the sign-in without a word.
        Err(ledger_store::Error::Refused(Refusal::Unauthorized { message })) => {
            return Err(Refusal::forbidden(message).into());
        }
        login => login?,
    };
    start_session(&request, workplace_at(app, &login.email, &brand).await?, login, &next).await
}

#[derive(Template)]
#[template(path = "console/brands.html")]
struct BrandsPage<'session> {
    session: &'session ConsoleSession,
    workplaces: Vec<Workplace>,
}

fn person_of(session: &ConsoleSession) -> Result<&StaffLogin> {
    Ok(session.person.as_ref().ok_or_else(|| Refusal::forbidden("An API key belongs to one brand"))?)
}

async fn list_brands(session: ConsoleSession) -> Result<Response> {
    let workplaces = session.app.staff.workplaces(&person_of(&session)?.email).await?;
    session.page("Your brands", &BrandsPage { session: &session, workplaces })
}

async fn switch_brand(session: ConsoleSession) -> Result<Response> {
    let (app, login, slug) = (&session.app, person_of(&session)?, session.input.text("brand"));
    // A brand believes a mailed code, or its own provider. Another brand's could claim any address.
    if login.issuer.is_some()
        && provider_of(app, slug).await?.map(StaffProvider::issuer) != login.issuer.as_deref()
    {
        return Ok(redirect(&link(SIGN_IN, &[("brand", slug)])));
    }
    start_session(&session, workplace_at(app, &login.email, slug).await?, login.clone(), "").await
}
