//! A key with many devices and events: what its state derives, and what it keeps of its past.

use ledger_domain::brand::Policies;
use ledger_domain::license_key::{
    ActivationRequest, Confirmation, KeyCommand, KeyEvent, LicenseKey, RECENT_EVENTS, SeatKind, Step,
    Timeline, UNSUMMARIZED_EVENTS, decide, evolve,
};
use ledger_domain::{Digest, Fingerprint};

use crate::given::*;

/// Two components that every device has, and three of these numbers.
fn components(own: [u8; 3]) -> Fingerprint {
    let own = (0..).zip(own).map(|(kind, number)| Digest::sha256(&[&[kind, number]]));
    Fingerprint::of(own.chain([site(0), site(1)]))
}

fn device(number: u8, seat: SeatKind) -> KeyEvent {
    let (instance, activation, components) = (site(number), record(number), components([number; 3]));
    KeyEvent::LicenseActivated { license_id: LICENSE, instance, activation, seat, components }
}

fn seat_limit(license_number: u8, seat_limit: Option<u32>) -> KeyEvent {
    KeyEvent::SeatLimitChanged { license_id: license(license_number), seat_limit, reason: None }
}

/// Device 1 is a staging site.
fn fleet(size: u8) -> LicenseKey {
    let start = [issued(), provisioned(1, None), seat_limit(1, None), device(1, SeatKind::Staging)];
    state(start.into_iter().chain((2..=size).map(|number| device(number, SeatKind::Paid))))
}

fn present(number: u8, own: [u8; 3]) -> KeyCommand {
    let device = Some((components(own), record(number)));
    let request =
        ActivationRequest { instance: site(number), record: record(number), device, ..Default::default() };
    KeyCommand::Activate { license_id: LICENSE, request: Box::new(request), policies: Policies::default() }
}

fn free(number: u8) -> KeyCommand {
    KeyCommand::Deactivate {
        license_id: LICENSE,
        instance: site(number),
        activation_id: record(number).id,
        confirmation: Confirmation::NotNeeded,
        reason: None,
    }
}

fn run(key: &mut LicenseKey, command: KeyCommand) -> Option<KeyEvent> {
    let event = decide(key, command, time(NOW)).unwrap().pop()?;
    evolve(key, event.clone(), time(NOW));
    assert_eq!(reloaded(key), *key);
    Some(event)
}

#[test]
fn a_device_is_recognized_and_freed_among_any_number() {
    for size in [10, 32, 33, 120] {
        let key = &mut fleet(size);

        let best = run(key, present(200, [5, 7, 5]));
        assert!(
            matches!(best, Some(KeyEvent::DeviceRecognized { previous_instance, .. }) if previous_instance == site(5))
        );
        let freed = run(key, free(5));
        assert!(
            matches!(freed, Some(KeyEvent::LicenseDeactivated { instance, .. }) if instance == site(200))
        );
        assert_eq!(run(key, free(5)), None);
        let like_staging = run(key, present(201, [1, 1, 201]));
        assert!(matches!(like_staging, Some(KeyEvent::LicenseActivated { .. })));
        let like_freed = run(key, present(202, [5, 202, 5]));
        assert!(matches!(like_freed, Some(KeyEvent::LicenseActivated { .. })));
    }
}

#[test]
fn the_first_events_and_the_summary_give_what_a_replay_gives() {
    let renewed = |license_id| KeyEvent::LicenseRenewed {
        license_id,
        previous_expires_at: time(NOW),
        expires_at: Some(time("2030-01-01")),
        reason: None,
    };
    let mut events = vec![issued(), provisioned(1, Some(NOW)), provisioned(2, Some(NOW)), renewed(LICENSE)];
    events.extend((1..=150).map(|number| activated(license(1 + number % 2), number)));
    events.extend([provisioned(3, None), seat_limit(2, Some(9)), renewed(license(2)), assigned(1)]);
    let (mut key, mut whole, mut first, mut left) =
        (LicenseKey::default(), Timeline::default(), None, Vec::new());
    for (number, event) in (1..).zip(events) {
        let at = time(EARLIER).saturating_add_micros(number.into());
        evolve(&mut key, event.clone(), at);
        left.push(whole.record(Step::of(&event, at), &key.licenses));
        if number == UNSUMMARIZED_EVENTS {
            assert!(key.past.summary().is_none());
            first = Some(whole.clone());
        }
    }

    let (past, mut joined) = (reloaded(&key).past, first.unwrap());
    joined.append(&past.summary().unwrap().timeline);

    assert_eq!((joined, past.event_count()), (whole.clone(), 158));
    assert_eq!(past.summary().unwrap().recent, &left[left.len() - RECENT_EVENTS as usize..]);
    let figures = whole.0.iter().map(|license| (license.seats_used_max, license.renewals.len()));
    assert_eq!(Vec::from_iter(figures), [(75, 1), (75, 1), (0, 0)]);
}
