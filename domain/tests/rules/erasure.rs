//! Erasing a key's customer.

use ledger_domain::license_key::{Amendment, HoldCause, KeyCommand, KeyEvent, LicenseKey, decide};
use ledger_domain::{Erases, Event, Period, Refusal, Status};

use crate::given::*;

fn cancelled(number: u8, cause: HoldCause) -> KeyEvent {
    KeyEvent::LicenseCancelled { license_id: license(number), cause, reason: None }
}

fn erased_key() -> LicenseKey {
    let before = [issued(), provisioned(1, Some("2030-01-01")), activated(LICENSE, 1)];
    state(
        before
            .into_iter()
            .chain([cancelled(1, HoldCause::Erasure), KeyEvent::CustomerErased { ground: None }]),
    )
}

#[test]
fn erasure_cancels_every_license_for_a_cause_of_its_own() {
    given_key([provisioned(1, None), provisioned(2, None), cancelled(2, HoldCause::Brand)])
        .when(KeyCommand::Erase(None))
        .then([
            cancelled(1, HoldCause::Erasure),
            cancelled(2, HoldCause::Erasure),
            KeyEvent::CustomerErased { ground: None },
        ]);
    given_key([]).when(KeyCommand::Erase(None)).then([KeyEvent::CustomerErased { ground: None }]);
    assert_eq!(KeyEvent::CustomerErased { ground: None }.erases(), Erases::Everything);
}

#[test]
fn there_is_nothing_to_erase_twice_or_before_a_key_exists() {
    given_key([KeyEvent::CustomerErased { ground: None }]).when(KeyCommand::Erase(None)).then([]);
    given::<LicenseKey>([]).when(KeyCommand::Erase(None)).then([]);
}

#[test]
fn an_erased_key_refers_to_no_record_and_its_text_opens_nothing() {
    let key = erased_key();
    let issued = key.issued.unwrap();
    assert_eq!((issued.key, issued.customer), (None, None));
    assert_eq!(key.require_current_text(record(200).id), Err(Refusal::LicenseNotFound));
    assert_eq!((key.licenses[0].status(), key.licenses[0].seats_used()), (Status::Cancelled, 1));
}

#[test]
fn an_erased_key_refuses_every_change() {
    let (license_id, reason) = (LICENSE, Some(record(9)));
    let revival = Box::new(Amendment { status: Some(Status::Valid), ..Default::default() });
    for command in [
        KeyCommand::Issue { key: record(7), customer: Some(record(8)) },
        KeyCommand::Provision(Box::new(order(2, Default::default()))),
        activate(2),
        KeyCommand::Deactivate {
            license_id,
            instance: site(1),
            activation_id: record(1).id,
            confirmation: Default::default(),
            reason,
        },
        KeyCommand::Amend { license_id, amendment: revival, reason },
        KeyCommand::Renew { license_id, period: Period::Days(1), reason },
    ] {
        assert_eq!(decide(&erased_key(), command, time(NOW)).unwrap_err().code(), "ERASED");
    }
}
