use std::collections::BTreeSet;

use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Manager, Reader};
use ledger_domain::brand::{self, ExternalIds, PoliciesChange, ProductChange};
use ledger_domain::{Country, TermsChange};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::plans::Plan;
use super::schemas::Time;
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment, present};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_product, list_products)).routes(routes!(change_product))
}

#[derive(Serialize, ToSchema)]
struct Product {
    id: Uuid,
    slug: String,
    name: String,
    brand_name: String,
    default_seat_limit: Option<u32>,
    duration_days: Option<u32>,
    grace_days: u32,
    tier: String,
    features: Vec<String>,
    allowed_versions: Vec<String>,
    require_api_key: bool,
    require_member: bool,
    free_staging_sites: u32,
    lease_seconds: Option<u32>,
    #[schema(value_type = Vec<String>)]
    allowed_countries: BTreeSet<Country>,
    confirm_deactivation: bool,
    #[schema(value_type = Object)]
    external_ids: ExternalIds,
    plan: Option<Plan>,
    created_at: Time,
}

impl Product {
    fn new(product: brand::Product, reader: &Reader) -> Self {
        Self {
            id: product.id.0,
            slug: product.slug,
            name: product.name,
            brand_name: reader.brand().name.clone(),
            default_seat_limit: product.terms.seat_limit,
            duration_days: product.duration_days,
            grace_days: product.terms.grace_days,
            tier: product.terms.tier,
            features: product.terms.features,
            allowed_versions: product.terms.allowed_versions,
            require_api_key: product.requires.api_key,
            require_member: product.requires.member,
            free_staging_sites: product.policies.free_staging_sites,
            lease_seconds: product.policies.lease_seconds,
            allowed_countries: product.policies.allowed_countries,
            confirm_deactivation: product.policies.confirm_deactivation,
            external_ids: product.external_ids,
            plan: product.plan.map(Plan::from),
            created_at: Time(product.created_at),
        }
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(example = json!({"slug": "seo-pro", "name": "SEO Pro", "default_seat_limit": 3, "duration_days": 365}))]
struct NewProduct {
    /// Lowercase letters, digits, `-` and `_`. It never changes.
    slug: String,
    name: String,
    /// Unlimited by default.
    default_seat_limit: Option<u32>,
    /// Lifetime by default.
    duration_days: Option<u32>,
    /// How long a license stays usable after its expiry.
    grace_days: Option<u32>,
    /// The slug in capitals by default.
    tier: Option<String>,
    features: Option<Vec<String>>,
    /// Semver requirements; none allows every version.
    allowed_versions: Option<Vec<String>>,
    /// Installed products must send an API key as well as the license key.
    require_api_key: Option<bool>,
    /// Only a signed-in member of the license's organization can take a seat.
    require_member: Option<bool>,
    /// How many local or staging sites of a license take no seat; at most 100.
    free_staging_sites: Option<u32>,
    /// A seat lapses this long after its last heartbeat.
    lease_seconds: Option<u32>,
    /// Two-letter codes; none allows all.
    #[schema(value_type = Option<Vec<String>>)]
    allowed_countries: Option<BTreeSet<Country>>,
    /// An installed product needs a code, mailed to the customer, to free a seat.
    confirm_deactivation: Option<bool>,
    /// Any of `edd_item_id`, `lemon_squeezy_store_id`, `lemon_squeezy_product_id`, `lemon_squeezy_variant_id` and
    /// `woocommerce_product_id`, as numbers.
    #[schema(value_type = Option<Object>)]
    external_ids: Option<ExternalIds>,
    plan: Option<Plan>,
}

/// Create a product
///
/// 409 `PRODUCT_ALREADY_EXISTS` if the brand has the slug.
#[utoipa::path(
    post, path = "/brands/products", tag = "Products", security(("api_key" = [])),
    request_body = NewProduct, responses((status = CREATED, body = Product))
)]
async fn create_product(
    State(app): State<App>,
    As(manager): As<Manager>,
    Body(new): Body<NewProduct>,
) -> Result<Created<Product>> {
    let NewProduct { grace_days, tier, features, allowed_versions, require_api_key, require_member, .. } =
        new;
    let settings = ProductChange {
        name: Some(new.name),
        terms: TermsChange {
            seat_limit: Some(new.default_seat_limit),
            grace_days,
            tier,
            features,
            allowed_versions,
        },
        duration_days: Some(new.duration_days),
        require_api_key,
        require_member,
        policies: PoliciesChange {
            free_staging_sites: new.free_staging_sites,
            lease_seconds: Some(new.lease_seconds),
            allowed_countries: new.allowed_countries,
            confirm_deactivation: new.confirm_deactivation,
        },
        external_ids: new.external_ids,
        plan: Some(new.plan.map(Plan::into)),
    };
    Ok(created(Product::new(app.catalog.add_product(&manager, new.slug, settings).await?, &manager)))
}

#[derive(Serialize, ToSchema)]
struct Products {
    products: Vec<Product>,
    next_cursor: Option<String>,
}

/// List products
#[utoipa::path(
    get, path = "/brands/products", tag = "Products", security(("api_key" = [])),
    params(PaginationQuery), responses((status = OK, body = Products))
)]
async fn list_products(
    As(reader): As<Reader>,
    Query(query): Query<PaginationQuery>,
) -> Result<Json<Products>> {
    let page = reader.products(query.pagination()?);
    let products = page.items.into_iter().map(|product| Product::new(product, &reader)).collect();
    Ok(Json(Products { products, next_cursor: page.next_cursor }))
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[schema(example = json!({"default_seat_limit": 5, "apply_to_existing": true}))]
struct ProductPatch {
    #[serde(deserialize_with = "present")]
    name: Option<String>,
    /// `null` for unlimited.
    #[serde(deserialize_with = "present")]
    default_seat_limit: Option<Option<u32>>,
    /// `null` for lifetime.
    #[serde(deserialize_with = "present")]
    duration_days: Option<Option<u32>>,
    #[serde(deserialize_with = "present")]
    grace_days: Option<u32>,
    #[serde(deserialize_with = "present")]
    tier: Option<String>,
    #[serde(deserialize_with = "present")]
    features: Option<Vec<String>>,
    #[serde(deserialize_with = "present")]
    allowed_versions: Option<Vec<String>>,
    #[serde(deserialize_with = "present")]
    require_api_key: Option<bool>,
    #[serde(deserialize_with = "present")]
    require_member: Option<bool>,
    #[serde(deserialize_with = "present")]
    free_staging_sites: Option<Option<u32>>,
    /// `null` for seats that do not lapse.
    #[serde(deserialize_with = "present")]
    lease_seconds: Option<Option<u32>>,
    /// `null` or none allows all.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Vec<String>>)]
    allowed_countries: Option<Option<BTreeSet<Country>>>,
    #[serde(deserialize_with = "present")]
    confirm_deactivation: Option<bool>,
    /// Replaces them all.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Object>)]
    external_ids: Option<Option<ExternalIds>>,
    /// Replaces the whole plan; `null` takes the product off sale.
    #[serde(deserialize_with = "present")]
    plan: Option<Option<Plan>>,
    /// Also gives existing licenses the seats, grace, tier, features and versions named here. Expiries never move.
    apply_to_existing: bool,
}

/// Change a product
///
/// An absent field is unchanged. Existing licenses keep their own terms, unless `apply_to_existing` is set.
#[utoipa::path(
    patch, path = "/brands/products/{slug}", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path)), request_body = ProductPatch, responses((status = OK, body = Product))
)]
async fn change_product(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(slug): Segment,
    Body(patch): Body<ProductPatch>,
) -> Result<Json<Product>> {
    let ProductPatch { name, duration_days, grace_days, tier, features, allowed_versions, .. } = patch;
    let change = ProductChange {
        name,
        terms: TermsChange {
            seat_limit: patch.default_seat_limit,
            grace_days,
            tier,
            features,
            allowed_versions,
        },
        duration_days,
        require_api_key: patch.require_api_key,
        require_member: patch.require_member,
        policies: PoliciesChange {
            free_staging_sites: patch.free_staging_sites.map(Option::unwrap_or_default),
            lease_seconds: patch.lease_seconds,
            allowed_countries: patch.allowed_countries.map(Option::unwrap_or_default),
            confirm_deactivation: patch.confirm_deactivation,
        },
        external_ids: patch.external_ids.map(Option::unwrap_or_default),
        plan: patch.plan.map(|plan| plan.map(Plan::into)),
    };
    let product = app.catalog.change_product(&manager, slug, change, patch.apply_to_existing).await?;
    Ok(Json(Product::new(product, &manager)))
}
