//! Which mail is due.

use std::collections::BTreeSet;

use ledger_domain::brand::Brand;
use ledger_domain::license_key::KeyEvent;
use ledger_domain::notification::{NotificationKind, Trigger};
use ledger_domain::reminder::Audience;
use ledger_domain::{AnyEvent, Standing, Status, Timestamped};

use crate::given::{EARLIER, LICENSE, NOW, provisioned, record, stored, time};

const LATER: &str = "2027-06-05T00:00:00Z";

fn mailing_since(since: Option<&str>) -> Brand {
    let mut brand = Brand::default();
    brand.mails_customers_since = since.map(time);
    brand
}

fn trigger(event: &KeyEvent, is_from_stripe: bool, mail_on_since: Option<&str>) -> Option<Trigger> {
    let event = Timestamped { at: time(NOW), value: AnyEvent::Key(event.clone()) };
    Trigger::of(&event, is_from_stripe, &mailing_since(mail_on_since))
}

#[test]
fn a_purchase_is_always_mailed_and_the_brands_own_license_once_mail_is_on() {
    let (event, mailed) = (provisioned(1, None), Some(Trigger::NewLicense(LICENSE)));
    assert_eq!(trigger(&event, true, None), mailed);
    assert_eq!(trigger(&event, false, Some(EARLIER)), mailed);
    assert_eq!([trigger(&event, false, None), trigger(&event, false, Some(LATER))], [None, None]);
}

#[test]
fn an_import_is_never_mailed() {
    let mut lines = include_str!("golden/license_key.imported.jsonl").lines();
    let line = lines.find(|line| line.contains("LicenseProvisioned")).unwrap();
    assert_eq!(trigger(&Timestamped::read(stored(line)).unwrap().value, false, Some(EARLIER)), None);
}

#[test]
fn a_keys_new_text_is_mailed_once_mail_is_on() {
    let rotated = KeyEvent::LicenseKeyRotated { key: record(202), reason: None };
    let transferred =
        KeyEvent::LicenseKeyTransferred { key: record(202), customer: record(203), reason: None };
    assert_eq!(trigger(&rotated, false, Some(EARLIER)), Some(Trigger::KeyText(NotificationKind::RotatedKey)));
    assert_eq!(trigger(&transferred, false, Some(EARLIER)), Some(Trigger::KeyText(NotificationKind::Key)));
    assert_eq!([trigger(&rotated, false, None), trigger(&transferred, false, None)], [None, None]);
}

/// The golden files have every type of event.
#[test]
fn the_types_that_are_read_for_mail_are_those_that_can_trigger_one() {
    let (brand, mut triggering) = (mailing_since(Some("2000-01-01T00:00:00Z")), BTreeSet::new());
    for (stream_type, lines) in [
        ("brand", include_str!("golden/brand.jsonl")),
        ("license_key", include_str!("golden/license_key.jsonl")),
        ("license_key", include_str!("golden/license_key.policies.jsonl")),
        ("license_key", include_str!("golden/license_key.trial.jsonl")),
        ("license_key", include_str!("golden/license_key.code.jsonl")),
        ("license_key", include_str!("golden/license_key.grants.jsonl")),
        ("purchase", include_str!("golden/purchase.whole.jsonl")),
        ("license_key", include_str!("golden/license_key.support.jsonl")),
        ("key_batch", include_str!("golden/key_batch.jsonl")),
        ("purchase", include_str!("golden/purchase.replaced.jsonl")),
        ("organization", include_str!("golden/organization.jsonl")),
        ("purchase", include_str!("golden/purchase.jsonl")),
        ("search", include_str!("golden/search.jsonl")),
    ] {
        // No golden invoice has failed.
        for line in lines.replace(r#""state":"paid""#, r#""state":"failed""#).lines() {
            let event = AnyEvent::read(stream_type, stored(line)).unwrap().unwrap();
            if Trigger::of(&event, true, &brand).is_some() {
                let payload: serde_json::Value = serde_json::from_str(line).unwrap();
                triggering.insert(payload["type"].as_str().unwrap().to_owned());
            }
        }
    }
    assert_eq!(triggering, Trigger::EVENT_TYPES.map(str::to_owned).into());
}

#[test]
fn a_queued_mail_is_dropped_when_its_license_has_changed() {
    let valid = Standing { status: Status::Valid, expires_at: Some(time(LATER)), grace_days: 0 };
    let cancelled = Standing { status: Status::Cancelled, ..valid };
    let extended = Standing { expires_at: Some(time("2027-06-06T00:00:00Z")), ..valid };
    let expiry = time(LATER).micros().to_string();
    let reminds =
        |standing, renews| NotificationKind::Expiry.is_still_due(&expiry, standing, renews, time(NOW));

    assert!(reminds(valid, false));
    assert_eq!([reminds(valid, true), reminds(extended, false), reminds(cancelled, false)], [false; 3]);
    assert!(NotificationKind::Key.is_still_due("", valid, false, time(NOW)));
    assert!(!NotificationKind::Key.is_still_due("", cancelled, false, time(NOW)));
}

#[test]
fn only_buyers_are_reminded_until_mail_is_on() {
    assert_eq!(
        [None, Some(EARLIER)].map(|since| Audience::of(&mailing_since(since))),
        [Audience::Buyers, Audience::Everyone]
    );
}
