//! What a brand has for sale, and the check of the price and the quantity that a customer asks for.

use super::Item;
use crate::brand::{Attribute, Brand, Bundle, Listing, Price, Product, stripe_ids};
use crate::{Refusal, SeatCount, terms};

/// Stripe's limit for a subscription's checkout.
const CHECKOUT_ITEMS_MAX: u32 = 20;

/// A product or a bundle that has a price.
#[derive(Clone, Debug)]
pub struct ForSale<'brand> {
    pub slug: &'brand str,
    pub name: &'brand str,
    pub is_bundle: bool,
    pub products: Vec<&'brand Product>,
    /// At least one, each with what it gives.
    pub listings: Vec<Listing>,
}

impl ForSale<'_> {
    /// `None` for a bundle.
    pub fn product(&self) -> Option<&Product> {
        self.products.first().copied().filter(|_| !self.is_bundle)
    }

    /// The seats that one unit of the listing gives; `None` for a bundle whose products each have their own.
    pub fn unit(&self, listing: &Listing) -> Option<SeatCount> {
        self.product()
            .map(|product| listing.seats_per_unit(product, listing.price.is_sale()))
            .or(listing.price.seats_per_unit)
    }
}

/// How much a customer asks for.
#[derive(Clone, Copy, Debug)]
pub enum Quantity {
    /// As many units as give at least these seats. Where the price has no `seats_per_unit`, that many units.
    Seats(u32),
    Units(u32),
}

/// A price of the brand, in a quantity that it allows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    /// The product's or the bundle's.
    pub slug: String,
    pub is_bundle: bool,
    pub price_id: String,
    pub quantity: u32,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// Whether this is a one-time sale rather than a subscription.
    pub is_sale: bool,
}

impl Offer {
    pub(super) fn recurring(self) -> Result<Self, Refusal> {
        if self.is_sale {
            return Err(Refusal::invalid("price_id")("is that of a one-time sale".to_owned()));
        }
        Ok(self)
    }
}

impl Brand {
    /// Products before bundles, and each by the amount of its first price. What is archived is left out.
    pub fn for_sale(&self) -> Vec<ForSale<'_>> {
        let products = self.products_with(Attribute::Priced).map(|product| ForSale {
            slug: &product.slug,
            name: &product.name,
            is_bundle: false,
            products: vec![product],
            listings: product.prices.iter().map(|price| Listing::of_product(product, price)).collect(),
        });
        let bundles = self
            .bundles
            .values()
            .filter(|bundle| !bundle.prices.is_empty())
            .map(|bundle| self.bundle_for_sale(bundle));
        let mut all = Vec::from_iter(
            products.chain(bundles).filter(|one| one.products.iter().all(|product| !product.is_archived)),
        );
        let amount = |one: &ForSale<'_>| one.listings[0].price.amount.parse().unwrap_or(f64::INFINITY);
        all.sort_by(|one, other| {
            one.is_bundle.cmp(&other.is_bundle).then(amount(one).total_cmp(&amount(other)))
        });
        all
    }

    fn bundle_for_sale<'brand>(&'brand self, bundle: &'brand Bundle) -> ForSale<'brand> {
        ForSale {
            slug: &bundle.slug,
            name: &bundle.name,
            is_bundle: true,
            products: bundle.product_ids.iter().filter_map(|id| self.products.get(id)).collect(),
            listings: bundle.prices.iter().map(|price| Listing::of_bundle(bundle, price)).collect(),
        }
    }

    /// The offer for a new item.
    pub fn offer(&self, price_id: &str, quantity: Quantity) -> Result<Offer, Refusal> {
        self.offer_within_limit(self.listing_on_sale(price_id)?, price_id, quantity)
    }

    /// The offers for a checkout of these prices, which must fit on one key. A refusal names the item if there are
    /// several.
    pub fn offers(&self, items: &[(String, Quantity)]) -> Result<Vec<Offer>, Refusal> {
        terms::check_range(items.len().try_into().unwrap_or(u32::MAX), 1, CHECKOUT_ITEMS_MAX).map_err(
            |_| Refusal::invalid("items")(format!("must have from 1 to {CHECKOUT_ITEMS_MAX} items")),
        )?;
        let mut offers = Vec::<Offer>::new();
        for (index, (price_id, quantity)) in items.iter().enumerate() {
            let beside =
                self.require_fits_beside(price_id, offers.iter().map(|offer| offer.price_id.as_str()));
            let offer = self.offer(price_id, *quantity).and_then(|offer| beside.map(|()| offer));
            offers.push(
                offer.map_err(
                    |refusal| if items.len() > 1 { refusal.within("items", index) } else { refusal },
                )?,
            );
        }
        Ok(offers)
    }

    /// Refuses a price that is among the others, or is for another edition of their software.
    pub(super) fn require_fits_beside<'id>(
        &self,
        price_id: &str,
        mut others: impl Iterator<Item = &'id str>,
    ) -> Result<(), Refusal> {
        let is_in_the_way = |other: &&str| {
            let mut pairs = self
                .products_of(price_id)
                .flat_map(|own| self.products_of(other).map(move |other| (own, other)));
            *other == price_id
                || pairs.any(|(own, other)| own.id != other.id && own.software_id() == other.software_id())
        };
        match others.find(is_in_the_way) {
            Some(other) if other == price_id => {
                Err("is that of another item; change its quantity".to_owned())
            }
            Some(other) => {
                Err(format!("is for another edition of the software of {other}, and a key holds only one"))
            }
            None => Ok(()),
        }
        .map_err(Refusal::invalid("price_id"))
    }

    /// The products that a price buys.
    pub fn products_of(&self, price_id: &str) -> impl Iterator<Item = &Product> + use<'_> {
        self.listing(price_id)
            .into_iter()
            .flat_map(|listing| &listing.product_ids)
            .filter_map(|id| self.products.get(id))
    }

    /// The offer for changing a subscription's item; `None` keeps the item's price or quantity. A subscriber may keep
    /// a price that is no longer sold.
    pub fn offer_for_change(
        &self,
        item: &Item,
        price_id: Option<&str>,
        quantity: Option<Quantity>,
    ) -> Result<Offer, Refusal> {
        let present = self.listing(&item.price_id).ok_or(Refusal::ProductNotFound)?;
        let Some(price_id) = price_id.filter(|price_id| *price_id != item.price_id) else {
            let quantity = quantity.unwrap_or(Quantity::Units(item.quantity));
            return Ok(Offer {
                is_sale: false,
                ..self.offer_within_limit(present, &item.price_id, quantity)?
            });
        };
        let listing = self.listing_on_sale(price_id)?;
        // Neither the seats nor the units grow unasked: 3 units of 1 seat become 1 of 5, and 1 of 5 becomes 1 of 1.
        let kept =
            [self.seats_of(item), self.step_of(listing).times(item.quantity)].into_iter().flatten().min();
        let quantity = quantity.unwrap_or(Quantity::Seats(kept.unwrap_or(1).max(1)));
        self.offer_within_limit(listing, price_id, quantity)?.recurring()
    }

    /// The seats that a subscription's item pays for, of a bundle's first product; `None` for unlimited.
    pub fn seats_of(&self, item: &Item) -> Option<u32> {
        self.unit_of(self.listing(&item.price_id)?, false)?.times(item.quantity)
    }

    fn unit_of(&self, listing: &Listing, is_sale: bool) -> Option<SeatCount> {
        Some(listing.seats_per_unit(self.products.get(listing.product_ids.first()?)?, is_sale))
    }

    /// What one unit counts for in [`Quantity::Seats`] and against `max_seats`.
    fn step_of(&self, listing: &Listing) -> SeatCount {
        let of_bundle = listing.bundle_id.and_then(|_| self.unit_of(listing, false));
        of_bundle.or(listing.price.seats_per_unit).unwrap_or(SeatCount::Limited(1))
    }

    fn listing_on_sale(&self, price_id: &str) -> Result<&Listing, Refusal> {
        let listing = self
            .listing(price_id)
            .filter(|listing| stripe_ids(self.present_prices(listing)).any(|id| id == price_id));
        let listing = listing
            .ok_or_else(|| Refusal::invalid("price_id")("is not the current price of any plan".to_owned()))?;
        listing.product_ids.iter().try_for_each(|id| self.product_by_id(*id)?.require_not_archived())?;
        Ok(listing)
    }

    /// Those that the listing's product or bundle has now.
    fn present_prices(&self, listing: &Listing) -> &[Price] {
        let prices = match listing.bundle_id {
            Some(id) => self.bundles.get(&id).map(|bundle| &bundle.prices),
            None => listing
                .product_ids
                .first()
                .and_then(|id| self.products.get(id))
                .map(|product| &product.prices),
        };
        prices.map_or(&[], Vec::as_slice)
    }

    fn offer_within_limit(
        &self,
        listing: &Listing,
        price_id: &str,
        asked: Quantity,
    ) -> Result<Offer, Refusal> {
        let (field, count) = match asked {
            Quantity::Seats(seats) => ("seats", seats),
            Quantity::Units(units) => ("quantity", units),
        };
        let refuse = |problem| Err(Refusal::invalid(field)(problem));
        terms::check_seats(count).map_err(Refusal::invalid(field))?;
        let is_sale = listing.price.is_sale();
        let unit = self.unit_of(listing, is_sale).ok_or(Refusal::ProductNotFound)?;
        let each = self.step_of(listing);
        let quantity = match (asked, each) {
            (Quantity::Seats(seats), _) => each.limit().map_or(1, |each| seats.div_ceil(each)),
            (Quantity::Units(2..), SeatCount::Unlimited) => {
                return refuse("must be 1, since one unit has unlimited seats".to_owned());
            }
            (Quantity::Units(units), _) => units,
        };
        // A price that is no longer sold follows the limit of the one that took its place.
        let present = self.present_prices(listing);
        let limiting = present
            .iter()
            .find(|price| price.stripe_price_id.as_deref() == Some(price_id))
            .or(present.first());
        let most = limiting.and_then(|price| price.max_seats);
        if let Some(most) = most.filter(|most| quantity > 1 && each.times(quantity) > Some(*most)) {
            let (units, each) = each.limit().map_or((1, 1), |each| (most / each, each));
            let most = if let Quantity::Seats(_) = asked { units * each } else { units };
            return refuse(format!("must be at most {most} on the plan {}", listing.slug));
        }
        Ok(Offer {
            slug: listing.slug.clone(),
            is_bundle: listing.bundle_id.is_some(),
            price_id: price_id.to_owned(),
            quantity,
            seats: unit.times(quantity),
            is_sale,
        })
    }
}
