use axum::Json;
use axum::extract::State;
use ledger_app::catalog::BundleView;
use ledger_app::identity::{Manager, Reader};
use ledger_domain::brand;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::prices::Price;
use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(create_bundle, list_bundles))
        .routes(routes!(change_bundle, remove_bundle))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"slug": "suite", "name": "The suite", "product_slugs": ["seo-pro", "forms"]}))]
struct NewBundle {
    slug: String,
    name: String,
    product_slugs: Vec<String>,
    /// Paying one of them gives a license for each product, on one key.
    prices: Option<Vec<Price>>,
}

#[derive(Serialize, ToSchema)]
pub struct Bundle {
    id: Uuid,
    slug: String,
    name: String,
    product_slugs: Vec<String>,
    prices: Vec<Price>,
    created_at: Time,
}

impl From<BundleView> for Bundle {
    fn from(BundleView { bundle, products }: BundleView) -> Self {
        let product_slugs = products.into_iter().map(|product| product.slug).collect();
        Self {
            id: bundle.id.0,
            slug: bundle.slug,
            name: bundle.name,
            product_slugs,
            prices: convert_all(bundle.prices),
            created_at: Time(bundle.created_at),
        }
    }
}

/// Create a bundle
///
/// Provision it with `bundle_slug` when you create a license key. 404 `PRODUCT_NOT_FOUND`; 409 `BUNDLE_ALREADY_EXISTS`.
#[utoipa::path(
    post, path = "/brands/bundles", tag = "Products", security(("api_key" = [])),
    request_body = NewBundle, responses((status = CREATED, body = Bundle))
)]
async fn create_bundle(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(NewBundle { slug, name, product_slugs, prices }): Body<NewBundle>,
) -> Result<Created<Bundle>> {
    let new = brand::NewBundle { slug, name, product_slugs, prices: convert_all(prices.unwrap_or_default()) };
    Ok(created(app.catalog.add_bundle(&manager, new).await?))
}

#[derive(Serialize, ToSchema)]
struct Bundles {
    bundles: Vec<Bundle>,
    next_cursor: Option<String>,
}

/// List bundles
#[utoipa::path(
    get, path = "/brands/bundles", tag = "Products", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = Bundles))
)]
async fn list_bundles(As(reader): As<Reader>, Query(query): Query<PaginationQuery>) -> Result<Json<Bundles>> {
    let page = reader.bundles(query.pagination()?)?;
    Ok(Json(Bundles { bundles: convert_all(page.items), next_cursor: page.next_cursor }))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BundlePatch {
    name: Option<String>,
    /// For new orders. A Stripe price always buys the same products, so the bundle needs new ones for others.
    product_slugs: Option<Vec<String>>,
    /// Replaces them all. Subscribers keep the Stripe price that they have.
    prices: Option<Vec<Price>>,
}

/// Change a bundle
///
/// An absent field is unchanged.
#[utoipa::path(
    patch, path = "/brands/bundles/{slug}", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path)), request_body = BundlePatch, responses((status = OK, body = Bundle))
)]
async fn change_bundle(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(slug): Segment,
    Body(BundlePatch { name, product_slugs, prices }): Body<BundlePatch>,
) -> Result<Json<Bundle>> {
    let change = brand::BundleChange { name, product_slugs, prices: prices.map(convert_all) };
    Ok(Json(app.catalog.change_bundle(&manager, slug, change).await?.into()))
}

/// Remove a bundle
///
/// The licenses that it gave stay, and its subscriptions go on.
#[utoipa::path(
    delete, path = "/brands/bundles/{slug}", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path)), responses((status = OK, body = Bundle))
)]
async fn remove_bundle(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(slug): Segment,
) -> Result<Json<Bundle>> {
    Ok(Json(app.catalog.remove_bundle(&manager, slug).await?.into()))
}
