//! Random commands and clock steps, against a model that is too plain to be wrong in the same way.

use ledger_domain::license_key::{Amendment, KeyCommand, LicenseKey, Order, decide, evolve};
use ledger_domain::{Dated, Refusal, Rules, Status, TermsChange, Timestamp};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::given::*;

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;

/// Licenses are named by their product's number, and days are counted from now.
#[derive(Clone, Debug)]
enum Step {
    Wait { micros: i64 },
    Provision { product: u8, days: Option<i64> },
    Activate { product: Option<u8>, site: u8 },
    Deactivate { product: u8, site: u8 },
    SetStatus { product: u8, status: Status },
    SetSeats { product: u8, seats: Option<u32> },
    SetExpiry { product: u8, days: Option<i64> },
    Renew { product: u8, days: u32 },
}

fn step() -> impl Strategy<Value = Step> {
    let (product, site, days) = (1..4_u8, 1..6_u8, || proptest::option::weighted(0.8, -9..12_i64));
    let status =
        prop_oneof![3 => Just(Status::Valid), 1 => Just(Status::Suspended), 1 => Just(Status::Cancelled)];
    // Whole days land exactly on an expiry or on the end of grace; a microsecond then steps past it.
    let micros = prop_oneof![4 => (1..5_i64).prop_map(|days| days * DAY), 1 => Just(1)];
    prop_oneof![
        3 => micros.prop_map(|micros| Step::Wait { micros }),
        2 => (product.clone(), days()).prop_map(|(product, days)| Step::Provision { product, days }),
        8 => (proptest::option::of(product.clone()), site.clone()).prop_map(|(product, site)| Step::Activate { product, site }),
        3 => (product.clone(), site).prop_map(|(product, site)| Step::Deactivate { product, site }),
        2 => (product.clone(), status).prop_map(|(product, status)| Step::SetStatus { product, status }),
        1 => (product.clone(), proptest::option::of(0..4_u32)).prop_map(|(product, seats)| Step::SetSeats { product, seats }),
        1 => (product.clone(), days()).prop_map(|(product, days)| Step::SetExpiry { product, days }),
        1 => (product, 1..9_u32).prop_map(|(product, days)| Step::Renew { product, days }),
    ]
}

struct ModelLicense {
    product: u8,
    status: Status,
    expiry: Option<i64>,
    seats: Option<u32>,
    sites: Vec<u8>,
}

impl ModelLicense {
    fn refusal(&self, now: i64) -> Option<&'static str> {
        match self.status {
            Status::Cancelled => Some("LICENSE_CANCELLED"),
            Status::Suspended => Some("LICENSE_SUSPENDED"),
            Status::Valid => self.expiry.filter(|expiry| now > expiry + 7 * DAY).map(|_| "LICENSE_EXPIRED"),
        }
    }
}

fn model_step(all: &mut Vec<ModelLicense>, step: &Step, now: i64) -> Result<(), &'static str> {
    fn find(all: &mut [ModelLicense], product: u8) -> Result<&mut ModelLicense, &'static str> {
        all.iter_mut().find(|license| license.product == product).ok_or("LICENSE_NOT_FOUND")
    }
    let this_second = now / SECOND * SECOND;
    match *step {
        Step::Wait { .. } => {}
        Step::Provision { product, .. } if find(all, product).is_ok() => {
            return Err("LICENSE_ALREADY_EXISTS");
        }
        Step::Provision { product, days } => {
            let expiry = Some(days.map_or(this_second + 365 * DAY, |days| now + days * DAY));
            all.push(ModelLicense {
                product,
                status: Status::Valid,
                expiry,
                seats: Some(2),
                sites: Vec::new(),
            });
        }
        Step::Activate { product, site } => {
            let rank = |license: &&ModelLicense| match license.refusal(now) {
                None if license.sites.contains(&site) => 0,
                None => 1,
                Some(_) => 2,
            };
            let product = product.or(all.iter().min_by_key(rank).map(|license| license.product));
            let license = find(all, product.ok_or("LICENSE_NOT_FOUND")?)?;
            license.refusal(now).map_or(Ok(()), Err)?;
            if !license.sites.contains(&site) {
                if license.seats.is_some_and(|seats| license.sites.len() >= seats as usize) {
                    return Err("SEAT_LIMIT_REACHED");
                }
                license.sites.push(site);
            }
        }
        Step::Deactivate { product, site } => find(all, product)?.sites.retain(|active| *active != site),
        Step::SetStatus { product, status } => find(all, product)?.status = status,
        Step::SetSeats { product, seats: Some(0) } => return find(all, product).and(Err("INVALID_REQUEST")),
        Step::SetSeats { product, seats } => find(all, product)?.seats = seats,
        Step::SetExpiry { product, days } => find(all, product)?.expiry = days.map(|days| now + days * DAY),
        Step::Renew { product, days } => {
            let license = find(all, product)?;
            let expiry = license
                .expiry
                .filter(|_| license.status != Status::Cancelled)
                .ok_or("LICENSE_NOT_RENEWABLE")?;
            license.expiry = Some(expiry.max(this_second) + i64::from(days) * DAY);
        }
    }
    Ok(())
}

fn command(key: &LicenseKey, step: &Step, now: Timestamp) -> Result<Option<KeyCommand>, Refusal> {
    let in_days = |days: Option<i64>| days.map(|days| now.saturating_add_micros(days * DAY));
    let amend = |product, amendment| KeyCommand::Amend {
        license_id: license(product),
        amendment: Box::new(amendment),
        reason: None,
    };
    Ok(Some(match *step {
        Step::Wait { .. } => return Ok(None),
        Step::Provision { product: number, days } => KeyCommand::Provision(Box::new(Order {
            license_id: license(number),
            product: product(number),
            expires_at: in_days(days),
            terms: TermsChange::default(),
        })),
        Step::Activate { product: named, site: number } => KeyCommand::Activate {
            license_id: key.license_for(named.map(|named| product(named).id), &site(number), now)?.id,
            instance: site(number),
            record: record(number),
        },
        Step::Deactivate { product, site: number } => KeyCommand::Deactivate {
            license_id: license(product),
            instance: site(number),
            activation_id: record(number).id,
            reason: None,
        },
        Step::SetStatus { product, status } => {
            amend(product, Amendment { status: Some(status), ..Default::default() })
        }
        Step::SetSeats { product, seats } => {
            let terms = TermsChange { seat_limit: Some(seats), ..Default::default() };
            amend(product, Amendment { terms, ..Default::default() })
        }
        Step::SetExpiry { product, days } => {
            amend(product, Amendment { expires_at: Some(in_days(days)), ..Default::default() })
        }
        Step::Renew { product, days } => {
            KeyCommand::Renew { license_id: license(product), days, reason: None }
        }
    }))
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(2027), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_rules_agree_with_the_model(steps in proptest::collection::vec(step(), 1..80)) {
        let (mut key, mut model, mut now) = (state([issued()]), Vec::new(), time(EARLIER));
        for step in &steps {
            if let Step::Wait { micros } = step {
                now = now.saturating_add_micros(*micros);
            }
            let decided = command(&key, step, now)
                .and_then(|command| command.map_or(Ok(Vec::new()), |command| decide(&key, command, now)));
            let refusal = decided.as_ref().err().map(Refusal::code);
            prop_assert_eq!(refusal, model_step(&mut model, step, now.micros()).err(), "at {:?}", step);

            for what in decided.unwrap_or_default() {
                // Through the stored form, as every replay goes.
                let stored: Dated<_> = serde_json::from_str(&serde_json::to_string(&Dated { at: now, what })?)?;
                prop_assert_eq!(key.breach(&stored), None, "at {:?}", step);
                let before = key.clone();
                evolve(&mut key, stored.what, stored.at);
                prop_assert_ne!(&before, &key, "an event changed nothing");
            }

            prop_assert_eq!(key.licenses.len(), model.len());
            for (real, plain) in key.licenses.iter().zip(&model) {
                let mut sites = plain.sites.clone();
                sites.sort_unstable();
                prop_assert_eq!(Vec::from_iter(real.activations.keys().map(|digest| digest.0[0])), sites);
                prop_assert_eq!(real.status(), plain.status);
                prop_assert_eq!(real.expires_at.map(Timestamp::micros), plain.expiry);
                prop_assert_eq!(real.terms.seat_limit, plain.seats);
                prop_assert_eq!(real.standing().at(now).is_valid, plain.refusal(now.micros()).is_none());
            }
        }
    }
}
