//! Checks the price and the quantity that a customer asks to buy.

use super::Item;
use crate::brand::{Attribute, Brand, Interval, Plan, Product};
use crate::{Refusal, terms};

/// A price of the brand, in a quantity that its plan allows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub product_slug: String,
    pub price_id: String,
    pub quantity: u32,
    /// Whether this is a one-time sale rather than a subscription.
    pub is_sale: bool,
}

impl Brand {
    /// The products that have a plan, cheapest first.
    pub fn plans(&self) -> Vec<(&Product, &Plan)> {
        let plans =
            self.products_with(Attribute::Plan).filter_map(|product| Some((product, product.plan.as_ref()?)));
        let mut plans = Vec::from_iter(plans);
        let price = |plan: &Plan| plan.price.parse().unwrap_or(f64::INFINITY);
        plans.sort_by(|(_, one), (_, other)| price(one).total_cmp(&price(other)));
        plans
    }

    /// The offer for a new purchase. An organization that `is_subscribed` cannot start a second subscription.
    pub fn offer(&self, price_id: &str, seats: u32, is_subscribed: bool) -> Result<Offer, Refusal> {
        let offer = offer_within_plan(self.product_on_sale(price_id)?, price_id, seats)?;
        if is_subscribed && !offer.is_sale { Err(Refusal::SubscriptionAlreadyExists) } else { Ok(offer) }
    }

    /// The offer for changing a subscription's item; `None` keeps the item's price or seats. A subscriber may keep a
    /// price that is no longer sold.
    pub fn offer_for_change(
        &self,
        item: &Item,
        price_id: Option<&str>,
        seats: Option<u32>,
    ) -> Result<Offer, Refusal> {
        let seats = seats.unwrap_or(item.quantity);
        let Some(price_id) = price_id.filter(|price_id| *price_id != item.price_id) else {
            let product = self.product_with_price(&item.price_id).ok_or(Refusal::ProductNotFound)?;
            return Ok(Offer { is_sale: false, ..offer_within_plan(product, &item.price_id, seats)? });
        };
        let offer = offer_within_plan(self.product_on_sale(price_id)?, price_id, seats)?;
        if offer.is_sale {
            return Err(Refusal::invalid("price_id")("is that of a one-time sale".to_owned()));
        }
        Ok(offer)
    }

    fn product_on_sale(&self, price_id: &str) -> Result<&Product, Refusal> {
        let is_current = |plan: &Plan| plan.stripe_price_id.as_deref() == Some(price_id);
        self.product_with_price(price_id)
            .filter(|product| product.plan.as_ref().is_some_and(is_current))
            .ok_or_else(|| Refusal::invalid("price_id")("is not the current price of any plan".to_owned()))
    }
}

fn offer_within_plan(product: &Product, price_id: &str, seats: u32) -> Result<Offer, Refusal> {
    terms::check_seats(seats).map_err(Refusal::invalid("seats"))?;
    let plan = product.plan.as_ref();
    if let Some(most) = plan.and_then(|plan| plan.max_seats).filter(|most| seats > *most) {
        return Err(Refusal::invalid("seats")(format!(
            "must be at most {most} on the plan {}",
            product.slug
        )));
    }
    Ok(Offer {
        product_slug: product.slug.clone(),
        price_id: price_id.to_owned(),
        quantity: seats,
        is_sale: plan.is_some_and(|plan| plan.interval == Interval::Once),
    })
}
