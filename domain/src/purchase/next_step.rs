//! What must be done for a purchase's license to match its facts.

use super::{Checkout, Entitlement, Fact, Fulfilment, Purchase};
use crate::brand::Brand;

#[derive(Clone, Debug)]
pub enum NextStep {
    /// It has given no license yet, and is owed one.
    Issue(Entitlement),
    /// Its license must follow this entitlement.
    Sync(Fulfilment, Entitlement),
}

impl Purchase {
    /// `None` while it entitles to nothing. A buyer who was erased gets no new license, but one that they left
    /// behind still follows its payments.
    pub fn next_step(&self, brand: &Brand) -> Option<NextStep> {
        let entitlement = self.entitlement(brand)?;
        match self.fulfilment {
            Some(fulfilment) => Some(NextStep::Sync(fulfilment, entitlement)),
            None => (!self.is_buyer_erased).then_some(NextStep::Issue(entitlement)),
        }
    }

    /// Whether one of its facts is about something that the brand does not sell, or not yet.
    pub fn names_unknown_product(&self, fact: &Fact, brand: &Brand) -> bool {
        if let Fact::Checkout(Checkout { sale: Some(_), is_paid, .. }) = fact {
            return *is_paid && self.entitlement(brand).is_none();
        }
        let prices = fact.price_ids();
        !prices.is_empty() && prices.iter().all(|price| brand.product_with_price(price).is_none())
    }
}
