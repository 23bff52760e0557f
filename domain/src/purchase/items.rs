//! Everything that a purchase pays for, and whether each item is licensed.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::history::History;
use super::{Fact, Item, Purchase, SubscriptionSnapshot};
use crate::brand::{Brand, Listing, Price, Product};

#[derive(Clone, Debug, PartialEq)]
pub struct PaidItem {
    /// Stripe's id of what pays for it: the purchase itself or, for a one-time item of a subscription, its invoice.
    pub source: String,
    /// `None` for an amount that was typed in, and for a sale of which only the product is known.
    pub price_id: Option<String>,
    pub quantity: u32,
    /// The subscription's item; `None` for one that is paid once.
    pub recurring: Option<Item>,
    /// `None` if the brand does not sell it.
    pub listing: Option<Listing>,
    /// See [`Withheld`].
    pub is_withheld: bool,
    /// The key has another edition of its software instead.
    pub is_other_edition: bool,
}

impl PaidItem {
    /// `licensed`, `not_ours`, `other_edition` or `withheld`.
    pub fn state(&self) -> &'static str {
        match self.listing {
            None => "not_ours",
            Some(_) if self.is_withheld => "withheld",
            Some(_) if self.is_other_edition => "other_edition",
            Some(_) => "licensed",
        }
    }
}

/// What was paid for when only a purchase's first item was licensed. Staff may have made up for it by hand since, so it
/// is granted only when they say so.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Withheld {
    /// Of a subscription's items.
    pub price_ids: BTreeSet<String>,
    /// The sales and invoices whose one-time items are withheld, apart from a checkout's first.
    pub sources: BTreeSet<String>,
}

impl Purchase {
    /// Empty until it is paid or on trial.
    pub fn items(&self, brand: &Brand) -> Vec<PaidItem> {
        let history = History::of(self, brand);
        let (mut items, left_out) = (history.items(), history.entitlements().1);
        for item in &mut items {
            let products = item.listing.as_ref().map_or(&[][..], |listing| &listing.product_ids);
            let is_lifetime = item.listing.as_ref().is_some_and(|listing| listing.price.is_lifetime);
            item.is_other_edition = left_out.iter().any(|edition| {
                edition.source == item.source
                    && products.contains(&edition.product.id)
                    && (edition.is_lifetime == is_lifetime || edition.product.duration.is_none())
            });
        }
        items
    }

    /// `false` if it has prices, and none is the brand's, as when brands share a Stripe account.
    pub fn may_be_for(&self, brand: &Brand) -> bool {
        let prices = Vec::from_iter(self.facts.iter().flat_map(Fact::price_ids));
        prices.is_empty() || prices.iter().any(|price| brand.listing(price).is_some())
    }

    /// Whether this is a sale whose line items Stripe has not reported.
    pub fn lacks_quantity(&self) -> bool {
        self.is_sale() && self.items_of_sale().is_empty()
    }

    /// Whether it was licensed for its first item only, and may have had more.
    pub fn needs_review(&self) -> bool {
        !self.takes_all_items
            && self.fulfilment.is_some()
            && self.facts.iter().any(|fact| fact.price_ids().len() > 1)
    }

    /// What to withhold from a purchase that was opened when only a first item was licensed.
    pub(super) fn dropped_items(&self, brand: &Brand) -> Withheld {
        if self.fulfilment.is_none() || self.is_sale() && self.items_of_sale().len() == 1 {
            return Withheld::default();
        }
        if self.is_sale() {
            return Withheld { sources: BTreeSet::from([self.stripe_id.clone()]), ..Withheld::default() };
        }
        let history = History::of(self, brand);
        let present = history.present_items();
        let mut ours = present.iter().filter(|item| history.is_ours(item)).map(|item| &item.price_id);
        let first = ours.next();
        let paid = history.invoices.iter().filter(|invoice| history.payments.was_made(&invoice.id));
        Withheld {
            price_ids: ours.filter(|price| Some(*price) != first).cloned().collect(),
            sources: paid.map(|invoice| invoice.id.clone()).collect(),
        }
    }

    /// A checkout that makes an invoice reports its items twice.
    fn items_of_sale(&self) -> Vec<(Option<String>, u32)> {
        let sales = self.checkouts().filter_map(|checkout| checkout.sale.as_ref());
        match sales.map(|sale| &sale.items).filter(|items| !items.is_empty()).max_by_key(|items| items.len())
        {
            Some(items) => items.iter().map(|(price, quantity)| (Some(price.clone()), *quantity)).collect(),
            None => self.invoices().flat_map(|invoice| invoice.one_time_items()).cloned().collect(),
        }
    }
}

impl History<'_> {
    /// One-time items come first.
    pub fn items(&self) -> Vec<PaidItem> {
        if !self.has_begun() {
            return Vec::new();
        }
        if self.purchase.is_sale() {
            return self.sold();
        }
        let paid = self.invoices.iter().filter(|invoice| self.payments.was_made(&invoice.id));
        let once = paid.flat_map(|invoice| self.one_time_items(&invoice.id, invoice.one_time_items()));
        once.chain(self.recurring_items()).collect()
    }

    /// The price ids decide. The product that the checkout names is used if none of them is the brand's.
    fn sold(&self) -> Vec<PaidItem> {
        let purchase = self.purchase;
        let mut items = self.one_time_items(&purchase.stripe_id, &purchase.items_of_sale());
        let mut sales = purchase.checkouts().filter_map(|checkout| checkout.sale.as_ref());
        let named = sales.find_map(|sale| self.brand.product(sale.product_slug.as_ref()?).ok());
        if let Some(product) = named.filter(|_| items.iter().all(|item| item.listing.is_none())) {
            if items.is_empty() {
                items = self.one_time_items(&purchase.stripe_id, &[(None, 1)]);
            }
            items[0].listing = Some(assumed_listing(product));
        }
        if let Some(first) = items.iter_mut().find(|item| item.listing.is_some()) {
            first.is_withheld &= purchase.checkouts().next().is_none();
        }
        items
    }

    fn one_time_items(&self, source: &str, items: &[(Option<String>, u32)]) -> Vec<PaidItem> {
        let item = |(price_id, quantity): &(Option<String>, u32)| PaidItem {
            source: source.to_owned(),
            listing: price_id.as_ref().and_then(|id| self.brand.listing(id)).cloned(),
            price_id: price_id.clone(),
            quantity: *quantity,
            recurring: None,
            is_other_edition: false,
            is_withheld: self.purchase.withheld.sources.contains(source),
        };
        items.iter().filter(|(_, quantity)| *quantity > 0).map(item).collect()
    }

    fn recurring_items(&self) -> Vec<PaidItem> {
        let mut items = self.subscribed_items();
        // A subscription can carry an optional add-on at a quantity of 0, which needs no license until it is used.
        let was_used = |item: &Item| {
            let mut all = self.item_lists().flatten();
            item.quantity > 0 || all.any(|each| each.price_id == item.price_id && each.quantity > 0)
        };
        // While others are withheld, it may be the one that has the license.
        let is_whole = self.purchase.withheld.price_ids.is_empty();
        if is_whole && items.iter().any(|item| self.is_ours(item) && was_used(item)) {
            items.retain(was_used);
        }
        // One that is removed and added again is a new purchase.
        let is_dropped = |item: &Item| {
            let has_it = |snapshot: &&SubscriptionSnapshot| {
                snapshot.items.iter().any(|each| each.price_id == item.price_id)
            };
            let mut since = self.snapshots.iter().skip_while(|snapshot| !has_it(snapshot));
            self.purchase.withheld.price_ids.contains(&item.price_id)
                && since.all(|snapshot| snapshot.as_of <= self.purchase.reviewed_at || has_it(snapshot))
        };
        let has_other = items.iter().any(|item| self.is_ours(item) && !is_dropped(item));
        let paid_item = |item: Item| PaidItem {
            source: self.purchase.stripe_id.clone(),
            price_id: Some(item.price_id.clone()),
            quantity: item.quantity,
            listing: self.brand.listing(&item.price_id).cloned(),
            is_withheld: has_other && is_dropped(&item),
            is_other_edition: false,
            recurring: Some(item),
        };
        items.into_iter().map(paid_item).collect()
    }
}

/// For a sale that names only its product: the product's first one-time price, or else its plain terms.
pub(super) fn assumed_listing(product: &Product) -> Listing {
    Listing::of_product(
        product,
        product.prices.iter().find(|price| price.is_sale()).unwrap_or(&Price::default()),
    )
}
