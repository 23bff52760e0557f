//! Random commands and clock steps, against a model that is too plain to be wrong in the same way.

mod plain;
mod real;
mod steps;

use std::cell::RefCell;
use std::collections::BTreeSet;

use ledger_domain::license_key::{KeyEvent, LicenseKey, evolve};
use ledger_domain::{Event, Refusal, Rules, Timestamp, Timestamped};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};

use self::plain::Model;
use self::real::Real;
use self::steps::{Origin, Step, origin, step};
use crate::given::*;

#[test]
fn the_rules_agree_with_the_model() {
    let config =
        Config { cases: 600, rng_seed: RngSeed::Fixed(2027), failure_persistence: None, ..Config::default() };
    let (cases, seen) = ((origin(), proptest::collection::vec(step(), 1..80)), RefCell::new(BTreeSet::new()));

    TestRunner::new(config)
        .run(&cases, |(origin, steps)| run(origin, &steps, &mut seen.borrow_mut()))
        .unwrap();

    for outcome in [
        "TrialStarted",
        "TrialConverted",
        "LicensePlanChanged",
        "LicenseUpdatesChanged",
        "CodeRedeemed",
        "CODE_WITHDRAWN",
        "CODE_ALREADY_REDEEMED",
        "PRODUCT_ARCHIVED",
        "SEAT_LIMIT_REACHED",
    ] {
        assert!(seen.borrow().contains(outcome), "no case reached {outcome}");
    }
}

/// Notes each type of event and each refusal in `seen`.
fn run(origin: Origin, steps: &[Step], seen: &mut BTreeSet<&str>) -> TestCaseResult {
    let mut now = time(EARLIER);
    let (mut real, mut model) = (Real::new(origin, now), Model::new(origin));
    for (number, step) in (1..).zip(steps) {
        if let Step::Wait { micros } = step {
            now = now.saturating_add_micros(*micros);
        }
        let decided = real.decide(&model.rules, (number, step), now);
        let (refusal, mut next) = (decided.as_ref().err().map(Refusal::code), model.clone());
        prop_assert_eq!(refusal, next.step((number, step), now.micros()).err(), "at {:?}", step);
        match refusal {
            Some(code) => drop(seen.insert(code)),
            None => model = next,
        }

        for value in decided.unwrap_or_default() {
            seen.insert(value.name());
            // Through the stored form, as every replay goes.
            let stored: Timestamped<_> =
                serde_json::from_str(&serde_json::to_string(&Timestamped { at: now, value })?)?;
            prop_assert_eq!(real.key.violation(&stored), None, "at {:?}", step);
            let before = real.key.clone();
            let is_a_note = matches!(
                stored.value,
                KeyEvent::BundleProvisioned { .. } | KeyEvent::DeactivationConfirmed { .. }
            );
            evolve(&mut real.key, stored.value, stored.at);
            // Every event is counted in `past`.
            prop_assert_eq!(
                LicenseKey { past: real.key.past.clone(), ..before } == real.key,
                is_a_note,
                "at {:?}",
                step
            );
        }
        prop_assert_eq!(real.batch.redeemed, u32::from(origin == Origin::Code && !model.is_unredeemed));
        compare(&real.key, &model, now)?;
    }
    Ok(())
}

fn compare(key: &LicenseKey, model: &Model, now: Timestamp) -> TestCaseResult {
    prop_assert_eq!(key.issued.unwrap().customer, model.owner.map(|owner| record(owner).id));
    prop_assert_eq!(key.issued.unwrap().key, model.text.map(|text| record(text).id));
    prop_assert_eq!(key.require_current_text(record(200).id).is_ok(), model.text == Some(200));
    prop_assert_eq!(key.licenses.len(), model.licenses.len());
    for (real, plain) in key.licenses.iter().zip(&model.licenses) {
        let mut sites = Vec::from_iter(plain.sites.iter().map(|site| (site.number, record(site.record).id)));
        sites.sort_unstable();
        prop_assert_eq!(
            Vec::from_iter(real.activations.iter().map(|(site, active)| (site.0[0], active.id))),
            sites
        );
        prop_assert_eq!((real.seats_used(), real.staging_sites), (plain.count(false), plain.count(true)));
        prop_assert_eq!(real.status(), plain.status);
        prop_assert_eq!(real.expires_at.map(Timestamp::micros), plain.expiry);
        prop_assert_eq!(real.updates_until.map(Timestamp::micros), plain.updates);
        prop_assert_eq!((real.product_id, real.is_trial), (product(plain.product).id, plain.is_trial));
        prop_assert_eq!(real.terms.seat_limit, plain.seats);
        prop_assert_eq!(real.standing().at(now).is_valid, plain.refusal(now.micros()).is_none());
    }
    Ok(())
}
