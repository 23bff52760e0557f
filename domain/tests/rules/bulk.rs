//! Which licenses a bulk action changes.

use ledger_domain::bulk::{BulkAction, BulkFilter, BulkTerms};
use ledger_domain::license_key::{self, KeyCommand, LicenseKey, Source};
use ledger_domain::{Period, ProductId, SeatCount, Status};

use crate::given::{LICENSE, NOW, issued, provisioned, state, time};

const WEEK: BulkAction = BulkAction::Renew(Period::Days(7));

fn expiring(expires_at: Option<&str>) -> LicenseKey {
    state([issued(), provisioned(1, expires_at)])
}

/// Returns whether it changed anything.
fn apply(key: &mut LicenseKey, action: BulkAction) -> bool {
    let command = KeyCommand::ApplyInBulk {
        license_id: LICENSE,
        filter: Box::default(),
        action: Box::new(action),
        started_at: time(NOW),
        reason: None,
    };
    let events = license_key::decide(key, command, time(NOW)).unwrap();
    let is_changed = !events.is_empty();
    events.into_iter().for_each(|event| license_key::evolve(key, event, time(NOW)));
    is_changed
}

#[test]
fn a_renewal_moves_what_is_usable_and_revives_nothing() {
    for (before, after) in [
        (Some("2027-07-01"), Some("2027-07-08")),
        (Some("2027-05-28"), Some("2027-06-04")), // In its grace.
        (Some("2027-05-20"), Some("2027-05-20")),
        (None, None),
    ] {
        let mut key = expiring(before);
        assert_eq!(apply(&mut key, WEEK), before != after);
        assert_eq!(key.licenses[0].expires_at, after.map(time));
    }
}

#[test]
fn a_suspended_license_is_not_renewed_and_each_hold_is_set_once() {
    let mut key = expiring(Some("2027-07-01"));
    let actions = [BulkAction::Resume, BulkAction::Suspend, BulkAction::Suspend, WEEK, BulkAction::Resume];
    assert_eq!(actions.map(|action| apply(&mut key, action)), [false, true, false, false, true]);
    assert_eq!(key.licenses[0].status(), Status::Valid);
}

#[test]
fn terms_that_a_license_has_already_change_nothing() {
    let seats = |count| {
        BulkAction::Terms(BulkTerms { seats: Some(SeatCount::Limited(count)), ..BulkTerms::default() })
    };
    let mut key = expiring(None);
    assert_eq!([2, 5].map(|count| apply(&mut key, seats(count))), [false, true]);
    assert_eq!((key.licenses[0].terms.seat_limit, key.licenses[0].terms.grace_days), (Some(5), 7));
}

#[test]
fn a_license_that_has_left_the_filter_is_no_longer_found() {
    let (license, all) = (&expiring(Some("2027-07-01")).licenses[0], BulkFilter::default);
    for (filter, is_found) in [
        (BulkFilter { product_id: Some(license.product_id), status: Some(Status::Valid), ..all() }, true),
        (BulkFilter { source: Some(Source::Sale), expires_before: Some(time("2027-07-02")), ..all() }, true),
        (BulkFilter { product_id: Some(ProductId(uuid::Uuid::max())), ..all() }, false),
        (BulkFilter { status: Some(Status::Suspended), ..all() }, false),
        (BulkFilter { source: Some(Source::Gift), ..all() }, false),
        (BulkFilter { expires_before: Some(time("2027-07-01")), ..all() }, false),
    ] {
        assert_eq!(filter.still_finds(license), is_found, "{filter:?}");
    }
}
