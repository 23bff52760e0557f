//! Derives what a purchase entitles its buyer to from Stripe's facts. The facts are a set, so neither their order nor
//! their repetition can matter.

use std::cmp::Reverse;

use super::history::History;
use super::items::assumed_listing;
use super::{Item, PaidItem, Purchase, SubscriptionStatus};
use crate::brand::{Brand, CatalogEntry, Listing, Product};
use crate::license_key::{HoldCause, Holds, Order, OrderTerms, Subscription, SubscriptionTerm};
use crate::terms::add_seats;
use crate::{LicenseId, Status, TermsChange, Timestamp};

/// What a purchase gives of one piece of software.
#[derive(Clone, Debug, PartialEq)]
pub struct Entitlement {
    /// See [`PaidItem::source`].
    pub source: String,
    /// It is a one-time item on a subscription's invoice.
    pub is_extra: bool,
    /// By Stripe's clock, so that purchases count in the order in which they were made.
    pub bought_at: Option<Timestamp>,
    /// How many of the source's items are for this software. It grows when one is granted or priced later.
    pub item_count: usize,
    pub product: CatalogEntry,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// What a sale's license was issued with, if its line items have become known since.
    pub assumed: Option<Assumption>,
    /// A one-time sale does not expire, whatever its product says.
    pub is_lifetime: bool,
    /// `None` for a one-time sale, which lasts as long as its product says.
    pub subscription: Option<SubscriptionTerm>,
    pub holds: Holds,
}

/// The terms of a sale of which only the product is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assumption {
    pub seats: Option<u32>,
    pub is_lifetime: bool,
}

impl Assumption {
    fn about(product: &Product) -> Self {
        let listing = assumed_listing(product);
        Self { seats: listing.seats_per_unit(product, true).times(1), is_lifetime: listing.price.is_lifetime }
    }
}

impl Entitlement {
    /// The order that provisions its license. The license must follow the entitlement next, which can also give it no
    /// seats.
    pub(crate) fn order(&self, license_id: LicenseId) -> Order {
        let paid_until = self.subscription.as_ref().map(|term| Some(term.paid_until));
        let terms = OrderTerms {
            expires_at: paid_until.or(self.is_lifetime.then_some(None)),
            updates_until: None,
            changes: TermsChange {
                seat_limit: Some(self.seats.map(|seats| seats.max(1))),
                ..TermsChange::default()
            },
        };
        Order { license_id, product: self.product.clone(), terms }
    }
}

impl Purchase {
    /// One for each piece of software that each source pays for. It is empty until the purchase is paid or on trial, and
    /// has a price of the brand.
    pub fn entitlements(&self, brand: &Brand) -> Vec<Entitlement> {
        History::of(self, brand).entitlements().0
    }
}

impl History<'_> {
    /// Also gives those that are left out, since a key holds one edition of a piece of software, for one term: the one
    /// with the most seats.
    pub fn entitlements(&self) -> (Vec<Entitlement>, Vec<Entitlement>) {
        let mut all = Vec::<Entitlement>::new();
        for item in self.items().iter().filter(|item| !item.is_withheld) {
            let Some(listing) = &item.listing else { continue };
            for product in listing.product_ids.iter().filter_map(|id| self.brand.products.get(id)) {
                let new = self.entitlement(item, listing, product);
                let is_alike = |known: &&mut Entitlement| {
                    (&known.source, known.product.id) == (&new.source, product.id)
                        && (known.is_lifetime == new.is_lifetime || product.duration.is_none())
                };
                match all.iter_mut().find(is_alike) {
                    Some(known) => {
                        (known.seats, known.item_count) =
                            (add_seats(known.seats, new.seats), known.item_count + 1);
                    }
                    None => all.push(new),
                }
            }
        }
        let (mut chosen, mut left_out) = (Vec::new(), Vec::new());
        for one in &all {
            let rivals = all
                .iter()
                .filter(|other| other.source == one.source && one.product.is_same_software(other.product.id));
            let best = rivals
                .clone()
                .min_by_key(|rival| Reverse((rival.seats.unwrap_or(u32::MAX), rival.is_lifetime)));
            let counted =
                Entitlement { item_count: rivals.map(|rival| rival.item_count).sum(), ..one.clone() };
            if best == Some(one) { &mut chosen } else { &mut left_out }.push(counted);
        }
        (chosen, left_out)
    }

    fn entitlement(&self, item: &PaidItem, listing: &Listing, product: &Product) -> Entitlement {
        let purchase = self.purchase;
        let corrects_quantity =
            purchase.fulfilment.is_some_and(|done| done.lacks_quantity) && !purchase.lacks_quantity();
        Entitlement {
            source: item.source.clone(),
            is_extra: item.source != purchase.stripe_id,
            bought_at: self.bought_at(&item.source),
            item_count: 1,
            product: self.brand.entry(product),
            seats: listing.seats_per_unit(product, item.recurring.is_none()).times(item.quantity),
            assumed: corrects_quantity.then(|| Assumption::about(product)),
            is_lifetime: listing.price.is_lifetime,
            subscription: item.recurring.as_ref().map(|item| self.term_of(item)),
            holds: self.holds_on(item),
        }
    }

    /// The first invoice of a subscription counts as made when the subscription began.
    fn bought_at(&self, source: &str) -> Option<Timestamp> {
        let is_whole = source == self.purchase.stripe_id;
        if is_whole && !self.purchase.is_sale() {
            return self.item_lists().flatten().map(|item| item.period_start).min();
        }
        let invoices = self.invoices.iter().filter(|invoice| is_whole || invoice.id == source);
        let invoiced = invoices.flat_map(|invoice| {
            let created_at = invoice.details.as_ref().and_then(|details| details.created_at);
            invoice.lines.iter().map(|line| line.period_start).chain(created_at)
        });
        let checked_out = self.purchase.checkouts().filter_map(|checkout| checkout.created_at);
        invoiced.chain(checked_out.filter(|_| is_whole)).min()
    }

    fn term_of(&self, item: &Item) -> SubscriptionTerm {
        let (latest, paid) = (self.snapshots.last(), self.paid_time(item));
        let ends_at = latest.and_then(|latest| latest.ends_at);
        let is_ended = self.status().is_some_and(SubscriptionStatus::is_final) || self.has_lost_last_item();
        let is_last_period =
            latest.is_some_and(|latest| latest.is_ending) && ends_at.is_none_or(|end| end <= item.period_end);
        SubscriptionTerm {
            subscription: Subscription {
                stripe_subscription_id: self.purchase.stripe_id.clone(),
                stripe_price_id: item.price_id.clone(),
                auto_renew: !is_ended && !is_last_period,
                cancel_at_period_end: !is_ended && is_last_period,
            },
            paid_until: ends_at.map_or(paid.until, |end| end.min(paid.until)),
            arrears: paid.arrears,
        }
    }

    pub fn holds_on(&self, item: &PaidItem) -> Holds {
        let when = |holds, status| if holds { status } else { Status::Valid };
        let holds = if item.recurring.is_some() {
            let is_unpaid =
                matches!(self.status(), Some(SubscriptionStatus::Unpaid | SubscriptionStatus::Paused));
            let has_ended = self.purchase.has_ended() || item.listing.is_some() && self.has_lost_last_item();
            vec![
                (HoldCause::NonPayment, when(is_unpaid, Status::Suspended)),
                (HoldCause::Dispute, self.payments.status_by_disputes(None)),
                (HoldCause::SubscriptionEnded, when(has_ended, Status::Cancelled)),
            ]
        } else {
            vec![
                (HoldCause::Dispute, self.payments.status_by_disputes(Some(&item.source))),
                (HoldCause::Refund, when(self.payments.was_refunded(&item.source), Status::Cancelled)),
            ]
        };
        holds.into_iter().filter(|(_, status)| *status != Status::Valid).collect()
    }
}
