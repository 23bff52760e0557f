//! What a [bulk action](crate::bulk) does to one license.

use super::amendment::{change_terms, move_expiry, move_updates, set_hold};
use super::{HoldCause, KeyEvent, License};
use crate::bulk::{BulkAction, BulkFilter, Candidate};
use crate::{Refusal, Status, Timestamp, VaultRef};

pub(super) fn apply(
    license: &License,
    filter: &BulkFilter,
    action: &BulkAction,
    started_at: Timestamp,
    reason: Option<VaultRef>,
) -> Result<Vec<KeyEvent>, Refusal> {
    let License { holds, terms, is_trial, .. } = license;
    let candidate = Candidate { standing: license.standing(), holds, terms, is_trial: *is_trial };
    if !filter.still_finds(license) || !action.applies_to(candidate, started_at) {
        return Ok(Vec::new());
    }
    let hold = |status| Vec::from_iter(set_hold(license, HoldCause::Brand, status, reason));
    Ok(match action {
        BulkAction::Renew(period) => {
            let later = |end: Timestamp| period.after(end, license.anniversary).unwrap_or(end);
            let updates = license.updates_until.map(|end| if end < started_at { end } else { later(end) });
            let expiry = move_expiry(license, license.expires_at.map(later), reason);
            expiry.into_iter().chain(move_updates(license, updates, reason)).collect()
        }
        BulkAction::Suspend => hold(Status::Suspended),
        BulkAction::Resume => hold(Status::Valid),
        BulkAction::Terms(change) => change_terms(license, change.apply_to(candidate)?, reason).collect(),
    })
}
