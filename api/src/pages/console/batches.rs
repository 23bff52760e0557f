//! Batches of codes, and the redemption of a code for a customer.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::Page;
use ledger_app::licensing::{BatchView, NewBatch};
use ledger_domain::key_batch::CodeTerms;
use ledger_domain::{BatchId, Email, Refusal};

use super::{ConsoleSession, is_on_sale};
use crate::App;
use crate::error::{ApiError, Result};
use crate::extract::Segment;
use crate::pages::display::{FormatDate, FormatNumber, LicenseDisplay, seat_count};
use crate::pages::form::{Control, Field, Form};
use crate::pages::form_route;
use crate::pages::input::{any_text, whole_number};
use crate::pages::notice::Notice;
use crate::routes::batches::codes_as_csv;

const SHOWN: u32 = 100;
const LIST: &str = "/console/codes";

pub fn routes() -> Router<App> {
    Router::new()
        .route(LIST, get(list))
        .route("/console/codes/new", form_route(create))
        .route("/console/codes/redeem", form_route(redeem))
        .route("/console/codes/{id}/file", get(download))
        .route("/console/codes/{id}/withdraw", form_route(withdraw))
}

#[derive(Template)]
#[template(path = "console/batches.html")]
struct BatchesPage {
    page: Page<BatchView>,
    can_manage: bool,
    can_support: bool,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let page = session.app.batches.list(&session.reader, session.input.pagination(SHOWN)?).await?;
    session.page(
        "Codes",
        &BatchesPage { page, can_manage: session.can_manage(), can_support: session.can_support() },
    )
}

async fn create(session: ConsoleSession) -> Result<Response> {
    let (manager, input) = (session.manager()?, &session.input);
    let form = Form {
        title: "Make a batch of codes".to_owned(),
        fields: vec![
            Field::new("name", "Name", Control::Text)
                .required()
                .hint("For your own list, such as the deal's."),
            session.product_field(is_on_sale),
            Field::new("count", "How many", Control::Number)
                .required()
                .hint("At most 100,000, which can take a minute."),
            Field::seats("seat_limit", "Seats", None)
                .hint("A number or \"unlimited\". Leave it empty for the product's."),
            Field::new("lifetime", "The licenses do not expire", Control::Check),
        ],
        submit: "Make the codes",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let create = async {
        let new = NewBatch {
            name: input.required("name", any_text)?,
            product_slug: input.required("product_slug", any_text)?,
            count: input.required("count", whole_number)?,
            terms: CodeTerms { seats: input.seats("seat_limit")?, is_lifetime: input.is_set("lifetime") },
        };
        let made = session.app.batches.create(&manager, new).await?.batch.issued;
        Notice::of_change(format!("Made {}. Download them as CSV.", made.with_noun("code"))).on(LIST)
    };
    session.handle_form(form, create).await
}

async fn download(session: ConsoleSession, id: Segment) -> Result<Response> {
    let id = BatchId(id.id(Refusal::BatchNotFound)?);
    codes_as_csv(id, session.app.batches.codes(&session.manager()?, id).await?)
}

async fn withdraw(session: ConsoleSession, id: Segment) -> Result<Response> {
    let (manager, id) = (session.manager()?, BatchId(id.id(Refusal::BatchNotFound)?));
    let BatchView { batch, product } = session.app.batches.get(&manager, id).await?;
    let form = Form {
        title: format!("Withdraw {}?", batch.name),
        summary: vec![("Product", product.name)],
        context: vec![("Not redeemed", (batch.issued - batch.redeemed).with_noun("code"))],
        explanation: "Those codes stop working for good. The licenses of the others stay.".to_owned(),
        submit: "Withdraw",
        is_destructive: true,
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let withdraw = async {
        session.app.batches.withdraw(&manager, id).await?;
        Notice::of_change("The codes that were not redeemed no longer work.").on(LIST)
    };
    session.handle_form(form, withdraw).await
}

async fn redeem(session: ConsoleSession) -> Result<Response> {
    let (agent, input) = (session.agent()?, &session.input);
    let code = Field::new("license_key", "Code", Control::Text).required().prefilled(input);
    let form = Form {
        title: "Redeem a code".to_owned(),
        explanation: "It becomes the customer's license key, and its term starts now.".to_owned(),
        fields: vec![
            code.error_codes(&["CODE_ALREADY_REDEEMED", "CODE_WITHDRAWN"]),
            Field::new("customer_email", "Customer's email", Control::Email).required(),
        ],
        submit: "Redeem",
        back: Some(LIST.to_owned()),
        ..Form::default()
    };
    let redeem = async {
        let key = session
            .named_key(&agent)
            .await?
            .ok_or_else(|| ApiError::invalid("license_key", "must not be empty"))?;
        let customer = input.required("customer_email", Email::parse)?;
        let view = session.app.batches.redeem(&agent.as_holder(), key, customer, None).await?;
        Notice::of_change("The code was redeemed, and is now a license key.").on(&view.key_page())
    };
    session.handle_form(form, redeem).await
}
