//! Taking and freeing seats, and selecting the license.

use ledger_domain::Refusal;
use ledger_domain::brand::Brand;
use ledger_domain::license_key::{HoldCause, KeyCommand, KeyEvent};

use crate::given::*;

const SUSPENDED: KeyEvent =
    KeyEvent::LicenseSuspended { license_id: LICENSE, cause: HoldCause::Brand, reason: None };
const CANCELLED: KeyEvent =
    KeyEvent::LicenseCancelled { license_id: LICENSE, cause: HoldCause::Brand, reason: None };

fn full() -> Vec<KeyEvent> {
    vec![provisioned(1, Some("2027-12-31")), activated(LICENSE, 1), activated(LICENSE, 2)]
}

fn full_and(event: KeyEvent) -> Vec<KeyEvent> {
    [full(), vec![event]].concat()
}

fn deactivate(site_number: u8, record_number: u8) -> KeyCommand {
    let activation_id = record(record_number).id;
    KeyCommand::Deactivate {
        license_id: LICENSE,
        instance: site(site_number),
        activation_id,
        confirmation: Default::default(),
        reason: None,
    }
}

fn deactivated(number: u8, activated_at: &str) -> KeyEvent {
    KeyEvent::LicenseDeactivated {
        license_id: LICENSE,
        instance: site(number),
        activation_id: record(number).id,
        activated_at: time(activated_at),
        reason: None,
    }
}

#[test]
fn the_last_seat_can_be_taken_and_no_more() {
    given_key([provisioned(1, None), activated(LICENSE, 1)]).when(activate(2)).then([activated(LICENSE, 2)]);
    given_key(full()).when(activate(3)).then_refused(Refusal::SeatLimitReached {
        license_id: LICENSE,
        limit: 2,
        used: 2,
    });
}

#[test]
fn a_reinstall_costs_no_seat() {
    given_key(full()).when(activate(2)).then([]);
}

#[test]
fn a_freed_seat_can_be_taken() {
    given_key(full_and(deactivated(1, EARLIER))).when(activate(3)).then([activated(LICENSE, 3)]);
}

#[test]
fn a_lower_limit_keeps_active_sites_and_refuses_new_ones() {
    let lowered =
        full_and(KeyEvent::SeatLimitChanged { license_id: LICENSE, seat_limit: Some(1), reason: None });
    given_key(lowered.clone()).when(activate(2)).then([]);
    given_key(lowered).when(activate(3)).then_refused(Refusal::SeatLimitReached {
        license_id: LICENSE,
        limit: 1,
        used: 2,
    });
}

#[test]
fn refusals_come_gravest_first_for_a_repeat_too() {
    let long_expired = "2030-01-01";
    for site in [1, 3] {
        given_key(full_and(CANCELLED))
            .when_at(long_expired, activate(site))
            .then_refused(Refusal::LicenseCancelled);
        given_key(full_and(SUSPENDED))
            .when_at(long_expired, activate(site))
            .then_refused(Refusal::LicenseSuspended);
        let expired = Refusal::LicenseExpired { expired_at: time("2027-12-31") };
        given_key(full()).when_at(long_expired, activate(site)).then_refused(expired);
    }
}

#[test]
fn grace_includes_its_last_instant() {
    let license = || given_key([provisioned(1, Some("2027-12-31"))]);
    license().when_at("2028-01-07T23:59:59Z", activate(1)).then([activated(LICENSE, 1)]);
    let expired = Refusal::LicenseExpired { expired_at: time("2027-12-31") };
    license().when_at("2028-01-07T23:59:59.000001Z", activate(1)).then_refused(expired);
}

#[test]
fn a_seat_is_freed_whatever_the_status_and_only_once() {
    given_key(full_and(CANCELLED)).when(deactivate(1, 1)).then([deactivated(1, EARLIER)]);
    given_key(full_and(deactivated(1, EARLIER))).when(deactivate(1, 1)).then([]);
}

#[test]
fn an_old_activation_id_cannot_free_the_sites_new_seat() {
    given_key(full()).when(deactivate(1, 99)).then([]);
}

#[test]
fn without_a_product_the_license_in_use_is_selected_then_the_oldest_usable_then_the_oldest() {
    let licenses = [issued(), provisioned(1, Some("2027-03-01")), provisioned(2, Some("2028-01-01"))];
    let more = [provisioned(3, Some("2028-01-01")), activated(license(1), 7), activated(license(3), 8)];
    let filling = [activated(license(2), 1), activated(license(2), 2)];
    let key = state(licenses.into_iter().chain(more).chain(filling));
    let selected = |number, at| key.license_for(None, &site(number), time(at)).unwrap().id;

    assert_eq!(selected(8, NOW), license(3));
    assert_eq!(selected(7, NOW), license(2), "the site's own license has expired");
    assert_eq!(selected(9, NOW), license(2), "a full license does not spill into the next");
    assert_eq!(selected(8, "2030-01-01"), license(1));
    assert_eq!(key.license_to_deactivate(None, &site(7), time(NOW)).unwrap().id, license(1));
    let unsold = Brand::default().named_product(&product(4));
    assert_eq!(key.license_for(Some(&unsold), &site(7), time(NOW)), Err(Refusal::LicenseNotFound));
}
