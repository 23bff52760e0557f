//! Seats of machines with no network.

use ledger_domain::brand::Policies;
use ledger_domain::license_key::{
    ActivationRequest, Confirmation, KeyCommand, KeyEvent, LicenseKey, SeatKind, decide, evolve,
};
use ledger_domain::{Digest, Fingerprint, Refusal, Rules, Timestamped};

use crate::given::*;

const END: &str = "2027-07-01T00:00:00Z";
const AFTER_END: &str = "2027-07-01T00:00:00.000001Z";

fn nonce(number: u8) -> Digest {
    Digest::sha256(&[&[number]])
}

fn board() -> Fingerprint {
    Fingerprint::of([site(91), site(92), site(93)])
}

/// Device 1 sent the request 1, and is offline until [`END`].
fn offline_key() -> LicenseKey {
    let (license_id, instance, activation) = (LICENSE, site(1), record(1));
    let activated = KeyEvent::LicenseActivated {
        license_id,
        instance,
        activation,
        seat: SeatKind::Paid,
        components: board(),
    };
    let mut key = state([issued(), provisioned(1, None), activated]);
    assert_eq!(run(&mut key, NOW, request(1, END)), Ok(vec!["SeatTakenOffline"]));
    key
}

/// The names of the command's events, each of which the audit must accept.
fn run(key: &mut LicenseKey, at: &str, command: KeyCommand) -> Result<Vec<&'static str>, Refusal> {
    let events = decide(key, command, time(at))?;
    let names = events.iter().map(<&str>::from).collect();
    for value in events {
        assert_eq!(key.violation(&Timestamped { at: time(at), value: value.clone() }), None);
        evolve(key, value, time(at));
    }
    *key = reloaded(key);
    Ok(names)
}

fn request(number: u8, until: &str) -> KeyCommand {
    KeyCommand::TakeOffline {
        license_id: LICENSE,
        instance: site(1),
        nonces: ledger_domain::license_key::RequestNonces { nonce: nonce(number), previous: None },
        valid_until: time(until),
    }
}

fn give_back(number: u8) -> KeyCommand {
    let confirmation = Confirmation::NotNeeded;
    KeyCommand::Return { license_id: LICENSE, instance: site(1), nonce: nonce(number), confirmation }
}

/// Each way but a return in which device 1 could lose its seat without staff, and the event that it gives.
fn ways_to_lose_the_seat() -> [(KeyCommand, &'static str); 3] {
    let (license_id, instance, activation_id) = (LICENSE, site(1), record(1).id);
    let device = Some((board(), record(9)));
    let twin =
        Box::new(ActivationRequest { instance: site(2), record: record(2), device, ..Default::default() });
    let confirmation = Confirmation::NotNeeded;
    [
        (
            KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason: None },
            "LicenseDeactivated",
        ),
        (KeyCommand::Lapse { license_id, instance, activation_id, leased_until: time(NOW) }, "SeatLapsed"),
        (
            KeyCommand::Activate { license_id, request: twin, policies: Policies::default() },
            "DeviceRecognized",
        ),
    ]
}

#[test]
fn the_seat_stays_through_the_last_instant_of_its_answer_and_no_longer() {
    let while_valid =
        [Err(Refusal::SeatOffline { until: time(END) }), Ok(vec![]), Ok(vec!["LicenseActivated"])];
    for ((command, event), expected) in ways_to_lose_the_seat().into_iter().zip(while_valid) {
        assert_eq!(run(&mut offline_key(), END, command.clone()), expected);
        assert_eq!(run(&mut offline_key(), AFTER_END, command), Ok(vec![event]));
    }
}

#[test]
fn the_audit_finds_a_seat_that_was_lost_before_its_answer_ended() {
    for (command, event) in ways_to_lose_the_seat() {
        let value = decide(&offline_key(), command, time(AFTER_END)).unwrap().remove(0);
        assert!(offline_key().violation(&Timestamped { at: time(END), value }).is_some(), "{event}");
    }
    let value = KeyEvent::SeatReturned { license_id: LICENSE, activation_id: record(1).id, nonce: nonce(2) };
    assert!(offline_key().violation(&Timestamped { at: time(NOW), value }).is_some());
}

#[test]
fn a_shorter_answer_does_not_end_a_longer_one() {
    let mut key = offline_key();
    assert_eq!(run(&mut key, NOW, request(1, "2027-06-02")), Ok(vec![]));
    assert_eq!(run(&mut key, NOW, request(2, "2027-06-02")), Ok(vec!["SeatTakenOffline"]));
    assert_eq!(key.licenses[0].offline_until(record(1).id, time(NOW)), Some(time(END)));
}

#[test]
fn only_the_latest_request_is_returned_even_late_and_only_once() {
    let mut key = offline_key();
    run(&mut key, NOW, request(2, END)).unwrap();

    assert_eq!(run(&mut key, NOW, give_back(1)), Err(Refusal::ReturnOutdated));
    // The first answer may be in use from another cache.
    run(&mut key, NOW, request(2, "2028-01-01")).unwrap();
    assert_eq!(run(&mut key, END, give_back(2)), Err(Refusal::EarlierAnswerValid { until: time(END) }));
    assert_eq!(run(&mut key, AFTER_END, give_back(2)), Ok(vec!["SeatReturned", "LicenseDeactivated"]));
    assert_eq!(run(&mut key, AFTER_END, give_back(2)), Ok(vec![]));

    run(&mut key, AFTER_END, activate(1)).unwrap();
    assert_eq!(run(&mut key, AFTER_END, give_back(2)), Err(Refusal::ReturnOutdated));
    assert_eq!(run(&mut key, AFTER_END, request(2, "2028-01-01")), Err(Refusal::RequestReturned));
}

#[test]
fn a_request_gives_up_the_answer_whose_secret_it_reveals_and_no_other() {
    let replacing = |number, previous| {
        let mut command = request(number, "2027-06-02");
        if let KeyCommand::TakeOffline { nonces, .. } = &mut command {
            nonces.previous = Some(nonce(previous));
        }
        command
    };
    let mut key = offline_key();
    assert_eq!(run(&mut key, NOW, replacing(2, 1)), Ok(vec!["SeatReturned", "SeatTakenOffline"]));
    assert_eq!(run(&mut key, NOW, replacing(2, 1)), Ok(vec![]));
    assert_eq!(run(&mut key, NOW, give_back(2)), Ok(vec!["SeatReturned", "LicenseDeactivated"]));

    let mut key = offline_key();
    run(&mut key, NOW, request(2, END)).unwrap();
    assert_eq!(run(&mut key, NOW, replacing(3, 2)), Ok(vec!["SeatTakenOffline"]));
    assert_eq!(run(&mut key, NOW, give_back(3)), Err(Refusal::EarlierAnswerValid { until: time(END) }));
}

#[test]
fn staff_are_recorded_as_reclaiming_only_a_seat_whose_answer_is_valid() {
    let (license_id, instance, activation_id) = (LICENSE, site(1), record(1).id);
    let reclaim = KeyCommand::Reclaim { license_id, instance, activation_id, reason: None };

    assert_eq!(
        run(&mut offline_key(), END, reclaim.clone()),
        Ok(vec!["SeatReclaimed", "LicenseDeactivated"])
    );
    assert_eq!(run(&mut offline_key(), AFTER_END, reclaim), Ok(vec!["LicenseDeactivated"]));
}
