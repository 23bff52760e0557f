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

use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_bundle, list_bundles)).routes(routes!(remove_bundle))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"slug": "suite", "name": "The suite", "product_slugs": ["seo-pro", "forms"]}))]
struct NewBundle {
    slug: String,
    name: String,
    product_slugs: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct Bundle {
    id: Uuid,
    slug: String,
    name: String,
    product_slugs: Vec<String>,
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
    Body(NewBundle { slug, name, product_slugs }): Body<NewBundle>,
) -> Result<Created<Bundle>> {
    Ok(created(app.catalog.add_bundle(&manager, brand::NewBundle { slug, name, product_slugs }).await?))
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

/// Remove a bundle
///
/// The licenses that it gave stay.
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
