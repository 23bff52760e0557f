//! The ways to pay for a product or a bundle.

use serde::{Deserialize, Serialize};

use crate::{Refusal, SeatCount, terms, text};

const PRICES_MAX: usize = 20;
const HIGHLIGHTS_MAX: usize = 50;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Price {
    /// For each unit and interval, in the currency's main unit. A decimal in text, so that the log holds no float.
    pub amount: String,
    pub currency: String,
    pub interval: Interval,
    pub stripe_price_id: Option<String>,
    /// `None` leaves it to the product.
    pub seats_per_unit: Option<SeatCount>,
    pub max_seats: Option<u32>,
    /// A one-time sale gives a license without an expiry, whatever the product's duration.
    pub is_lifetime: bool,
    pub highlights: Vec<String>,
}

/// Nothing a month, as for a product that is given a Stripe price before it has an amount.
impl Default for Price {
    fn default() -> Self {
        Self {
            amount: "0".to_owned(),
            currency: "usd".to_owned(),
            interval: Interval::Month,
            stripe_price_id: None,
            seats_per_unit: None,
            max_seats: None,
            is_lifetime: false,
            highlights: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Interval {
    Day,
    Week,
    #[default]
    Month,
    Year,
    /// A one-time sale.
    Once,
}

#[derive(Clone, Debug)]
pub enum PricesChange {
    All(Vec<Price>),
    /// Replaces the first, which the API calls the plan, and keeps the others.
    Plan(Price),
}

impl PricesChange {
    pub(super) fn apply_to(self, old: Vec<Price>) -> Result<Vec<Price>, Refusal> {
        let prices = match self {
            Self::All(prices) => prices,
            Self::Plan(first) => {
                first.check("plan.")?;
                [first].into_iter().chain(old.into_iter().skip(1)).collect()
            }
        };
        check_prices(&prices).map(|()| prices)
    }
}

pub(super) fn check_prices(prices: &[Price]) -> Result<(), Refusal> {
    if prices.len() > PRICES_MAX {
        return Err(Refusal::invalid("prices")(format!("must have at most {PRICES_MAX} items")));
    }
    for (index, price) in prices.iter().enumerate() {
        price.check("").map_err(|refusal| refusal.within("prices", index))?;
        let id = &price.stripe_price_id;
        if id.is_some() && prices[..index].iter().any(|earlier| earlier.stripe_price_id == *id) {
            let problem = "is that of another of these prices; a Stripe price has one amount and interval";
            return Err(Refusal::invalid("stripe_price_id")(problem.to_owned()).within("prices", index));
        }
    }
    Ok(())
}

impl Price {
    pub fn is_sale(&self) -> bool {
        self.interval == Interval::Once
    }

    /// `prefix` precedes the names of its fields.
    fn check(&self, prefix: &str) -> Result<(), Refusal> {
        let require = |holds: bool, problem: &str| if holds { Ok(()) } else { Err(problem.to_owned()) };
        let is_code = self.currency.len() == 3 && self.currency.bytes().all(|byte| byte.is_ascii_lowercase());
        let checks = [
            ("price", check_amount(&self.amount)),
            ("currency", require(is_code, "must be a three-letter code such as usd")),
            ("stripe_price_id", self.stripe_price_id.as_deref().map_or(Ok(()), text::check_name)),
            ("seats_per_unit", self.seats_per_unit.map_or(Ok(()), SeatCount::check)),
            ("max_seats", self.max_seats.map_or(Ok(()), terms::check_seats)),
            ("max_seats", self.check_one_unit_fits(None)),
            (
                "lifetime",
                require(self.is_sale() || !self.is_lifetime, "goes only with a price that is paid once"),
            ),
            ("highlights", text::check_names(&self.highlights, HIGHLIGHTS_MAX)),
        ];
        checks
            .into_iter()
            .try_for_each(|(field, checked)| checked.map_err(Refusal::invalid(&format!("{prefix}{field}"))))
    }

    /// `of_product` is the product's `seats_per_unit`.
    pub(super) fn check_one_unit_fits(&self, of_product: Option<SeatCount>) -> Result<(), String> {
        match self.max_seats.zip(self.seats_per_unit.or(of_product)) {
            Some((most, each)) if each.limit().is_none_or(|each| each > most) => Err(format!(
                "leaves nothing to buy: one unit has more seats than the {most} that the price sells at most"
            )),
            _ => Ok(()),
        }
    }
}

fn check_amount(amount: &str) -> Result<(), String> {
    let (whole, fraction) = amount.split_once('.').unwrap_or((amount, "0"));
    let has_digits = |part: &str, most: usize| {
        (1..=most).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    if has_digits(whole, 9) && has_digits(fraction, 3) {
        Ok(())
    } else {
        Err("must be from 0 to 999999999, with at most three decimals".to_owned())
    }
}

/// A product's only price, as `ProductAdded` and `ProductPlanChanged` store it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    pub price: String,
    pub currency: String,
    pub interval: Interval,
    pub stripe_price_id: Option<String>,
    pub max_seats: Option<u32>,
    pub highlights: Vec<String>,
}

impl Plan {
    /// `None` unless there is one price, and a plan can say all that it does.
    pub(super) fn of(prices: &[Price]) -> Option<Self> {
        let [price @ Price { seats_per_unit: None, is_lifetime: false, .. }] = prices else { return None };
        let Price { amount: price, currency, interval, stripe_price_id, max_seats, highlights, .. } =
            price.clone();
        Some(Self { price, currency, interval, stripe_price_id, max_seats, highlights })
    }
}

impl From<Plan> for Price {
    fn from(
        Plan { price: amount, currency, interval, stripe_price_id, max_seats, highlights }: Plan,
    ) -> Self {
        Self { amount, currency, interval, stripe_price_id, max_seats, highlights, ..Self::default() }
    }
}
