//! Which snapshot of a subscription is the latest. Stripe dates events to the second, and does not order them.

use super::{Snapshot, Source, SubscriptionStatus};

/// The last of each second, oldest first.
pub(super) fn succession<'facts>(snapshots: impl Iterator<Item = &'facts Snapshot>) -> Vec<&'facts Snapshot> {
    // A subscription is incomplete only at its start and ended only at its end, whatever the dates say.
    let moment = |snapshot: &Snapshot| {
        (
            snapshot.status.is_final(),
            snapshot.status != SubscriptionStatus::Incomplete,
            snapshot.as_of.whole_seconds(),
        )
    };
    let mut snapshots = Vec::from_iter(snapshots);
    snapshots.sort_by_key(|snapshot| (moment(snapshot), snapshot.source, *snapshot));
    let mut line = Vec::<&Snapshot>::new();
    for rivals in snapshots.chunk_by(|one, other| moment(one) == moment(other)) {
        line.extend(last_of(rivals, line.last().copied()));
    }
    line
}

fn last_of<'facts>(rivals: &[&'facts Snapshot], before: Option<&Snapshot>) -> Option<&'facts Snapshot> {
    // Updates form a path through the states. It ends where more updates arrive than leave, or, if it is a circle,
    // where it began.
    let rank = |candidate: &Snapshot| {
        let updates = || rivals.iter().filter(|rival| rival.previous != Default::default());
        let arriving = updates().filter(|update| update.says_the_same_as(candidate)).count();
        let leaving = updates().filter(|update| update.replaces(candidate)).count();
        let start = rivals.iter().find(|rival| rival.source == Source::Created).copied().or(before);
        let is_end = arriving > leaving || leaving == 0;
        let closes_circle =
            !is_end && arriving == leaving && start.is_some_and(|start| start.says_the_same_as(candidate));
        (is_end, candidate.source, closes_circle)
    };
    rivals.iter().copied().max_by_key(|candidate| rank(candidate))
}

impl Snapshot {
    pub(super) fn says_the_same_as(&self, other: &Self) -> bool {
        (self.status, &self.items, self.charges_automatically, self.is_ending, self.organization_id)
            == (
                other.status,
                &other.items,
                other.charges_automatically,
                other.is_ending,
                other.organization_id,
            )
    }

    /// Whether `earlier` is this one with its changes undone.
    fn replaces(&self, earlier: &Self) -> bool {
        let (previous, item, earlier_item) = (&self.previous, self.items.first(), earlier.items.first());
        let same_item = item.zip(earlier_item).is_none_or(|(item, earlier)| {
            earlier.quantity == previous.quantity.unwrap_or(item.quantity)
                && earlier.price_id == *previous.price_id.as_ref().unwrap_or(&item.price_id)
                && earlier.period_end == previous.period_end.unwrap_or(item.period_end)
        });
        same_item
            && earlier.status == previous.status.unwrap_or(self.status)
            && earlier.is_ending == previous.is_ending.unwrap_or(self.is_ending)
            && !self.says_the_same_as(earlier)
    }
}
