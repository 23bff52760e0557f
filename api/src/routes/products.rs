use std::collections::BTreeSet;

use axum::Json;
use axum::extract::State;
use ledger_app::identity::{Manager, Reader};
use ledger_domain::brand::{self, ExternalIds, PoliciesChange, PricesChange, ProductChange};
use ledger_domain::{Country, Period, Refusal, TermsChange};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use uuid::Uuid;

use super::limits::Seats;
use super::prices::Price;
use super::schemas::{Time, convert_all};
use super::{Created, PaginationQuery, created};
use crate::App;
use crate::error::Result;
use crate::extract::{As, Body, Query, Segment, present};

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(create_product, list_products)).routes(routes!(change_product))
}

#[derive(Serialize, ToSchema)]
pub struct Product {
    id: Uuid,
    slug: String,
    name: String,
    brand_name: String,
    edition_of: Option<String>,
    default_seat_limit: Option<u32>,
    /// At most one of the three durations is set; none for lifetime.
    duration_days: Option<u32>,
    duration_months: Option<u32>,
    duration_years: Option<u32>,
    updates_days: Option<u32>,
    trial_days: Option<u32>,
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
    offline_days: u32,
    offline_activation_days: Option<u32>,
    /// Never while seats float.
    license_files: bool,
    #[schema(value_type = Object)]
    external_ids: ExternalIds,
    /// The first of `prices`.
    plan: Option<Price>,
    prices: Vec<Price>,
    seats_per_unit: Option<Seats>,
    archived: bool,
    created_at: Time,
}

impl Product {
    pub fn new(product: brand::Product, reader: &Reader) -> Self {
        let [duration_days, duration_months, duration_years] = Period::to_fields(product.duration);
        Self {
            license_files: product.has_license_files(),
            id: product.id.0,
            slug: product.slug,
            name: product.name,
            brand_name: reader.brand().name.clone(),
            default_seat_limit: product.terms.seat_limit,
            edition_of: product.edition_of.map(|base| base.slug),
            duration_days,
            duration_months,
            duration_years,
            updates_days: product.updates_days,
            trial_days: product.trial_days,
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
            offline_days: product.offline.days,
            offline_activation_days: product.offline_activation_days,
            plan: product.prices.first().cloned().map(Price::from),
            prices: convert_all(product.prices),
            seats_per_unit: product.seats_per_unit.map(Seats),
            archived: product.is_archived,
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
    /// The slug of the product that this is another tier of. Software that names that one accepts this one's licenses.
    edition_of: Option<String>,
    /// Unlimited by default.
    default_seat_limit: Option<Seats>,
    /// Give at most one of the three durations. Lifetime by default.
    duration_days: Option<u32>,
    /// Calendar months, so that a license keeps its day of the month.
    duration_months: Option<u32>,
    duration_years: Option<u32>,
    /// How long a license gets new releases; by default, for as long as it is usable.
    updates_days: Option<u32>,
    /// Lets an installed product start a trial of this length.
    trial_days: Option<u32>,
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
    /// How long a device token lasts; 1 by default.
    offline_days: Option<u32>,
    /// How long the answer to a machine with no network lasts; 0 for none. By default it is `offline_days`, and
    /// floating seats have none.
    offline_activation_days: Option<u32>,
    /// `false` turns off the license files, which take no seat.
    license_files: Option<bool>,
    /// Any of `edd_item_id`, `edd_price_id`, `lemon_squeezy_store_id`, `lemon_squeezy_product_id`,
    /// `lemon_squeezy_variant_id` and `woocommerce_product_id`, as numbers.
    #[schema(value_type = Option<Object>)]
    external_ids: Option<ExternalIds>,
    /// Short for `prices` with one item.
    plan: Option<Price>,
    /// At most 20.
    prices: Option<Vec<Price>>,
    /// The seats that one unit of quantity gives, for the prices that do not say.
    seats_per_unit: Option<Seats>,
    archived: Option<bool>,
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
            seat_limit: Some(new.default_seat_limit.and_then(|seats| seats.0.limit())),
            grace_days,
            tier,
            features,
            allowed_versions,
        },
        edition_of: Some(new.edition_of),
        duration: duration_change([new.duration_days, new.duration_months, new.duration_years].map(Some))?,
        updates_days: Some(new.updates_days),
        trial_days: Some(new.trial_days),
        require_api_key,
        require_member,
        policies: PoliciesChange {
            free_staging_sites: new.free_staging_sites,
            lease_seconds: Some(new.lease_seconds),
            allowed_countries: new.allowed_countries,
            confirm_deactivation: new.confirm_deactivation,
        },
        external_ids: new.external_ids,
        offline_days: new.offline_days,
        offline_activation_days: Some(new.offline_activation_days),
        license_files: new.license_files,
        prices: prices_change(new.plan.map(Some), new.prices.map(Some))?,
        seats_per_unit: Some(new.seats_per_unit.map(|seats| seats.0)),
        is_archived: new.archived,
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
    /// `null` makes it software of its own again.
    #[serde(deserialize_with = "present")]
    edition_of: Option<Option<String>>,
    /// `null` for unlimited.
    #[serde(deserialize_with = "present")]
    default_seat_limit: Option<Option<Seats>>,
    /// Any of the three durations replaces the present one; `null` alone for lifetime.
    #[serde(deserialize_with = "present")]
    duration_days: Option<Option<u32>>,
    #[serde(deserialize_with = "present")]
    duration_months: Option<Option<u32>>,
    #[serde(deserialize_with = "present")]
    duration_years: Option<Option<u32>>,
    /// For new licenses; `null` for no end.
    #[serde(deserialize_with = "present")]
    updates_days: Option<Option<u32>>,
    /// `null` for no trial.
    #[serde(deserialize_with = "present")]
    trial_days: Option<Option<u32>>,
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
    #[serde(deserialize_with = "present")]
    offline_days: Option<u32>,
    /// `null` for the default.
    #[serde(deserialize_with = "present")]
    offline_activation_days: Option<Option<u32>>,
    #[serde(deserialize_with = "present")]
    license_files: Option<bool>,
    /// Replaces them all.
    #[serde(deserialize_with = "present")]
    #[schema(value_type = Option<Object>)]
    external_ids: Option<Option<ExternalIds>>,
    /// Replaces the first price; `null` removes all prices, and so takes the product off sale.
    #[serde(deserialize_with = "present")]
    plan: Option<Option<Price>>,
    /// Replaces them all. Subscribers keep the Stripe price that they have.
    #[serde(deserialize_with = "present")]
    prices: Option<Option<Vec<Price>>>,
    #[serde(deserialize_with = "present")]
    seats_per_unit: Option<Option<Seats>>,
    /// It can no longer be provisioned, tried or bought. Its licenses, renewals and updates go on.
    #[serde(deserialize_with = "present")]
    archived: Option<bool>,
    /// Also gives existing licenses the seats, grace, tier, features and versions named here. No date moves.
    apply_to_existing: bool,
}

#[derive(Serialize, ToSchema)]
struct ChangedProduct {
    #[serde(flatten)]
    product: Product,
    /// With `apply_to_existing`: how many licenses got other terms.
    #[serde(skip_serializing_if = "Option::is_none")]
    licenses_changed: Option<u64>,
}

/// Change a product
///
/// An absent field is unchanged. Existing licenses keep their own terms, unless `apply_to_existing` is set.
#[utoipa::path(
    patch, path = "/brands/products/{slug}", tag = "Products", security(("api_key" = [])),
    params(("slug" = String, Path)), request_body = ProductPatch, responses((status = OK, body = ChangedProduct))
)]
async fn change_product(
    State(app): State<App>,
    As(manager): As<Manager>,
    Segment(slug): Segment,
    Body(patch): Body<ProductPatch>,
) -> Result<Json<ChangedProduct>> {
    let ProductPatch { name, grace_days, tier, features, allowed_versions, .. } = patch;
    let change = ProductChange {
        name,
        terms: TermsChange {
            seat_limit: patch.default_seat_limit.map(|seats| seats?.0.limit()),
            grace_days,
            tier,
            features,
            allowed_versions,
        },
        edition_of: patch.edition_of,
        duration: duration_change([patch.duration_days, patch.duration_months, patch.duration_years])?,
        updates_days: patch.updates_days,
        trial_days: patch.trial_days,
        require_api_key: patch.require_api_key,
        require_member: patch.require_member,
        policies: PoliciesChange {
            free_staging_sites: patch.free_staging_sites.map(Option::unwrap_or_default),
            lease_seconds: patch.lease_seconds,
            allowed_countries: patch.allowed_countries.map(Option::unwrap_or_default),
            confirm_deactivation: patch.confirm_deactivation,
        },
        external_ids: patch.external_ids.map(Option::unwrap_or_default),
        offline_days: patch.offline_days,
        offline_activation_days: patch.offline_activation_days,
        license_files: patch.license_files,
        prices: prices_change(patch.plan, patch.prices)?,
        seats_per_unit: patch.seats_per_unit.map(|seats| seats.map(|seats| seats.0)),
        is_archived: patch.archived,
    };
    let for_existing = if patch.apply_to_existing { change.terms.clone() } else { TermsChange::default() };
    let (product, count) = app.catalog.change_product(&manager, slug, change, for_existing).await?;
    let licenses_changed = patch.apply_to_existing.then_some(count);
    Ok(Json(ChangedProduct { product: Product::new(product, &manager), licenses_changed }))
}

/// In these two, `None` is an absent field and `Some(None)` is a `null`.
fn duration_change(fields: [Option<Option<u32>>; 3]) -> Result<Option<Option<Period>>, Refusal> {
    let duration = Period::from_fields("duration_", fields.map(Option::flatten))?;
    Ok(fields.iter().any(Option::is_some).then_some(duration))
}

fn prices_change(
    plan: Option<Option<Price>>,
    prices: Option<Option<Vec<Price>>>,
) -> Result<Option<PricesChange>, Refusal> {
    Ok(match (plan, prices) {
        (None, None) => None,
        (Some(Some(plan)), None) => Some(PricesChange::Plan(plan.into())),
        (None, prices) | (_, prices @ None) => {
            Some(PricesChange::All(convert_all(prices.flatten().unwrap_or_default())))
        }
        (Some(plan), Some(prices)) => {
            let prices: Vec<brand::Price> = convert_all(prices.unwrap_or_default());
            if prices.first() != plan.map(brand::Price::from).as_ref() {
                return Err(Refusal::invalid("plan")(
                    "contradicts the first of prices; give only prices".to_owned(),
                ));
            }
            Some(PricesChange::All(prices))
        }
    })
}
