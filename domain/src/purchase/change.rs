//! A customer's change to the items of a subscription.

use super::{Item, Offer, Quantity};
use crate::Refusal;
use crate::brand::Brand;

#[derive(Clone, Debug)]
pub enum ChangeRequest {
    /// Of the item with this price or its software, or else of the first. `None` keeps the price or the quantity.
    Update {
        price_id: Option<String>,
        quantity: Option<Quantity>,
    },
    Add {
        price_id: String,
        quantity: Quantity,
    },
    Remove {
        price_id: String,
    },
}

/// One item, before and after. It has at least one of the two.
#[derive(Clone, Debug)]
pub struct Change {
    pub before: Option<Item>,
    pub after: Option<Offer>,
    /// Whether Stripe is to bill or credit the rest of the period.
    pub is_prorated: bool,
}

impl Brand {
    /// Stripe credits unused time whether or not it was paid. So while the customer `owes_for_period`, a change that
    /// may lower the bill is not prorated.
    pub fn change(
        &self,
        items: &[Item],
        request: &ChangeRequest,
        owes_for_period: bool,
    ) -> Result<Change, Refusal> {
        let prices_but = |except: Option<&Item>| {
            Vec::from_iter(
                items.iter().filter(|item| Some(*item) != except).map(|item| item.price_id.as_str()),
            )
            .into_iter()
        };
        let with_price = |price_id: &str| items.iter().find(|item| item.price_id == price_id);
        let (before, after) = match request {
            ChangeRequest::Update { price_id, quantity } => {
                let named = price_id
                    .as_deref()
                    .and_then(|id| with_price(id).or_else(|| self.item_of_software(items, id)));
                let item = named
                    .or(items.iter().find(|item| self.listing(&item.price_id).is_some()))
                    .ok_or(Refusal::ProductNotFound)?;
                let offer = self.offer_for_change(item, price_id.as_deref(), *quantity)?;
                if offer.price_id != item.price_id {
                    self.require_fits_beside(&offer.price_id, prices_but(Some(item)))?;
                }
                (Some(item), Some(offer))
            }
            ChangeRequest::Add { price_id, quantity } => {
                let offer = self.offer(price_id, *quantity)?.recurring()?;
                self.require_fits_beside(price_id, prices_but(None))?;
                (None, Some(offer))
            }
            ChangeRequest::Remove { price_id } => {
                let refuse = |problem: &str| Refusal::invalid("price_id")(problem.to_owned());
                let item = with_price(price_id).filter(|_| self.listing(price_id).is_some());
                let item = item.ok_or_else(|| refuse("is that of no licensed item of the subscription"))?;
                if prices_but(Some(item)).all(|other| self.listing(other).is_none()) {
                    return Err(refuse("is that of the last licensed item; cancel the subscription instead"));
                }
                (Some(item), None)
            }
        };
        let is_prorated = !owes_for_period || self.raises_bill(before, after.as_ref())?;
        Ok(Change { before: before.cloned(), after, is_prorated })
    }

    fn item_of_software<'items>(&self, items: &'items [Item], price_id: &str) -> Option<&'items Item> {
        let software = Vec::from_iter(self.products_of(price_id).map(|product| product.software_id()));
        items.iter().find(|item| {
            self.products_of(&item.price_id).any(|product| software.contains(&product.software_id()))
        })
    }

    /// Refuses a change of interval, which starts a new period while the old one is still billed in full.
    fn raises_bill(&self, before: Option<&Item>, after: Option<&Offer>) -> Result<bool, Refusal> {
        let (Some(item), Some(offer)) = (before, after) else { return Ok(before.is_none()) };
        if item.price_id == offer.price_id {
            return Ok(offer.quantity > item.quantity);
        }
        let price = |id| self.listing(id).map(|listing| &listing.price).ok_or(Refusal::ProductNotFound);
        let (old, new) = (price(&item.price_id)?, price(&offer.price_id)?);
        if old.interval != new.interval {
            return Err(Refusal::InvoiceUnpaid);
        }
        let cost = |amount: &str, quantity: u32| amount.parse().unwrap_or(0.0) * f64::from(quantity);
        Ok(cost(&new.amount, offer.quantity) > cost(&old.amount, item.quantity))
    }
}
