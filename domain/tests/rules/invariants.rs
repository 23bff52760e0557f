//! Given a key's history, when the log holds one more event, then the audit finds this violation or none.

use ledger_domain::key_batch::{self, BatchEvent, KeyBatch};
use ledger_domain::license_key::{HoldCause, KeyEvent};
use ledger_domain::{Rules, Timestamped};

use crate::given::*;

fn violation_at(at: &str, history: &[KeyEvent], event: KeyEvent) -> Option<String> {
    let license_id = event.license_id();
    let violation = state(history.to_vec()).violation(&Timestamped { at: time(at), value: event })?;
    assert_eq!(violation.license_id, license_id);
    Some(violation.rule)
}

/// After a key was issued with a lifetime license of two seats, and then `history`.
fn violation(history: &[KeyEvent], event: KeyEvent) -> Option<String> {
    violation_at(NOW, &[&[issued(), provisioned(1, None)], history].concat(), event)
}

fn freed(number: u8, activation: u8) -> KeyEvent {
    KeyEvent::LicenseDeactivated {
        license_id: LICENSE,
        instance: site(number),
        activation_id: record(activation).id,
        activated_at: time(EARLIER),
        reason: None,
    }
}

fn seats(seat_limit: Option<u32>) -> KeyEvent {
    KeyEvent::SeatLimitChanged { license_id: LICENSE, seat_limit, reason: None }
}

#[test]
fn a_seat_is_oversold_by_the_limit_of_that_moment() {
    let [first, second, third] = [1, 2, 3].map(|number| activated(LICENSE, number));
    let third_after =
        |more: &[KeyEvent]| violation(&[&[first.clone(), second.clone()], more].concat(), third.clone());

    assert_eq!(third_after(&[]).unwrap(), "a seat was oversold: 2 of 2 were in use");
    assert_eq!(third_after(&[freed(1, 1)]), None);
    assert_eq!(third_after(&[seats(Some(3))]), None);
    assert_eq!(third_after(&[seats(None)]), None);
    assert_eq!(
        third_after(&[freed(1, 1), seats(Some(1))]).unwrap(),
        "a seat was oversold: 1 of 1 were in use"
    );
}

#[test]
fn lowering_the_limit_below_the_seats_in_use_is_no_violation() {
    assert_eq!(violation(&[activated(LICENSE, 1), activated(LICENSE, 2)], seats(Some(1))), None);
}

#[test]
fn a_license_on_hold_is_not_activated() {
    let (license_id, cause, reason) = (LICENSE, HoldCause::Brand, None);
    let suspended = || KeyEvent::LicenseSuspended { license_id, cause, reason };
    let after = |history: &[KeyEvent]| violation(history, activated(LICENSE, 1));

    assert!(after(&[suspended()]).unwrap().contains("LICENSE_SUSPENDED"));
    assert!(
        after(&[KeyEvent::LicenseCancelled { license_id, cause, reason }])
            .unwrap()
            .contains("LICENSE_CANCELLED")
    );
    assert_eq!(after(&[suspended(), KeyEvent::LicenseResumed { license_id, cause, reason }]), None);
}

#[test]
fn expiry_is_judged_at_the_instant_of_the_event_with_its_grace() {
    let history = [issued(), provisioned(1, Some("2027-03-01T00:00:00Z"))];
    let at = |instant| violation_at(instant, &history, activated(LICENSE, 1));

    assert_eq!(at("2027-03-08T00:00:00Z"), None);
    assert!(at("2027-03-08T00:00:00.000001Z").unwrap().contains("LICENSE_EXPIRED"));
}

#[test]
fn a_seat_is_taken_once_and_freed_by_its_own_activation() {
    let active = [activated(LICENSE, 1)];

    assert_eq!(
        violation(&active, activated(LICENSE, 1)).unwrap(),
        "an instance was activated while it was active"
    );
    assert_eq!(violation(&active, freed(1, 1)), None);
    for wrong in [freed(1, 2), freed(2, 1)] {
        assert_eq!(violation(&active, wrong).unwrap(), "a seat was freed that this activation did not hold");
    }
}

#[test]
fn a_key_is_issued_first_and_once_and_erased_last() {
    assert_eq!(violation_at(NOW, &[], issued()), None);
    assert_eq!(violation(&[], issued()).unwrap(), "a key was issued twice");
    assert!(violation_at(NOW, &[], provisioned(1, None)).unwrap().contains("before it was issued"));
    assert_eq!(violation(&[], KeyEvent::CustomerErased { ground: None }), None);
    assert!(
        violation(&[KeyEvent::CustomerErased { ground: None }], seats(None))
            .unwrap()
            .contains("after it was erased")
    );
}

#[test]
fn a_key_has_one_license_for_each_product_and_events_name_only_those() {
    let moved_to = |number| KeyEvent::LicensePlanChanged {
        license_id: LICENSE,
        product_id: product(number).id,
        product_slug: product(number).slug,
        reason: None,
    };

    assert_eq!(violation(&[], provisioned(2, None)), None);
    assert_eq!(violation(&[], moved_to(2)), None);
    assert_eq!(violation(&[], provisioned(1, None)).unwrap(), "a license was provisioned twice");
    for (earlier, event) in [(provisioned(2, None), moved_to(2)), (moved_to(2), provisioned(2, None))] {
        assert_eq!(violation(&[earlier], event).unwrap(), "a key got a second license for one product");
    }
    assert!(violation(&[], activated(license(2), 1)).unwrap().contains("that its key does not have"));
}

#[test]
fn only_an_activation_that_came_with_an_import_is_exempt() {
    use ledger_domain::license_key::SeatKind;
    let (license_id, components) = (LICENSE, Default::default());
    let claimed = KeyEvent::LicenseActivated {
        license_id,
        instance: site(1),
        activation: record(1),
        seat: SeatKind::Imported,
        components,
    };
    let mut imported = provisioned(1, Some("2020-01-01"));
    if let KeyEvent::LicenseProvisioned { imported, .. } = &mut imported {
        *imported = Some(Box::default());
    }
    for (license, at, is_violation) in
        [(imported.clone(), EARLIER, false), (imported, NOW, true), (provisioned(1, None), EARLIER, true)]
    {
        assert_eq!(
            state([issued(), license])
                .violation(&Timestamped { at: time(at), value: claimed.clone() })
                .is_some(),
            is_violation
        );
    }
}

#[test]
fn a_code_is_redeemed_once_and_before_it_has_a_license() {
    let code =
        KeyEvent::CodeIssued { key: record(200), batch_id: Default::default(), product_id: product(1).id };
    let redeemed = || KeyEvent::CodeRedeemed { customer: record(201) };
    let after = |history: &[KeyEvent], event| {
        violation_at(NOW, &[std::slice::from_ref(&code), history].concat(), event)
    };

    assert_eq!([after(&[], redeemed()), after(&[redeemed()], provisioned(1, None))], [None, None]);
    assert!(after(&[], provisioned(1, None)).unwrap().contains("without being redeemed"));
    for again in [after(&[redeemed()], redeemed()), violation(&[], redeemed())] {
        assert!(again.unwrap().contains("no unredeemed code"));
    }
}

#[test]
fn a_trial_begins_with_its_license_and_is_converted_once() {
    let started = || KeyEvent::TrialStarted { license_id: LICENSE, marks: Vec::new() };
    let converted = || KeyEvent::TrialConverted { license_id: LICENSE, expires_at: None, reason: None };
    let new = [issued(), provisioned(1, Some("2027-01-15"))];
    let trial = [&new[..], &[started()]].concat();

    assert_eq!(
        [violation_at(EARLIER, &new, started()), violation_at(NOW, &trial, converted())],
        [None, None]
    );
    assert!(violation_at(NOW, &new, started()).unwrap().contains("was not new"));
    assert!(
        violation_at(NOW, &[trial, vec![converted()]].concat(), converted()).unwrap().contains("no trial")
    );
}

#[test]
fn a_batch_gives_no_more_than_was_asked_for_and_nothing_once_withdrawn() {
    let created = BatchEvent::BatchCreated {
        product_id: product(1).id,
        name: "Deal".to_owned(),
        count: 1,
        terms: Default::default(),
    };
    let (issue, redeem) = (
        BatchEvent::BatchKeysIssued { count: 1 },
        BatchEvent::BatchKeyRedeemed { license_key_id: Default::default() },
    );
    for (events, rule) in [
        (vec![&created, &created], "created twice"),
        (vec![&created, &issue, &issue], "more codes than were asked for"),
        (vec![&created, &issue, &redeem, &redeem], "more codes were redeemed"),
        (vec![&created, &issue, &BatchEvent::BatchWithdrawn, &redeem], "after it was withdrawn"),
    ] {
        let mut batch = KeyBatch::default();
        let found = Vec::from_iter(events.iter().map(|&event| {
            let violation = batch.violation(&Timestamped { at: time(NOW), value: event.clone() });
            key_batch::evolve(&mut batch, event.clone(), time(NOW));
            violation.map(|violation| violation.rule.contains(rule))
        }));
        assert_eq!(found, [vec![None; events.len() - 1], vec![Some(true)]].concat(), "{rule}");
    }
}
