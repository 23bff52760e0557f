//! The console, for a brand's staff and auditors.

mod actions;
mod api_keys;
mod audit;
mod batches;
mod bulk;
mod bundles;
mod csv;
mod customer;
mod erasure;
mod import;
mod import_files;
mod key;
mod key_customer;
mod licenses;
mod order;
mod overview;
mod plan_change;
mod prices;
mod product_fields;
mod products;
mod provisioning;
mod purchases;
mod reissue;
mod releases;
mod report;
mod search;
mod session;
mod sign_in;
mod staff;
mod stripe;
mod verification;
mod webhooks;

use axum::Router;
use axum::response::Response;
use axum::routing::any;
use ledger_app::customers::Uploader;

use self::product_fields::{OPTIONS_MAX, is_on_sale};
use self::session::ConsoleSession;
use super::{form_route, no_such_page};
use crate::App;
use crate::error::Result;

pub fn routes() -> Router<App> {
    Router::new()
        .merge(sign_in::routes())
        .merge(search::routes())
        .merge(licenses::routes())
        .merge(bulk::routes())
        .merge(customer::routes())
        .merge(key::routes())
        .merge(key_customer::routes())
        .merge(actions::routes())
        .merge(order::routes())
        .merge(plan_change::routes())
        .merge(reissue::routes())
        .merge(erasure::routes())
        .merge(provisioning::routes())
        .merge(overview::routes())
        .merge(products::routes())
        .merge(prices::routes())
        .merge(batches::routes())
        .merge(staff::routes())
        .merge(api_keys::routes())
        .merge(bundles::routes())
        .merge(releases::routes())
        .merge(import::routes())
        .merge(webhooks::routes())
        .merge(stripe::routes())
        .merge(purchases::routes())
        .merge(audit::routes())
        .merge(report::routes())
        .merge(verification::routes())
        .merge(csv::routes())
        .route("/console/offline", form_route(offline))
        .route("/console/{*unknown}", any(async |_: Result<ConsoleSession>| no_such_page()))
}

async fn offline(session: ConsoleSession) -> Result<Response> {
    let holder = session.agent()?.as_holder();
    session.handle_offline_form(&holder, Uploader::Holder(&holder)).await
}
