//! A brand's public price list.

use axum::Json;
use axum::extract::State;
use ledger_domain::brand::Interval;
use ledger_domain::purchase::ForSale;
use serde::{Deserialize, Serialize};
use serde_json::Number;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::prices::{Price, amount};
use super::schemas::convert_all;
use crate::App;
use crate::error::Result;
use crate::extract::Query;

pub fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_plans))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct PlansQuery {
    /// The default brand, unless you give another's slug.
    brand: Option<String>,
}

/// The fields from `price` to `max_seats` are those of the first of `prices`.
#[derive(Serialize, ToSchema)]
struct OfferedPlan {
    /// The product's or the bundle's slug.
    id: String,
    name: String,
    /// For each unit and interval, in the currency's main unit.
    #[schema(value_type = f64, example = 29)]
    price: Number,
    #[schema(value_type = String, example = "month")]
    interval: Interval,
    currency: String,
    /// The plan's highlights.
    features: Vec<String>,
    /// `null` for a plan that needs no checkout.
    stripe_price_id: Option<String>,
    max_seats: Option<u32>,
    prices: Vec<Price>,
    /// The slug of its base, if it is an edition.
    edition_of: Option<String>,
    /// What it gives a license for.
    product_slugs: Vec<String>,
}

impl From<ForSale<'_>> for OfferedPlan {
    fn from(for_sale: ForSale<'_>) -> Self {
        let edition_of =
            for_sale.product().and_then(|product| Some(product.edition_of.as_ref()?.slug.clone()));
        let ForSale { slug, name, products, listings, .. } = for_sale;
        let first = listings[0].price.clone();
        Self {
            id: slug.to_owned(),
            name: name.to_owned(),
            price: amount(&first),
            interval: first.interval,
            currency: first.currency,
            features: first.highlights,
            stripe_price_id: first.stripe_price_id,
            max_seats: first.max_seats,
            prices: listings.into_iter().map(|listing| listing.price.into()).collect(),
            edition_of,
            product_slugs: products.iter().map(|product| product.slug.clone()).collect(),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct OfferedPlans {
    /// The cheapest first.
    plans: Vec<OfferedPlan>,
    bundles: Vec<OfferedPlan>,
}

/// List a brand's plans
#[utoipa::path(
    get, path = "/subscriptions/plans", tag = "Subscriptions", params(PlansQuery),
    responses((status = OK, body = OfferedPlans))
)]
async fn list_plans(State(app): State<App>, Query(query): Query<PlansQuery>) -> Result<Json<OfferedPlans>> {
    let brand = app.brand_or_default(query.brand.as_deref()).await?;
    let brand = app.settings.billing.brand_with_prices(&brand.slug).await?;
    let (bundles, plans) = brand.for_sale().into_iter().partition(|for_sale| for_sale.is_bundle);
    Ok(Json(OfferedPlans { plans: convert_all(plans), bundles: convert_all(bundles) }))
}
