//! Puts a subscription's snapshots in order. Stripe dates its events only to the second, and sends them in any order.

use super::{SnapshotSource, SubscriptionSnapshot, SubscriptionStatus};

/// The last snapshot of each second, oldest first.
pub(super) fn in_order<'facts>(
    snapshots: impl Iterator<Item = &'facts SubscriptionSnapshot>,
) -> Vec<&'facts SubscriptionSnapshot> {
    // A subscription is incomplete only at its start and ended only at its end, whatever the dates say.
    let position = |snapshot: &SubscriptionSnapshot| {
        (
            snapshot.status.is_final(),
            snapshot.status != SubscriptionStatus::Incomplete,
            snapshot.as_of.whole_seconds(),
        )
    };
    let mut snapshots = Vec::from_iter(snapshots);
    snapshots.sort_by_key(|snapshot| (position(snapshot), snapshot.source, *snapshot));
    let mut ordered = Vec::<&SubscriptionSnapshot>::new();
    for same_second in snapshots.chunk_by(|one, other| position(one) == position(other)) {
        ordered.extend(last_of(same_second, ordered.last().copied()));
    }
    ordered
}

fn last_of<'facts>(
    same_second: &[&'facts SubscriptionSnapshot],
    before: Option<&SubscriptionSnapshot>,
) -> Option<&'facts SubscriptionSnapshot> {
    // Each update leads from one state to another, so together they form a path. The path ends at the state that more
    // updates enter than leave. If it is a cycle, it ends where it began.
    let rank = |candidate: &SubscriptionSnapshot| {
        let updates = || same_second.iter().filter(|other| other.previous != Default::default());
        let arriving = updates().filter(|update| update.has_same_state(candidate)).count();
        let leaving = updates().filter(|update| update.replaces(candidate)).count();
        let start =
            same_second.iter().find(|other| other.source == SnapshotSource::Created).copied().or(before);
        let is_end = arriving > leaving || leaving == 0;
        let closes_cycle =
            !is_end && arriving == leaving && start.is_some_and(|start| start.has_same_state(candidate));
        (is_end, candidate.source, closes_cycle)
    };
    same_second.iter().copied().max_by_key(|candidate| rank(candidate))
}

impl SubscriptionSnapshot {
    pub(super) fn has_same_state(&self, other: &Self) -> bool {
        let state = |snapshot: &Self| {
            let collection =
                (snapshot.charges_automatically, snapshot.is_collection_paused, snapshot.days_until_due);
            (snapshot.status, collection, snapshot.is_ending, snapshot.ends_at, snapshot.organization_id)
        };
        state(self) == state(other) && self.items == other.items
    }

    /// Whether `earlier` is this one with its changes undone.
    fn replaces(&self, earlier: &Self) -> bool {
        let (previous, item, earlier_item) = (&self.previous, self.items.first(), earlier.items.first());
        let same_first_item = item.zip(earlier_item).is_none_or(|(item, earlier)| {
            earlier.quantity == previous.quantity.unwrap_or(item.quantity)
                && earlier.price_id == *previous.price_id.as_ref().unwrap_or(&item.price_id)
                && earlier.period_end == previous.period_end.unwrap_or(item.period_end)
        });
        let same_items = previous.items.as_ref().is_none_or(|items| {
            let earlier_items = earlier.items.iter().map(|item| (&item.price_id, &item.quantity));
            earlier_items.eq(items.iter().map(|(price, quantity)| (price, quantity)))
        });
        same_first_item
            && same_items
            && earlier.status == previous.status.unwrap_or(self.status)
            && earlier.is_ending == previous.is_ending.unwrap_or(self.is_ending)
            && earlier.is_collection_paused
                == previous.is_collection_paused.unwrap_or(self.is_collection_paused)
            && !self.has_same_state(earlier)
    }
}
