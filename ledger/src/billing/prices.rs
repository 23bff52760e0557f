//! Prices that the operator sets from outside.

use std::sync::Arc;

use ledger_domain::BrandId;
use ledger_domain::brand::{Brand, BrandCommand, Plan, ProductChange};

use crate::access::{Actor, Author};
use crate::stream::Stream;
use crate::write::Unit;
use crate::{Ledger, Origin, Result};

impl Ledger {
    /// Changes only the Stripe price of the product's plan, and gives the brand as that leaves it.
    pub async fn set_stripe_price(&self, brand: BrandId, slug: &str, price_id: &str) -> Result<Arc<Brand>> {
        let author = Author { brand, actor: Actor::Operator, origin: Origin::internal() };
        let (slug, price_id) = (slug.to_owned(), price_id.to_owned());
        let decide = move |unit: &mut Unit<'_>| {
            let plan = unit.brand()?.product(&slug)?.plan.clone().unwrap_or_else(Plan::unpriced);
            let plan = Plan { stripe_price_id: Some(price_id.clone()), ..plan };
            let change = ProductChange { plan: Some(Some(plan)), ..ProductChange::default() };
            unit.execute::<Brand>(brand, BrandCommand::ChangeProduct { slug: slug.clone(), change })?;
            Ok(Arc::new(unit.brand()?.clone()))
        };
        self.write(author, vec![Stream::empty::<Brand>(brand)], decide).await
    }
}
