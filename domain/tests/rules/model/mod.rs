//! Random commands and clock steps, against a model that is too plain to be wrong in the same way.

mod plain;

use ledger_domain::brand::Policies;
use ledger_domain::license_key::{
    ActivationRequest, Amendment, Confirmation, KeyCommand, KeyEvent, LicenseKey, Order, decide, evolve,
};
use ledger_domain::{
    BundleId, Country, Fingerprint, Refusal, Rules, Status, TermsChange, Timestamp, Timestamped,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use self::plain::{Model, model_step};
use crate::given::*;

const SECOND: i64 = 1_000_000;
const DAY: i64 = 86_400 * SECOND;

/// Licenses are named by their product's number, and days are counted from now.
#[derive(Clone, Debug)]
enum Step {
    Wait {
        micros: i64,
    },
    Provision {
        product: u8,
        days: Option<i64>,
    },
    ProvisionBundle {
        products: Vec<u8>,
    },
    /// Sites from 5 on are staging sites. A device has five parts, each of one of two makes.
    Activate {
        product: Option<u8>,
        site: u8,
        parts: Option<[bool; 5]>,
        country: Option<&'static str>,
    },
    /// `code_for` is the site whose code is given.
    Deactivate {
        product: u8,
        site: u8,
        code_for: Option<u8>,
    },
    Lapse {
        product: u8,
        site: u8,
    },
    SetRules(ModelRules),
    Reissue {
        is_transfer: bool,
    },
    /// Erases the whole key, or only its customer's address.
    Erase {
        is_whole: bool,
    },
    SetStatus {
        product: u8,
        status: Status,
    },
    SetSeats {
        product: u8,
        seats: Option<u32>,
    },
    SetExpiry {
        product: u8,
        days: Option<i64>,
    },
    Renew {
        product: u8,
        days: u32,
    },
}

#[derive(Clone, Debug, Default)]
struct ModelRules {
    free_staging_sites: u32,
    only_in: Option<&'static str>,
    wants_code: bool,
    floats: bool,
}

const FIRST_STAGING_SITE: u8 = 5;

fn step() -> impl Strategy<Value = Step> {
    let (product, site, days) = (1..4_u8, 1..8_u8, || proptest::option::weighted(0.8, -9..12_i64));
    let status =
        prop_oneof![3 => Just(Status::Valid), 1 => Just(Status::Suspended), 1 => Just(Status::Cancelled)];
    // Whole days land exactly on an expiry or on the end of grace; a microsecond then steps past it.
    let micros = prop_oneof![4 => (1..5_i64).prop_map(|days| days * DAY), 1 => Just(1)];
    let country = |chance| proptest::option::weighted(chance, proptest::sample::select(vec!["DE", "FR"]));
    prop_oneof![
        3 => micros.prop_map(|micros| Step::Wait { micros }),
        2 => (product.clone(), days()).prop_map(|(product, days)| Step::Provision { product, days }),
        1 => proptest::sample::subsequence(vec![1, 2, 3], 1..=3).prop_map(|products| Step::ProvisionBundle { products }),
        12 => (proptest::option::of(product.clone()), site.clone(), any::<Option<[bool; 5]>>(), country(0.9))
            .prop_map(|(product, site, parts, country)| Step::Activate { product, site, parts, country }),
        4 => (product.clone(), site.clone(), proptest::option::of(site.clone()), any::<bool>())
            .prop_map(|(product, site, other, is_right)| Step::Deactivate { product, site, code_for: if is_right { Some(site) } else { other } }),
        1 => (product.clone(), site).prop_map(|(product, site)| Step::Lapse { product, site }),
        2 => (0..3_u32, country(0.2), any::<bool>(), proptest::bool::weighted(0.3))
            .prop_map(|(free_staging_sites, only_in, wants_code, floats)| Step::SetRules(ModelRules { free_staging_sites, only_in, wants_code, floats })),
        1 => any::<bool>().prop_map(|is_transfer| Step::Reissue { is_transfer }),
        1 => proptest::bool::weighted(0.2).prop_map(|is_whole| Step::Erase { is_whole }),
        2 => (product.clone(), status).prop_map(|(product, status)| Step::SetStatus { product, status }),
        1 => (product.clone(), proptest::option::of(0..4_u32)).prop_map(|(product, seats)| Step::SetSeats { product, seats }),
        1 => (product.clone(), days()).prop_map(|(product, days)| Step::SetExpiry { product, days }),
        1 => (product, 1..9_u32).prop_map(|(product, days)| Step::Renew { product, days }),
    ]
}

fn command(
    key: &LicenseKey,
    rules: &ModelRules,
    (count, step): (u8, &Step),
    now: Timestamp,
) -> Result<Option<KeyCommand>, Refusal> {
    let in_days = |days: Option<i64>| days.map(|days| now.saturating_add_micros(days * DAY));
    let amend = |product, amendment| KeyCommand::Amend {
        license_id: license(product),
        amendment: Box::new(amendment),
        reason: None,
    };
    let order = |number, expires_at| Order {
        license_id: license(number),
        product: product(number),
        expires_at,
        terms: TermsChange::default(),
    };
    let country = |code: Option<&str>| code.map(|code| Country::parse(code).unwrap());
    let activation =
        |product, number| Some(key.license(license(product)).ok()?.activations.get(&site(number))?.id);
    Ok(Some(match *step {
        Step::Wait { .. } | Step::SetRules(_) => return Ok(None),
        Step::Provision { product, days } => KeyCommand::Provision(Box::new(order(product, in_days(days)))),
        Step::ProvisionBundle { ref products } => KeyCommand::ProvisionBundle {
            bundle_id: BundleId::default(),
            bundle_slug: "suite".to_owned(),
            orders: products.iter().map(|product| order(*product, None)).collect(),
        },
        Step::Reissue { is_transfer } => KeyCommand::Reissue {
            key: record(count),
            customer: is_transfer.then(|| record(count)),
            reason: None,
        },
        Step::Erase { is_whole: true } => KeyCommand::Erase(None),
        Step::Erase { is_whole: false } => {
            KeyCommand::Forget { records: Vec::from_iter(key.issued.unwrap().customer) }
        }
        Step::Activate { product: named, site: number, parts, country: from } => {
            let digests =
                |parts: [bool; 5]| (0..).zip(parts).map(|(part, make)| site(2 * part + u8::from(make)));
            KeyCommand::Activate {
                license_id: key.license_for(named.map(|named| product(named).id), &site(number), now)?.id,
                request: Box::new(ActivationRequest {
                    instance: site(number),
                    record: record(count),
                    is_staging_site: number >= FIRST_STAGING_SITE,
                    country: country(from),
                    device: parts.map(|parts| (Fingerprint::of(digests(parts)), record(count))),
                }),
                policies: Policies {
                    free_staging_sites: rules.free_staging_sites,
                    lease_seconds: rules.floats.then_some(60),
                    allowed_countries: country(rules.only_in).into_iter().collect(),
                    confirm_deactivation: rules.wants_code,
                },
            }
        }
        Step::Deactivate { product, site: number, code_for } => KeyCommand::Deactivate {
            license_id: license(product),
            instance: site(number),
            activation_id: activation(product, number).unwrap_or_default(),
            confirmation: match rules.wants_code {
                true => Confirmation::Needed(code_for.and_then(|site| activation(product, site))),
                false => Confirmation::NotNeeded,
            },
            reason: None,
        },
        Step::Lapse { product, site: number } => KeyCommand::Lapse {
            license_id: license(product),
            instance: site(number),
            activation_id: activation(product, number).unwrap_or_default(),
            leased_until: now,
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
        let (mut key, mut now) = (state([issued()]), time(EARLIER));
        let mut model = Model { licenses: Vec::new(), rules: ModelRules::default(), text: Some(200), owner: Some(201) };
        for (number, step) in (1..).zip(&steps) {
            if let Step::Wait { micros } = step {
                now = now.saturating_add_micros(*micros);
            }
            let decided = command(&key, &model.rules, (number, step), now)
                .and_then(|command| command.map_or(Ok(Vec::new()), |command| decide(&key, command, now)));
            let refusal = decided.as_ref().err().map(Refusal::code);
            prop_assert_eq!(refusal, model_step(&mut model, (number, step), now.micros()).err(), "at {:?}", step);

            for value in decided.unwrap_or_default() {
                // Through the stored form, as every replay goes.
                let stored: Timestamped<_> = serde_json::from_str(&serde_json::to_string(&Timestamped { at: now, value })?)?;
                prop_assert_eq!(key.violation(&stored), None, "at {:?}", step);
                let before = key.clone();
                let is_a_note = matches!(stored.value, KeyEvent::BundleProvisioned { .. } | KeyEvent::DeactivationConfirmed { .. });
                evolve(&mut key, stored.value, stored.at);
                // Every event is counted in `past`.
                prop_assert_eq!(LicenseKey { past: key.past.clone(), ..before } == key, is_a_note, "at {:?}", step);
            }

            prop_assert_eq!(key.issued.unwrap().customer, model.owner.map(|owner| record(owner).id));
            prop_assert_eq!(key.issued.unwrap().key, model.text.map(|text| record(text).id));
            prop_assert_eq!(key.require_current_text(record(200).id).is_ok(), model.text == Some(200));
            prop_assert_eq!(key.licenses.len(), model.licenses.len());
            for (real, plain) in key.licenses.iter().zip(&model.licenses) {
                let mut sites = Vec::from_iter(plain.sites.iter().map(|site| (site.number, record(site.record).id)));
                sites.sort_unstable();
                prop_assert_eq!(Vec::from_iter(real.activations.iter().map(|(site, active)| (site.0[0], active.id))), sites);
                prop_assert_eq!((real.seats_used(), real.staging_sites), (plain.count(false), plain.count(true)));
                prop_assert_eq!(real.status(), plain.status);
                prop_assert_eq!(real.expires_at.map(Timestamp::micros), plain.expiry);
                prop_assert_eq!(real.terms.seat_limit, plain.seats);
                prop_assert_eq!(real.standing().at(now).is_valid, plain.refusal(now.micros()).is_none());
            }
        }
    }
}
