//! The price and billing interval at which a product is sold.

use serde::{Deserialize, Serialize};

use super::ProductChange;
use crate::{Refusal, TermsChange, terms, text};

const HIGHLIGHTS_MAX: usize = 50;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Plan {
    /// Per seat and interval, in the currency's main unit. A decimal in text, so that the log holds no float.
    pub price: String,
    pub currency: String,
    pub interval: Interval,
    pub stripe_price_id: Option<String>,
    pub max_seats: Option<u32>,
    pub highlights: Vec<String>,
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

impl Plan {
    /// For a product that is given a Stripe price before it has a plan.
    pub fn unpriced() -> Self {
        Self {
            price: "0".to_owned(),
            currency: "usd".to_owned(),
            interval: Interval::Month,
            stripe_price_id: None,
            max_seats: None,
            highlights: Vec::new(),
        }
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        check_price(&self.price).map_err(Refusal::invalid("plan.price"))?;
        if self.currency.len() != 3 || !self.currency.bytes().all(|byte| byte.is_ascii_lowercase()) {
            return Err(Refusal::invalid("plan.currency")(
                "must be a three-letter code such as usd".to_owned(),
            ));
        }
        if let Some(price_id) = &self.stripe_price_id {
            text::check_name(price_id).map_err(Refusal::invalid("plan.stripe_price_id"))?;
        }
        if let Some(seats) = self.max_seats {
            terms::check_seats(seats).map_err(Refusal::invalid("plan.max_seats"))?;
        }
        text::check_names(&self.highlights, HIGHLIGHTS_MAX).map_err(Refusal::invalid("plan.highlights"))
    }
}

fn check_price(price: &str) -> Result<(), String> {
    let (whole, fraction) = price.split_once('.').unwrap_or((price, "0"));
    let has_digits = |part: &str, most: usize| {
        (1..=most).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    if has_digits(whole, 9) && has_digits(fraction, 3) {
        Ok(())
    } else {
        Err("must be from 0 to 999999999, with at most three decimals".to_owned())
    }
}

/// Three plans to start from, by slug: `free`, `pro` and `enterprise`.
pub fn starter_plans() -> Vec<(String, ProductChange)> {
    let strings = |items: &[&str]| items.iter().map(ToString::to_string).collect::<Vec<_>>();
    let starter = |name: &str, price: u32, max_seats, features: &[&str], highlights: &[&str]| {
        let slug = name.to_ascii_lowercase();
        let plan = Plan {
            price: price.to_string(),
            currency: "usd".to_owned(),
            interval: Interval::Month,
            stripe_price_id: (price > 0).then(|| format!("price_{slug}_monthly")),
            max_seats,
            highlights: strings(highlights),
        };
        let terms = TermsChange {
            seat_limit: Some(max_seats),
            grace_days: Some(7),
            features: Some(strings(features)),
            ..TermsChange::default()
        };
        let name = Some(name.to_owned());
        (slug, ProductChange { name, terms, plan: Some(Some(plan)), ..ProductChange::default() })
    };
    let pro = ["marketplace", "analytics", "priority_support"];
    let enterprise = [pro, ["sso", "custom_integrations", "dedicated_support"]].concat();
    vec![
        starter("Free", 0, Some(1), &[], &["1 seat", "5 projects", "Community support"]),
        starter(
            "Pro",
            29,
            Some(10),
            &pro,
            &["10 seats", "Unlimited projects", "Priority support", "API access"],
        ),
        starter(
            "Enterprise",
            99,
            None,
            &enterprise,
            &["Unlimited seats", "Dedicated support", "SLA", "Custom integrations"],
        ),
    ]
}
