//! What each of a license's purchases gives it, and what they add up to. Keeping them apart lets one be taken back
//! without the others.

use serde::{Deserialize, Serialize};

use super::{HoldCause, Holds, License, Subscription};
use crate::brand::Brand;
use crate::terms::add_seats;
use crate::{Period, ProductId, Terms, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    /// Stripe's id of the subscription, checkout or invoice. `None` for what the license began with, unless a
    /// subscription paid for that.
    pub source: Option<String>,
    /// `None` for what the license began with.
    pub bought_at: Option<Timestamp>,
    /// See [`Entitlement::item_count`](crate::purchase::Entitlement::item_count).
    pub item_count: usize,
    pub product_id: ProductId,
    pub product_slug: String,
    pub terms: Terms,
    pub term: Term,
    /// Those that Stripe calls for. A grant with any is not in force.
    pub holds: Holds,
    /// Those that staff have lifted. Each stays lifted while Stripe calls for the same.
    pub overridden: Holds,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Term {
    /// `None` for no end.
    Fixed {
        expires_at: Option<Timestamp>,
        updates_until: Option<Timestamp>,
    },
    /// Each period runs from `starts_at` or, for a renewal of the same product, from the end of what came before.
    Sale {
        starts_at: Timestamp,
        duration: Option<Period>,
        updates_days: Option<u32>,
    },
    Subscription(SubscriptionTerm),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SubscriptionTerm {
    pub subscription: Subscription,
    pub paid_until: Timestamp,
    pub arrears: Arrears,
}

/// How much of what a subscription has billed is unpaid or refunded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Arrears {
    None,
    Some,
    All,
}

/// What a license's grants add up to.
#[derive(Clone, Copy)]
pub(super) struct Total<'grants> {
    /// The grant whose product and terms the license has, and its place.
    pub leader: &'grants Grant,
    pub place: usize,
    pub seats: Option<u32>,
    pub expires_at: Option<Timestamp>,
    /// Without a meaning if a subscription leads.
    pub updates_until: Option<Timestamp>,
}

impl Grant {
    pub fn subscription(&self) -> Option<&SubscriptionTerm> {
        if let Term::Subscription(term) = &self.term { Some(term) } else { None }
    }

    pub(super) fn is_in_force(&self) -> bool {
        self.holds.is_empty()
    }

    pub(super) fn set_holds(&mut self, mut holds: Holds) {
        self.overridden.retain(|cause, status| holds.get(cause) == Some(status));
        holds.retain(|cause, _| !self.overridden.contains_key(cause));
        self.holds = holds;
    }

    /// The end of the time that a subscription has paid for and kept.
    fn paid_until(&self) -> Option<Timestamp> {
        let term = self.subscription().filter(|term| term.arrears != Arrears::All)?;
        (!self.holds.contains_key(&HoldCause::Dispute)).then_some(term.paid_until)
    }

    /// Orders grants as they were bought. A one-time item comes before the subscription that it was bought with.
    fn rank(&self, place: usize) -> impl Ord + use<> {
        (self.bought_at, self.subscription().is_some(), place)
    }
}

/// Each grant and its place, oldest first.
fn as_bought(grants: &[Grant]) -> Vec<(usize, &Grant)> {
    let mut ordered = Vec::from_iter(grants.iter().enumerate());
    ordered.sort_by_key(|(place, grant)| grant.rank(*place));
    ordered
}

impl<'grants> Total<'grants> {
    /// If no grant is in force, that is the one with the mildest hold, so that the license shows why it is unusable.
    /// `None` only for no grants.
    pub fn of(grants: &'grants [Grant]) -> Option<Self> {
        let alone = |(place, grant)| Self::after(None, None, place, grant);
        let subscribed = grants
            .iter()
            .enumerate()
            .filter(|(_, grant)| grant.is_in_force() && grant.subscription().is_some());
        let mut candidates = Vec::from_iter(subscribed.map(alone).chain(Self::owned(grants)));
        candidates.sort_by_key(|candidate| candidate.leader.rank(candidate.place));
        let mildest = as_bought(grants).into_iter().rev().min_by_key(|(_, grant)| {
            let is_taken_back =
                [HoldCause::Refund, HoldCause::Dispute].iter().any(|cause| grant.holds.contains_key(cause));
            (grant.holds.values().max(), is_taken_back)
        });
        let total = candidates.into_iter().reduce(Self::or_newer).or(mildest.map(alone))?;

        // The releases that came out while a subscription was paid stay covered after it.
        let paid = grants.iter().filter_map(Grant::paid_until);
        let updates_until = total.updates_until.map(|own| paid.fold(own, Ord::max));
        Some(Self { updates_until, ..total })
    }

    /// Of those in force that are no subscription.
    pub fn owned(grants: &'grants [Grant]) -> Option<Self> {
        let (ordered, mut total) = (as_bought(grants), None);
        for (index, &(place, grant)) in ordered.iter().enumerate() {
            if grant.is_in_force() && grant.subscription().is_none() {
                let alike =
                    ordered[..index].iter().filter(|(_, earlier)| earlier.product_id == grant.product_id);
                let subscribed_until = alike.filter_map(|(_, earlier)| earlier.paid_until()).max();
                total = Some(Self::after(total, subscribed_until, place, grant));
            }
        }
        total
    }

    /// A sale never shortens what came before it. A second one of something that has no end adds its seats.
    fn after(
        before: Option<Self>,
        subscribed_until: Option<Timestamp>,
        place: usize,
        grant: &'grants Grant,
    ) -> Self {
        let alone = |expires_at, updates_until| Self {
            leader: grant,
            place,
            seats: grant.terms.seat_limit,
            expires_at,
            updates_until,
        };
        let (starts_at, duration, updates_days) = match grant.term {
            Term::Fixed { expires_at, updates_until } => return alone(expires_at, updates_until),
            Term::Subscription(ref term) => return alone(Some(term.paid_until), None),
            Term::Sale { starts_at, duration, updates_days } => (starts_at, duration, updates_days),
        };
        let starts_at = subscribed_until.map_or(starts_at, |end| end.max(starts_at));
        let renewed = before.filter(|before| before.leader.product_id == grant.product_id);
        let extend = |end: Option<Timestamp>, period: Option<Period>| {
            let start = if renewed.is_some() { starts_at.max(end?) } else { starts_at };
            Some(period?.end_from(start).max(end?))
        };
        let (expiry, updates) = before.map_or((Some(starts_at), Some(starts_at)), |before| {
            (before.expires_at, before.updates_until.or(before.expires_at))
        });
        let total = alone(extend(expiry, duration), extend(updates, updates_days.map(Period::Days)));
        match renewed.filter(|_| expiry.is_none() && updates.is_none()) {
            Some(before) => Self { seats: add_seats(before.seats, total.seats), ..total },
            None => total,
        }
    }

    /// The newer leads, unless the older lasts longer and the newer is a sale, is behind with its payments, or gives
    /// nothing more. A subscription that is paid up also keeps its seats against a sale of fewer.
    fn or_newer(self, newer: Self) -> Self {
        let is_outlasted =
            self.expires_at.unwrap_or(Timestamp::MAX) > newer.expires_at.unwrap_or(Timestamp::MAX);
        let gives_more =
            newer.leader.product_id != self.leader.product_id || has_more_seats(newer.seats, self.seats);
        let yields = match newer.leader.subscription().map(|term| term.arrears) {
            Some(Arrears::All) => true,
            Some(Arrears::None) => is_outlasted && !gives_more,
            Some(Arrears::Some) => is_outlasted,
            None => {
                let is_paid_up = self.leader.subscription().is_some_and(|term| term.arrears == Arrears::None);
                is_outlasted || is_paid_up && has_more_seats(self.seats, newer.seats)
            }
        };
        if yields { self } else { newer }
    }
}

/// `None` is unlimited.
pub(super) fn has_more_seats(one: Option<u32>, other: Option<u32>) -> bool {
    one.unwrap_or(u32::MAX) > other.unwrap_or(u32::MAX)
}

impl License {
    /// As they arrived. A license records them once it has a second; until then, the one is read off the license itself.
    pub fn grants(&self, brand: &Brand) -> Vec<Grant> {
        if !self.recorded_grants.is_empty() {
            return self.recorded_grants.clone();
        }
        let holds = self
            .holds
            .iter()
            .filter(|(cause, _)| cause.is_from_stripe())
            .map(|(cause, status)| (*cause, *status));
        let (product_id, seat_limit, term) = match self.billing.as_deref() {
            None => (self.product_id, self.terms.seat_limit, self.fixed_term()),
            Some(billing) => {
                let (subscription, paid_until) = (billing.subscription.clone(), billing.paid_until);
                let term = SubscriptionTerm { subscription, paid_until, arrears: Arrears::None };
                (billing.product_id, billing.seats, Term::Subscription(term))
            }
        };
        vec![Grant {
            source: self.billing.as_ref().map(|billing| billing.subscription.stripe_subscription_id.clone()),
            bought_at: None,
            item_count: 1,
            product_id,
            product_slug: brand
                .products
                .get(&product_id)
                .map(|product| product.slug.clone())
                .unwrap_or_default(),
            terms: Terms { seat_limit, ..self.terms.clone() },
            term,
            holds: holds.collect(),
            overridden: Holds::new(),
        }]
    }

    pub(super) fn fixed_term(&self) -> Term {
        Term::Fixed { expires_at: self.expires_at, updates_until: self.updates_until }
    }

    pub(crate) fn has_one_grant(&self) -> bool {
        self.recorded_grants.len() <= 1
    }

    /// The grant of `source`, if it leads, and the license has fewer seats by it than were still running without it.
    pub(crate) fn grant_with_fewer_seats(&self, source: &str) -> Option<&Grant> {
        let is_own = |grant: &Grant| grant.source.as_deref() == Some(source);
        let with = Total::of(&self.recorded_grants)
            .filter(|total| is_own(total.leader) && total.leader.is_in_force())?;
        let others = Vec::from_iter(self.recorded_grants.iter().filter(|grant| !is_own(grant)).cloned());
        let without = Total::of(&others).filter(|total| total.leader.is_in_force())?;
        let was_running = without.expires_at.is_none_or(|end| Some(end) > with.leader.bought_at);
        (was_running && has_more_seats(without.seats, self.terms.seat_limit)).then_some(with.leader)
    }

    /// An older subscription that will bill again, though what `source` bought has taken its place.
    pub(crate) fn subscription_replaced_by(&self, source: &str) -> Option<String> {
        let newest_first = as_bought(&self.recorded_grants).into_iter().rev().map(|(_, grant)| grant);
        let mut newest_first = newest_first.filter(|grant| grant.is_in_force());
        newest_first.find(|grant| grant.source.as_deref() == Some(source))?;
        let renewing =
            newest_first.filter_map(Grant::subscription).find(|term| term.subscription.auto_renew)?;
        Some(renewing.subscription.stripe_subscription_id.clone())
    }
}
