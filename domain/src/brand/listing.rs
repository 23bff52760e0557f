//! What each Stripe price buys. A price stays listed after it is replaced, since old subscribers go on paying it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Brand, Bundle, Price, Product};
use crate::{BundleId, ProductId, Refusal, SeatCount};

/// A Stripe price, as it was when it was last on sale.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Listing {
    /// The product's or the bundle's.
    pub slug: String,
    pub bundle_id: Option<BundleId>,
    pub product_ids: Vec<ProductId>,
    /// Where it leaves `seats_per_unit` to a single product, it has that product's.
    pub price: Price,
}

impl Listing {
    pub(crate) fn of_product(product: &Product, price: &Price) -> Self {
        let price =
            Price { seats_per_unit: price.seats_per_unit.or(product.seats_per_unit), ..price.clone() };
        Self { slug: product.slug.clone(), bundle_id: None, product_ids: vec![product.id], price }
    }

    pub(crate) fn of_bundle(bundle: &Bundle, price: &Price) -> Self {
        let (slug, product_ids) = (bundle.slug.clone(), bundle.product_ids.clone());
        Self { slug, bundle_id: Some(bundle.id), product_ids, price: price.clone() }
    }

    /// What one unit gives of one of its products. Unless the catalog says, a subscription to one product is billed
    /// by the seat, and anything else gives the product's seats.
    pub fn seats_per_unit(&self, product: &Product, is_sale: bool) -> SeatCount {
        let of_product = SeatCount::of_limit(product.terms.seat_limit);
        self.price.seats_per_unit.unwrap_or(match self.bundle_id {
            Some(_) => product.seats_per_unit.unwrap_or(of_product),
            None if is_sale => of_product,
            None => SeatCount::Limited(1),
        })
    }

    fn owner(&self) -> Option<Uuid> {
        self.bundle_id.map(Uuid::from).or(self.product_ids.first().copied().map(Uuid::from))
    }
}

impl Brand {
    pub fn listing(&self, price_id: &str) -> Option<&Listing> {
        self.listings.get(price_id)
    }

    pub fn price_ids(&self) -> impl Iterator<Item = &str> {
        self.listings.keys().map(String::as_str)
    }

    /// The price's listing, if it is not that of `own`, the id of a product or a bundle.
    pub fn foreign_listing(&self, price_id: &str, own: impl Into<Uuid>) -> Option<&Listing> {
        self.listing(price_id).filter(|listing| listing.owner() != Some(own.into()))
    }

    /// Refuses another's Stripe price, whose subscribers would follow it. One that is `kept` passes, even if in an old
    /// log another product was given it too.
    pub(super) fn require_own_prices(&self, own: Uuid, new: &[Price], kept: &[Price]) -> Result<(), Refusal> {
        let mut added = stripe_ids(new).filter(|id| stripe_ids(kept).all(|kept| kept != *id));
        match added.find_map(|id| self.foreign_listing(id, own)) {
            Some(other) => Err(Refusal::PriceAlreadyAssigned { product_slug: other.slug.clone() }),
            None => Ok(()),
        }
    }

    pub(super) fn list_product(&mut self, id: ProductId) {
        let Some(product) = self.products.get(&id) else { return };
        self.list(product.prices.iter().map(|price| Listing::of_product(product, price)).collect());
    }

    pub(super) fn list_bundle(&mut self, id: BundleId) {
        let Some(bundle) = self.bundles.get(&id) else { return };
        self.list(bundle.prices.iter().map(|price| Listing::of_bundle(bundle, price)).collect());
    }

    fn list(&mut self, listings: Vec<Listing>) {
        for listing in listings {
            if let Some(price_id) = listing.price.stripe_price_id.clone() {
                self.listings.insert_mut(price_id, listing);
            }
        }
    }
}

pub(crate) fn stripe_ids(prices: &[Price]) -> impl Iterator<Item = &str> {
    prices.iter().filter_map(|price| price.stripe_price_id.as_deref())
}
