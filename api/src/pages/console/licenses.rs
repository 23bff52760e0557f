//! The list of licenses. Its filter also chooses the licenses of a CSV file or a bulk action.

use askama::Template;
use axum::Router;
use axum::response::Response;
use axum::routing::get;
use ledger_app::licensing::{LicenseFilter, LicenseView};
use ledger_app::{BulkJobRow, Page, Pagination};
use ledger_domain::license_key::Source;
use ledger_domain::{BrandId, PlainDate, Refusal, Status};
use strum::VariantArray;

use super::ConsoleSession;
use super::bulk::{describe, describe_filter};
use crate::App;
use crate::error::Result;
use crate::pages::display::{Badge, Capitalized, FormatDate, FormatNumber, LicenseDisplay, TermsDisplay};
use crate::pages::form::Control;
use crate::pages::input::{Input, NO_CHOICE};
use crate::pages::link;

pub const LIST: &str = "/console/licenses";
/// The parameters of the filter, with their labels.
pub const FILTERS: [(&str, &str); 5] = [
    ("status", "Status"),
    ("product_slug", "Product"),
    ("source", "Source"),
    ("expires_before", "Expires before"),
    ("order_ref", "Order"),
];
const SHOWN: u32 = 50;
const JOBS_SHOWN: u32 = 5;

pub fn routes() -> Router<App> {
    Router::new().route(LIST, get(list))
}

pub fn source_choice() -> Control {
    Control::choice(Source::VARIANTS.iter().map(|source| (source, source.to_string().capitalized())))
}

pub fn source(input: &Input) -> Result<Option<Source>, Refusal> {
    input.optional("source", |source| source.parse().map_err(|_| NO_CHOICE.to_owned()))
}

pub fn filter(input: &Input) -> Result<LicenseFilter, Refusal> {
    Ok(LicenseFilter {
        status: input.optional("status", |status| status.parse().map_err(|_| NO_CHOICE.to_owned()))?,
        product_slug: input.optional_text("product_slug"),
        expires_before: input.timestamp("expires_before", PlainDate::Start)?,
        source: source(input)?,
        order_ref: input.optional_text("order_ref"),
        updated_since: None,
    })
}

/// A link that passes the request's filter on.
pub fn link_with_filter(path: &str, input: &Input) -> String {
    link(path, &FILTERS.map(|(name, _)| (name, input.text(name))))
}

#[derive(Template)]
#[template(path = "console/license_list.html")]
struct LicensesPage<'session> {
    session: &'session ConsoleSession,
    brand: BrandId,
    /// `None` if they are too many to choose from.
    products: Option<Vec<(String, String)>>,
    licenses: Vec<LicenseView>,
    next_page: Option<String>,
    jobs: Page<BulkJobRow>,
}

async fn list(session: ConsoleSession) -> Result<Response> {
    let (app, reader, input) = (&session.app, &session.reader, &session.input);
    let page = app.license_queries.list(reader, &filter(input)?, input.pagination(SHOWN)?).await?.page;
    let page = LicensesPage {
        session: &session,
        brand: reader.brand().id,
        products: session.product_options(|_| true),
        licenses: page.items,
        next_page: page
            .next_cursor
            .map(|cursor| link(&link_with_filter(LIST, input), &[("cursor", &cursor)])),
        jobs: app
            .bulk_jobs
            .list(reader, Pagination::new(Some(JOBS_SHOWN), Some(input.text("jobs")))?)
            .await?,
    };
    session.page("Licenses", &page)
}
