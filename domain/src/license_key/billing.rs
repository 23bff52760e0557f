//! Updates a license from its purchases, without undoing the changes that the brand made by hand.

use serde::{Deserialize, Serialize};

use super::amendment::{change_terms, move_expiry, move_updates, set_hold};
use super::grant::Total;
use super::{Grant, HoldCause, Holds, KeyEvent, License, LicenseKey, Term};
use crate::brand::{Brand, CatalogEntry};
use crate::purchase::Entitlement;
use crate::{ProductId, Status, Terms, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Subscription {
    pub stripe_subscription_id: String,
    pub stripe_price_id: String,
    /// Whether the subscription will bill again.
    pub auto_renew: bool,
    pub cancel_at_period_end: bool,
}

/// The subscription's state when the license was last synced. The license changes only where this changes, so the
/// brand's own edits survive.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Billing {
    pub subscription: Subscription,
    pub product_id: ProductId,
    pub seats: Option<u32>,
    pub paid_until: Timestamp,
    /// The expiry that the brand last set by hand. A sync never sets an earlier one.
    pub floor: Option<Timestamp>,
    /// The expiry after the last sync. If the license now has another, the brand changed it.
    pub left_at: Option<Timestamp>,
}

/// A change to the grants of one license.
pub(super) struct Regrant<'state> {
    key: &'state LicenseKey,
    license: &'state License,
    brand: &'state Brand,
    before: Vec<Grant>,
    after: Vec<Grant>,
    /// Whether the license must record its grants from now on, since they can no longer be read off it.
    is_recorded: bool,
}

impl<'state> Regrant<'state> {
    pub fn of(key: &'state LicenseKey, license: &'state License, brand: &'state Brand) -> Self {
        let before = license.grants(brand);
        Self {
            key,
            license,
            brand,
            after: before.clone(),
            before,
            is_recorded: !license.recorded_grants.is_empty(),
        }
    }

    /// Updates the grant of the entitlement's source or, if none names it, the one that the license began with.
    pub fn follow(mut self, entitlement: Entitlement, at: Timestamp) -> Vec<KeyEvent> {
        let Entitlement {
            source,
            is_extra,
            bought_at,
            item_count,
            product,
            seats,
            assumed,
            is_lifetime,
            subscription,
            holds,
        } = entitlement;
        let place = self.place_of(&source).unwrap_or(0);
        let grant = &mut self.after[place];
        let has_new_items = subscription.is_none() && item_count != grant.item_count;
        if subscription.is_some() || has_new_items {
            if grant.product_id != product.id {
                (grant.product_id, grant.product_slug, grant.terms) =
                    (product.id, product.slug.clone(), product.terms.clone());
            }
            grant.terms.seat_limit = seats;
        }
        if has_new_items {
            grant.item_count = item_count;
            match &mut grant.term {
                Term::Fixed { expires_at, .. } if is_lifetime => *expires_at = None,
                Term::Sale { duration, .. } if is_lifetime => *duration = None,
                _ => {}
            }
        }
        if let Some(term) = subscription {
            (grant.term, grant.bought_at) = (Term::Subscription(term), bought_at);
        } else if let Some(assumed) = assumed.filter(|_| grant.product_id == product.id) {
            if assumed.seats == grant.terms.seat_limit {
                grant.terms.seat_limit = seats;
            }
            match &mut grant.term {
                _ if assumed.is_lifetime == is_lifetime => {}
                Term::Fixed { expires_at, .. } if assumed.is_lifetime == expires_at.is_none() => {
                    *expires_at = product.expiry_from(at).filter(|_| !is_lifetime);
                }
                Term::Sale { duration, .. } => *duration = product.duration.filter(|_| !is_lifetime),
                Term::Fixed { .. } | Term::Subscription(_) => {}
            }
        }
        // The sale that a license began with knows it as its own, and need not be named.
        if is_extra || grant.subscription().is_some() {
            grant.source = Some(source);
        }
        grant.set_holds(holds);
        self.is_recorded |= is_extra || has_new_items;
        self.events()
    }

    /// Adds a purchase to a license that was there before it.
    pub fn add(mut self, entitlement: Entitlement, at: Timestamp) -> Vec<KeyEvent> {
        let Entitlement {
            source,
            bought_at,
            item_count,
            product,
            seats,
            is_lifetime,
            subscription,
            holds,
            ..
        } = entitlement;
        let (license, is_renewal) = (self.license, self.license.product_id == product.id);
        self.keep_changes_by_hand();
        // A fixed term stands for everything before it, so no purchase that arrives later may count as older.
        let fixed = self.after.iter().filter(|grant| matches!(grant.term, Term::Fixed { .. }));
        let bought_at = fixed.filter_map(|grant| grant.bought_at).fold(bought_at.unwrap_or(at), Ord::max);
        let sale = Term::Sale {
            starts_at: at.whole_seconds(),
            duration: product.duration.filter(|_| !is_lifetime),
            updates_days: product.updates_days,
        };
        self.after.push(Grant {
            source: Some(source),
            bought_at: Some(bought_at),
            item_count,
            product_id: product.id,
            product_slug: product.slug.clone(),
            terms: Terms {
                seat_limit: seats,
                ..if is_renewal { &license.terms } else { &product.terms }.clone()
            },
            term: subscription.map_or(sale, Term::Subscription),
            holds,
            overridden: Holds::new(),
        });
        self.is_recorded = true;
        self.events()
    }

    /// Holds the grant of a subscription that gives the license nothing now.
    pub fn hold(mut self, subscription_id: &str, cause: HoldCause) -> Vec<KeyEvent> {
        if let Some(place) = self.place_of(subscription_id) {
            let (grant, has_ended) = (&mut self.after[place], cause == HoldCause::SubscriptionEnded);
            if let Term::Subscription(term) = &mut grant.term {
                term.subscription.auto_renew = !has_ended;
            }
            grant.set_holds(Holds::from([(
                cause,
                if has_ended { Status::Cancelled } else { Status::Suspended },
            )]));
        }
        self.events()
    }

    /// Records that staff have lifted a hold, which leaves the leading grant's terms as they are.
    pub fn lift(mut self, cause: HoldCause) -> Vec<KeyEvent> {
        if let Some(total) = Total::of(&self.before) {
            let grant = &mut self.after[total.place];
            grant.overridden.extend(grant.holds.remove_entry(&cause));
        }
        self.is_recorded = true;
        self.records().collect()
    }

    fn place_of(&self, source: &str) -> Option<usize> {
        self.after.iter().position(|grant| grant.source.as_deref() == Some(source))
    }

    /// Writes what the brand has changed into the leading grant, so that taking back a later purchase returns to it.
    fn keep_changes_by_hand(&mut self) {
        let Some(total) = Total::of(&self.before) else { return };
        let (license, grant) = (self.license, &mut self.after[total.place]);
        let is_owned = grant.is_in_force() && grant.subscription().is_none();
        let has_same_term = (license.product_id, license.expires_at, license.updates_until)
            == (grant.product_id, total.expires_at, total.updates_until);
        if is_owned && has_same_term && grant.terms.seat_limit == total.seats {
            grant.terms = license.terms.clone();
        } else if is_owned && !(has_same_term && license.terms.seat_limit == total.seats) {
            let slug = self.brand.products.get(&license.product_id).map(|product| product.slug.clone());
            (grant.product_id, grant.product_slug) = (license.product_id, slug.unwrap_or_default());
            (grant.terms, grant.term) = (license.terms.clone(), license.fixed_term());
        } else if grant.product_id == license.product_id {
            grant.terms = Terms { seat_limit: grant.terms.seat_limit, ..license.terms.clone() };
        }
        self.before.clone_from(&self.after);
    }

    /// The license changes only where the total of its grants does, so the brand's own edits survive.
    fn events(&self) -> Vec<KeyEvent> {
        let (Some(before), Some(after)) = (Total::of(&self.before), Total::of(&self.after)) else {
            return Vec::new();
        };
        let (license, license_id) = (self.license, self.license.id);
        let new_plan = self.new_plan(before, after);
        let mut terms = if new_plan.is_some() { &after.leader.terms } else { &license.terms }.clone();
        terms.seat_limit = if before.seats == after.seats { license.terms.seat_limit } else { after.seats };
        let billing = self.billing(after);
        let expires_at = match &billing {
            _ if before.expires_at == after.expires_at => license.expires_at,
            Some(billing) if after.leader.subscription().is_some() => {
                billing.floor.max(after.expires_at).filter(|end| *end != Timestamp::MAX)
            }
            _ => keeping_gift(license.expires_at, before.expires_at, after.expires_at),
        };
        let updates_until = self.updates_until(before, after, new_plan.as_ref());

        let mut events = Vec::from_iter(self.records());
        let billing = billing.map(|billing| Box::new(Billing { left_at: expires_at, ..billing }));
        events.extend(
            billing
                .filter(|new| license.billing.as_ref() != Some(new))
                .map(|billing| KeyEvent::LicenseBilled { license_id, billing }),
        );
        events.extend(new_plan.map(|product| KeyEvent::LicensePlanChanged {
            license_id,
            product_id: product.id,
            product_slug: product.slug.clone(),
            reason: None,
        }));
        events.extend(change_terms(license, terms, None));
        events.extend(move_expiry(license, expires_at, None));
        events.extend(move_updates(license, updates_until, None));
        for cause in HoldCause::FROM_STRIPE {
            let [was, is] =
                [before, after].map(|total| total.leader.holds.get(&cause).copied().unwrap_or(Status::Valid));
            events.extend(set_hold(license, cause, is, None).filter(|_| was != is));
        }
        events
    }

    fn records(&self) -> impl Iterator<Item = KeyEvent> {
        let changed = self.after.iter().enumerate().filter(|(place, grant)| {
            self.is_recorded && self.license.recorded_grants.get(*place) != Some(grant)
        });
        changed.map(|(place, grant)| KeyEvent::LicenseGranted {
            license_id: self.license.id,
            place,
            is_new: place >= self.before.len(),
            grant: Box::new(grant.clone()),
        })
    }

    /// `None` also if another of the key's licenses is in its way.
    fn new_plan(&self, before: Total, after: Total) -> Option<CatalogEntry> {
        let id = Some(after.leader.product_id)
            .filter(|id| *id != before.leader.product_id && *id != self.license.product_id)?;
        let product = self.brand.entry(self.brand.products.get(&id)?);
        self.key.require_room_for(&product, Some(self.license)).is_ok().then_some(product)
    }

    /// Of the subscription that leads or, if none does, of the newest one, preferring one in force.
    fn billing(&self, after: Total) -> Option<Billing> {
        let subscribed = self.after.iter().filter(|grant| grant.subscription().is_some());
        let grant = subscribed.max_by_key(|grant| (*grant == after.leader, grant.is_in_force()))?;
        let term = grant.subscription()?;
        let known = self.license.billing.as_deref().filter(|known| {
            known.subscription.stripe_subscription_id == term.subscription.stripe_subscription_id
        });
        let floor = known.and_then(|known| match self.license.expires_at {
            expiry if expiry == known.left_at => known.floor,
            expiry => Some(expiry.unwrap_or(Timestamp::MAX)),
        });
        let (subscription, paid_until) = (term.subscription.clone(), term.paid_until);
        Some(Billing {
            subscription,
            product_id: grant.product_id,
            seats: grant.terms.seat_limit,
            paid_until,
            floor,
            left_at: None,
        })
    }

    fn updates_until(
        &self,
        before: Total,
        after: Total,
        new_plan: Option<&CatalogEntry>,
    ) -> Option<Timestamp> {
        let held = self.license.updates_until;
        match (before.leader.subscription(), after.leader.subscription()) {
            (None, None) => keeping_gift(held, before.updates_until, after.updates_until),
            (Some(_), None) => after.updates_until,
            // A subscriber gets updates for at least as long as they have paid.
            (known, Some(term)) => match new_plan {
                Some(product) => product.updates_days.and(held.max(Some(term.paid_until))),
                None if known.is_some_and(|known| known.paid_until == term.paid_until) => held,
                None => held.map(|end| end.max(term.paid_until)),
            },
        }
    }
}

/// Moves an end from what the grants gave `before` to what they give `after`, with any time that the brand had added.
fn keeping_gift(
    held: Option<Timestamp>,
    before: Option<Timestamp>,
    after: Option<Timestamp>,
) -> Option<Timestamp> {
    match before {
        _ if before == after => held,
        Some(before) => Some(after?.saturating_add_micros((held?.micros() - before.micros()).max(0))),
        None => after,
    }
}
