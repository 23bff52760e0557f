//! The JSON of a product's or a bundle's price.

use ledger_domain::brand::{self, Interval};
use serde::{Deserialize, Serialize};
use serde_json::Number;
use utoipa::ToSchema;

use super::limits::Seats;

/// One way to pay.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Plan)]
pub struct Price {
    /// For each unit and interval, in the currency's main unit. A request may call it `amount`.
    #[serde(alias = "amount")]
    #[schema(value_type = f64, example = 29)]
    price: Number,
    /// `usd` by default.
    currency: Option<String>,
    /// `day`, `week`, `month` (the default), `year`, or `once` for a one-time sale.
    #[schema(value_type = Option<String>, example = "month")]
    interval: Option<Interval>,
    stripe_price_id: Option<String>,
    /// What one unit of quantity gives; the product's `seats_per_unit` by default.
    seats_per_unit: Option<Seats>,
    max_seats: Option<u32>,
    /// A one-time sale gives a license without an expiry, whatever the product's duration.
    lifetime: Option<bool>,
    highlights: Option<Vec<String>>,
}

impl From<Price> for brand::Price {
    fn from(price: Price) -> Self {
        let defaults = Self::default();
        Self {
            amount: price.price.to_string().trim_end_matches(".0").to_owned(),
            currency: price.currency.map_or(defaults.currency, |currency| currency.to_ascii_lowercase()),
            interval: price.interval.unwrap_or(defaults.interval),
            stripe_price_id: price.stripe_price_id,
            seats_per_unit: price.seats_per_unit.map(|seats| seats.0),
            max_seats: price.max_seats,
            is_lifetime: price.lifetime.unwrap_or(defaults.is_lifetime),
            highlights: price.highlights.unwrap_or_default(),
        }
    }
}

impl From<brand::Price> for Price {
    fn from(price: brand::Price) -> Self {
        Self {
            price: amount(&price),
            currency: Some(price.currency),
            interval: Some(price.interval),
            stripe_price_id: price.stripe_price_id,
            seats_per_unit: price.seats_per_unit.map(Seats),
            max_seats: price.max_seats,
            lifetime: Some(price.is_lifetime),
            highlights: Some(price.highlights),
        }
    }
}

pub fn amount(price: &brand::Price) -> Number {
    // JSON allows no leading zero, which a form may have sent.
    let digits = price.amount.trim_start_matches('0');
    let zero = if digits.is_empty() || digits.starts_with('.') { "0" } else { "" };
    format!("{zero}{digits}").parse().expect("the domain accepts only decimals as amounts")
}
