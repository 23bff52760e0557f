//! The JSON of a product's plan.

use ledger_domain::brand::{self, Interval};
use serde::{Deserialize, Serialize};
use serde_json::Number;
use utoipa::ToSchema;

/// Offers a product for sale.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Plan {
    /// For each seat and interval, in the currency's main unit.
    #[schema(value_type = f64, example = 29)]
    price: Number,
    /// `usd` by default.
    currency: Option<String>,
    /// `day`, `week`, `month` (the default), `year`, or `once` for a one-time sale.
    #[schema(value_type = Option<String>, example = "month")]
    interval: Option<Interval>,
    stripe_price_id: Option<String>,
    max_seats: Option<u32>,
    highlights: Option<Vec<String>>,
}

impl From<Plan> for brand::Plan {
    fn from(plan: Plan) -> Self {
        Self {
            price: plan.price.to_string().trim_end_matches(".0").to_owned(),
            currency: plan
                .currency
                .map_or_else(|| "usd".to_owned(), |currency| currency.to_ascii_lowercase()),
            interval: plan.interval.unwrap_or_default(),
            stripe_price_id: plan.stripe_price_id,
            max_seats: plan.max_seats,
            highlights: plan.highlights.unwrap_or_default(),
        }
    }
}

impl From<brand::Plan> for Plan {
    fn from(plan: brand::Plan) -> Self {
        Self {
            price: price(&plan),
            currency: Some(plan.currency),
            interval: Some(plan.interval),
            stripe_price_id: plan.stripe_price_id,
            max_seats: plan.max_seats,
            highlights: Some(plan.highlights),
        }
    }
}

pub fn price(plan: &brand::Plan) -> Number {
    plan.price.parse().expect("the domain accepts only decimals as prices")
}
