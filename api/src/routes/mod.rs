//! The routes under `/api/v1`. Each handler's doc comment is its entry in the reference.
//!
//! A brand's requests refuse unknown fields, so that a misspelt `expires_at` cannot give away a lifetime license.
//! Those of installed products ignore them, so that a newer client works with an older server.

mod activations;
mod api_keys;
mod customers;
mod export;
mod licenses;
mod plans;
mod products;
mod proofs;
mod provisioning;
mod shapes;
mod status;

use axum::Json;
use axum::http::StatusCode;
use ledger::PageRequest;
use ledger_domain::Refusal;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;

use crate::App;

pub fn all() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .merge(products::routes())
        .merge(api_keys::routes())
        .merge(provisioning::routes())
        .merge(licenses::routes())
        .merge(customers::routes())
        .merge(activations::routes())
        .merge(status::routes())
        .merge(proofs::routes())
        .merge(export::routes())
}

type Created<T> = (StatusCode, Json<T>);

fn created<T>(body: impl Into<T>) -> Created<T> {
    (StatusCode::CREATED, Json(body.into()))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Paging {
    /// From 1 to 1,000; 100 by default.
    limit: Option<u32>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

impl Paging {
    fn request(&self) -> Result<PageRequest, Refusal> {
        PageRequest::new(self.limit, self.cursor.as_deref())
    }
}
