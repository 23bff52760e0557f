//! Runs each step as the ledger does, through the rules of the brand, the batch and the key.

use ledger_domain::brand::{Brand, CatalogEntry, Policies, ProductChange};
use ledger_domain::key_batch::{self, BatchCommand, CodeTerms, KeyBatch};
use ledger_domain::license_key::{
    ActivationRequest, Amendment, Confirmation, KeyCommand, KeyEvent, LicenseKey, Order, OrderTerms, decide,
};
use ledger_domain::{BundleId, Country, Fingerprint, LicenseId, Period, Refusal, TermsChange, Timestamp};
use uuid::Uuid;

use super::plain::PRODUCTS;
use super::steps::{DAY, FIRST_STAGING_SITE, ModelRules, Origin, Step};
use crate::given::*;

pub struct Real {
    brand: Brand,
    pub batch: KeyBatch,
    pub key: LicenseKey,
}

impl Real {
    pub fn new(origin: Origin, now: Timestamp) -> Self {
        let settings = (1..).zip(&PRODUCTS).map(|(number, plain)| ProductChange {
            terms: TermsChange {
                seat_limit: Some(Some(plain.seats)),
                grace_days: Some(7),
                ..TermsChange::default()
            },
            duration: Some(plain.days.map(Period::Days)),
            updates_days: Some(plain.updates_days),
            trial_days: Some(plain.trial_days),
            ..if number == 3 { edition_of(1) } else { ProductChange::default() }
        });
        let key = state([match origin {
            Origin::Customer => issued(),
            Origin::Anonymous => KeyEvent::AnonymousKeyIssued { key: record(200) },
            Origin::Code => KeyEvent::CodeIssued {
                key: record(200),
                batch_id: Default::default(),
                product_id: product(1).id,
            },
        }]);
        let mut real = Self { brand: brand_with(settings), batch: KeyBatch::default(), key };
        let (product, terms) = (Box::new(product(1)), CodeTerms { seats: None, is_lifetime: true });
        for command in [
            BatchCommand::Create { product, name: "Deal".to_owned(), count: 1, terms },
            BatchCommand::IssueKeys { most: 9 },
        ] {
            real.tell_batch(command, now).unwrap();
        }
        real
    }

    /// Changes the brand and the batch, and returns the key's events. `count` is the step's number.
    pub fn decide(
        &mut self,
        rules: &ModelRules,
        (count, step): (u8, &Step),
        now: Timestamp,
    ) -> Result<Vec<KeyEvent>, Refusal> {
        let (brand, unchanged) = (&mut self.brand, ProductChange::default());
        match *step {
            Step::Wait { .. } | Step::SetRules(_) => {}
            Step::SetArchived { product, is_archived } => {
                change_product(brand, product, ProductChange { is_archived: Some(is_archived), ..unchanged })?
            }
            Step::SetEdition(true) => change_product(brand, 4, edition_of(1))?,
            Step::SetEdition(false) => {
                change_product(brand, 4, ProductChange { edition_of: Some(None), ..unchanged })?
            }
            Step::WithdrawBatch => self.tell_batch(BatchCommand::Withdraw, now)?,
            _ => {
                let events = decide(&self.key, self.command(rules, (count, step), now)?, now)?;
                if let Step::Redeem = step {
                    self.tell_batch(BatchCommand::Redeem { license_key_id: Default::default() }, now)?;
                }
                return Ok(events);
            }
        }
        Ok(Vec::new())
    }

    fn tell_batch(&mut self, command: BatchCommand, now: Timestamp) -> Result<(), Refusal> {
        let events = key_batch::decide(&self.batch, command, now)?;
        events.into_iter().for_each(|event| key_batch::evolve(&mut self.batch, event, now));
        Ok(())
    }

    fn entry(&self, number: u8) -> CatalogEntry {
        self.brand.entry(self.brand.product_by_id(product(number).id).unwrap())
    }

    fn command(
        &self,
        rules: &ModelRules,
        (count, step): (u8, &Step),
        now: Timestamp,
    ) -> Result<KeyCommand, Refusal> {
        let key = &self.key;
        let in_days = |days: Option<i64>| days.map(|days| now.saturating_add_micros(days * DAY));
        let new_id = |number: u8| LicenseId(Uuid::from_u64_pair(count.into(), number.into()));
        let license = |number| {
            key.license_of_product(product(number).id).map_or(LicenseId::default(), |license| license.id)
        };
        let amend = |product, amendment| KeyCommand::Amend {
            license_id: license(product),
            amendment: Box::new(Amendment {
                present_product: Some(self.entry(product).product),
                ..amendment
            }),
            reason: None,
        };
        let order = |number, expires_at: Option<Timestamp>| Order {
            license_id: new_id(number),
            product: self.entry(number),
            terms: OrderTerms { expires_at: expires_at.map(Some), ..OrderTerms::default() },
        };
        let country = |code: Option<&str>| code.map(|code| Country::parse(code).unwrap());
        let activation =
            |product, number| Some(key.license(license(product)).ok()?.activations.get(&site(number))?.id);
        Ok(match *step {
            Step::Provision { product, days } => {
                KeyCommand::Provision(Box::new(order(product, in_days(days))))
            }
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
                    license_id: key
                        .license_for(
                            named.map(|named| self.brand.named_product(&self.entry(named))).as_ref(),
                            &site(number),
                            now,
                        )?
                        .id,
                    request: Box::new(ActivationRequest {
                        instance: site(number),
                        record: record(count),
                        is_staging_site: number >= FIRST_STAGING_SITE,
                        country: country(from),
                        device: parts.map(|parts| (Fingerprint::of(digests(parts)), record(count))),
                        unnamed_seat: None,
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
                KeyCommand::Renew { license_id: license(product), period: Period::Days(days), reason: None }
            }
            Step::StartTrial { product } => KeyCommand::StartTrial {
                license_id: new_id(product),
                product: Box::new(self.entry(product)),
                marks: Vec::new(),
            },
            Step::Convert { product } => {
                amend(product, Amendment { is_trial: Some(false), ..Default::default() })
            }
            Step::ChangePlan { product, to } => {
                amend(product, Amendment { product: Some(self.entry(to)), ..Default::default() })
            }
            Step::SetUpdates { product, days } => {
                amend(product, Amendment { updates_until: Some(in_days(days)), ..Default::default() })
            }
            Step::IdentifyCustomer => KeyCommand::IdentifyCustomer { customer: record(count) },
            Step::Redeem => KeyCommand::Redeem {
                customer: record(count),
                order: Box::new(self.batch.order(new_id(1), self.entry(1))),
            },
            _ => unreachable!("{step:?} is not for the key"),
        })
    }
}
