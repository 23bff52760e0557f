//! Changing a license's status, expiry and plan.

use ledger_domain::brand::Product;
use ledger_domain::license_key::{Amendment, ExpirySource, HoldCause, KeyCommand, KeyEvent, decide, evolve};
use ledger_domain::{Period, Refusal, Status, TermsChange};

use crate::given::*;

fn amend(amendment: Amendment) -> KeyCommand {
    KeyCommand::Amend { license_id: LICENSE, amendment: Box::new(amendment), reason: None }
}

fn renew(days: u32) -> KeyCommand {
    KeyCommand::Renew { license_id: LICENSE, period: Period::Days(days), reason: None }
}

fn renewed(from: &str, to: Option<&str>) -> KeyEvent {
    KeyEvent::LicenseRenewed {
        license_id: LICENSE,
        previous_expires_at: time(from),
        expires_at: to.map(time),
        reason: None,
    }
}

#[test]
fn any_status_may_follow_any_as_one_event() {
    let (license_id, cause, reason) = (LICENSE, HoldCause::Brand, None);
    let suspended = Some(KeyEvent::LicenseSuspended { license_id, cause, reason });
    let cancelled = Some(KeyEvent::LicenseCancelled { license_id, cause, reason });
    for (before, status, expected) in [
        (&None, Status::Valid, None),
        (&None, Status::Suspended, suspended.clone()),
        (&None, Status::Cancelled, cancelled.clone()),
        (&suspended, Status::Valid, Some(KeyEvent::LicenseResumed { license_id, cause, reason })),
        (&suspended, Status::Suspended, None),
        (&suspended, Status::Cancelled, cancelled.clone()),
        (&cancelled, Status::Valid, Some(KeyEvent::LicenseReinstated { license_id, cause, reason })),
        (&cancelled, Status::Suspended, suspended.clone()),
        (&cancelled, Status::Cancelled, None),
    ] {
        given_key([provisioned(1, None)].into_iter().chain(before.clone()))
            .when(amend(Amendment { status: Some(status), ..Amendment::default() }))
            .then(expected);
    }
}

#[test]
fn any_later_expiry_is_a_renewal_and_any_earlier_one_is_not() {
    let shortened = |from: Option<&str>, to| KeyEvent::LicenseShortened {
        license_id: LICENSE,
        previous_expires_at: from.map(time),
        expires_at: time(to),
        reason: None,
    };
    let (early, late) = ("2027-09-01", "2028-09-01");
    for (from, to, expected) in [
        (Some(early), Some(late), Some(renewed(early, Some(late)))),
        (Some(early), None, Some(renewed(early, None))),
        (Some(late), Some(early), Some(shortened(Some(late), early))),
        (None, Some(late), Some(shortened(None, late))),
        (Some(late), Some(late), None),
        (None, None, None),
    ] {
        given_key([provisioned(1, from)])
            .when(amend(Amendment { expires_at: Some(to.map(time)), ..Amendment::default() }))
            .then(expected);
    }
}

#[test]
fn a_renewal_counts_from_the_later_of_now_and_the_expiry() {
    given_key([provisioned(1, Some("2027-07-01"))])
        .when(renew(30))
        .then([renewed("2027-07-01", Some("2027-07-31"))]);
    let from_now = renewed("2027-02-01", Some("2027-07-01T12:00:00Z"));
    given_key([provisioned(1, Some("2027-02-01"))]).when(renew(30)).then([from_now]);
}

#[test]
fn some_licenses_cannot_be_renewed() {
    let refusal = |kind: &str| Refusal::LicenseNotRenewable { kind: kind.to_owned() };
    let cancelled = KeyEvent::LicenseCancelled { license_id: LICENSE, cause: HoldCause::Brand, reason: None };
    given_key([provisioned(1, None)]).when(renew(30)).then_refused(refusal("lifetime"));
    given_key([provisioned(1, Some("2027-07-01")), cancelled])
        .when(renew(30))
        .then_refused(refusal("cancelled"));
    given_key([provisioned(1, Some("9999-12-30"))]).when(renew(2)).then_invalid("days");
    given_key([provisioned(1, Some("2027-07-01"))]).when(renew(0)).then_invalid("days");
}

#[test]
fn a_change_of_plan_brings_the_products_terms_unless_they_are_named() {
    let mut upgrade = product(2);
    upgrade.terms.seat_limit = Some(10);
    upgrade.terms.features = vec!["sso".to_owned()];
    let terms = TermsChange { seat_limit: Some(None), ..TermsChange::default() };
    let (license_id, reason) = (LICENSE, None);
    given_key([provisioned(1, None)])
        .when(amend(Amendment { product: Some(entry(upgrade.clone())), terms, ..Amendment::default() }))
        .then([
            KeyEvent::LicensePlanChanged {
                license_id,
                product_id: upgrade.id,
                product_slug: upgrade.slug,
                reason,
            },
            KeyEvent::SeatLimitChanged { license_id, seat_limit: None, reason },
            KeyEvent::TierChanged { license_id, tier: upgrade.terms.tier, reason },
            KeyEvent::FeaturesChanged { license_id, features: upgrade.terms.features, reason },
        ]);
}

#[test]
fn naming_the_current_plan_keeps_the_licenses_own_terms() {
    let own_limit = KeyEvent::SeatLimitChanged { license_id: LICENSE, seat_limit: Some(50), reason: None };
    given_key([provisioned(1, None), own_limit])
        .when(amend(Amendment { product: Some(entry(product(1))), ..Amendment::default() }))
        .then([]);
}

#[test]
fn a_change_of_plan_cannot_double_a_product() {
    given_key([provisioned(1, None), provisioned(2, None)])
        .when(amend(Amendment {
            product: Some(entry(product(2))),
            status: Some(Status::Suspended),
            ..Amendment::default()
        }))
        .then_refused(Refusal::LicenseAlreadyExists { product_slug: product(2).slug });
}

#[test]
fn calendar_periods_keep_their_day_through_shorter_months() {
    for (start, period, ends) in [
        ("2028-01-31", Period::Months(1), ["2028-02-29", "2028-03-31", "2028-04-30", "2028-05-31"]),
        ("2028-02-29", Period::Years(1), ["2029-02-28", "2030-02-28", "2031-02-28", "2032-02-29"]),
        ("2027-11-30", Period::Months(3), ["2028-02-29", "2028-05-30", "2028-08-30", "2028-11-30"]),
    ] {
        let mut key = state([issued(), provisioned(1, Some(start))]);
        for end in ends {
            let events =
                decide(&key, KeyCommand::Renew { license_id: LICENSE, period, reason: None }, time(NOW));
            events.unwrap().into_iter().for_each(|event| evolve(&mut key, event, time(NOW)));
            assert_eq!(key.licenses[0].expires_at, Some(time(end)), "from {start}");
        }
    }
}

#[test]
fn a_renewal_moves_the_updates_of_a_lifetime_license() {
    let updates = |until| KeyEvent::LicenseUpdatesChanged {
        license_id: LICENSE,
        updates_until: Some(time(until)),
        reason: None,
    };
    given_key([provisioned(1, None), updates("2027-07-01")]).when(renew(30)).then([updates("2027-07-31")]);
    given_key([provisioned(1, None), updates("2027-02-01")])
        .when(renew(30))
        .then([updates("2027-07-01T12:00:00Z")]);
}

#[test]
fn only_a_move_from_a_term_to_none_gives_a_lifetime() {
    let (timed, lifetime) = (product, |number| Product { duration: None, ..product(number) });
    let (key, later) = (state([issued(), provisioned(1, Some("2027-06-08"))]), Some(time("2029-01-01")));
    for (from, to, asked, source, expiry) in [
        (timed(1), timed(2), None, ExpirySource::Kept, key.licenses[0].expires_at),
        (lifetime(1), lifetime(2), None, ExpirySource::Kept, key.licenses[0].expires_at),
        (timed(1), lifetime(2), None, ExpirySource::FromProduct, None),
        (timed(1), lifetime(2), Some(later), ExpirySource::AsRequested, later),
    ] {
        let change = Amendment {
            product: Some(entry(to)),
            present_product: Some(from),
            expires_at: asked,
            ..Amendment::default()
        };
        assert_eq!(change.expiry_source(&key.licenses[0]), Some(source));
        let mut moved = key.clone();
        decide(&key, amend(change), time(NOW))
            .unwrap()
            .into_iter()
            .for_each(|event| evolve(&mut moved, event, time(NOW)));
        assert_eq!(moved.licenses[0].expires_at, expiry);
    }
}

#[test]
fn a_change_of_plan_takes_no_updates_away() {
    let limited = Product { updates_days: Some(30), ..product(2) };
    for (expiry, updates_until) in [
        (None, None),
        (Some("2028-01-01"), Some("2028-01-01")),
        (Some("2027-06-02"), Some("2027-07-01T12:00:00Z")),
    ] {
        let mut key = state([issued(), provisioned(1, expiry)]);
        let events = decide(
            &key,
            amend(Amendment { product: Some(entry(limited.clone())), ..Amendment::default() }),
            time(NOW),
        );
        events.unwrap().into_iter().for_each(|event| evolve(&mut key, event, time(NOW)));
        assert_eq!(key.licenses[0].updates_until, updates_until.map(time));
    }
}
