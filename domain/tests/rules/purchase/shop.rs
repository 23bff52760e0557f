//! Does what the ledger does with each fact, for any number of purchases on one key.

use std::collections::BTreeMap;

use ledger_domain::brand::{
    self, BaseProduct, Brand, BrandCommand, BrandEvent, Interval, Price, starter_plans,
};
use ledger_domain::license_key::{self, Amendment, KeyCommand, License, LicenseKey};
use ledger_domain::purchase::*;
use ledger_domain::{BrandId, KeyFormat, LicenseId, Period, Refusal, Rules, Status, Timestamp, Timestamped};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use uuid::Uuid;

use super::facts::*;
use crate::given::*;

pub const SUBSCRIPTION: &str = "sub_1";

#[derive(Clone)]
pub struct Shop {
    pub brand: Brand,
    pub purchases: BTreeMap<&'static str, Purchase>,
    pub key: LicenseKey,
    pub now: Timestamp,
}

/// The starter plans, `forms` with 2 seats, its edition `max` with 10, and `icons` with 1.
fn catalog() -> Brand {
    let (mut brand, slug, name) = (Brand::default(), "acme".to_owned(), "Acme".to_owned());
    let mut commands =
        vec![BrandCommand::Create { brand_id: BrandId::default(), slug, name, key_format: KeyFormat::Uuid }];
    let starter = starter_plans().into_iter();
    let further = [("forms", 2), ("max", 10), ("icons", 1)].map(|(slug, seats)| {
        let mut settings = starter_plans().into_iter().next().unwrap().1;
        (settings.terms.seat_limit, settings.terms.tier) = (Some(Some(seats)), Some(slug.to_uppercase()));
        (slug.to_owned(), settings)
    });
    commands.extend((1..).zip(starter.chain(further)).map(|(number, (slug, settings))| {
        BrandCommand::AddProduct { product_id: product(number).id, slug, settings }
    }));
    for command in commands {
        for event in brand::decide(&brand, command, day(0)).unwrap() {
            brand::evolve(&mut brand, event, day(0));
        }
    }
    let [pro, forms, max, icons] =
        ["pro", "forms", "max", "icons"].map(|slug| brand.product(slug).unwrap().id);
    let price = |id: &str, amount: &str, interval| Price {
        stripe_price_id: Some(id.to_owned()),
        amount: amount.to_owned(),
        interval,
        ..Price::default()
    };
    let (month, once) = (Interval::Month, Interval::Once);
    let prices =
        |product_id, prices| BrandEvent::ProductPricesChanged { product_id, prices, seats_per_unit: None };
    let for_life = Price { is_lifetime: true, ..price(FORMS_LIFE, "300", once) };
    for event in [
        prices(pro, vec![price(PRO, "29", month), price(PRO_YEARLY, "290", Interval::Year)]),
        prices(forms, vec![price(FORMS, "5", month), price(FORMS_YEAR, "50", once), for_life]),
        prices(max, vec![price(MAX, "9", month), price(MAX_YEAR, "90", once)]),
        prices(icons, vec![price(ICONS, "20", once)]),
        BrandEvent::ProductEditionChanged {
            product_id: max,
            edition_of: Some(BaseProduct { id: forms, slug: "forms".to_owned() }),
        },
        BrandEvent::ProductDurationChanged { product_id: forms, duration: Some(Period::Days(365)) },
        BrandEvent::ProductDurationChanged { product_id: max, duration: Some(Period::Days(365)) },
        BrandEvent::ProductUpdatesChanged { product_id: icons, updates_days: Some(100) },
    ] {
        brand::evolve(&mut brand, event, day(0));
    }
    brand
}

impl Shop {
    pub fn open() -> Self {
        Self { brand: catalog(), purchases: BTreeMap::new(), key: state([issued()]), now: day(0) }
    }

    pub fn told(facts: impl IntoIterator<Item = Fact>) -> Self {
        Self::open().after(0, SUBSCRIPTION, facts)
    }

    /// Tells facts of one purchase on a day.
    pub fn after(mut self, on: u32, purchase: &'static str, facts: impl IntoIterator<Item = Fact>) -> Self {
        self.now = day(on);
        facts.into_iter().for_each(|fact| self.tell(purchase, fact));
        self
    }

    pub fn purchase(&self) -> &Purchase {
        &self.purchases[SUBSCRIPTION]
    }

    pub fn tell(&mut self, id: &'static str, mut fact: Fact) {
        if let Fact::Checkout(Checkout { id: own, sale: Some(_), .. }) = &mut fact {
            id.clone_into(own);
        }
        self.on_purchase(id, PurchaseCommand::Review(Box::new(self.brand.clone())));
        self.on_purchase(id, PurchaseCommand::RecordFact { stripe_id: id.to_owned(), fact });
        self.fulfil(id);
    }

    pub fn fulfil(&mut self, id: &'static str) {
        let (purchase, brand) = (self.purchases[id].clone(), Box::new(self.brand.clone()));
        for step in purchase.license_steps(&self.key, &purchase.entitlements(&brand), &brand) {
            let brand = brand.clone();
            match step {
                LicenseStep::Follow(license_id, entitlement) => {
                    self.execute(KeyCommand::SyncWithPurchase {
                        license_id,
                        entitlement: Box::new(entitlement),
                        brand,
                    });
                }
                LicenseStep::Hold(license_id, cause) => {
                    self.execute(KeyCommand::HoldSubscribed {
                        license_id,
                        cause,
                        subscription_id: id.to_owned(),
                        brand,
                    });
                }
                LicenseStep::Give(entitlement) => self.give(id, Box::new(entitlement), brand),
            }
        }
        let alerts = self.purchases[id].due_alerts(&self.brand, Some(&self.key));
        self.on_purchase(id, PurchaseCommand::SetAlerts(alerts));
    }

    fn give(&mut self, id: &'static str, entitlement: Box<Entitlement>, brand: Box<Brand>) {
        let license_id = LicenseId(Uuid::from_u128(self.key.licenses.len() as u128));
        self.execute(KeyCommand::Give { license_id, entitlement: entitlement.clone(), brand });
        let license_id = self.key.paid_license_of(&entitlement.product).unwrap().id;
        let command = match self.purchases[id].fulfilment {
            Some(_) => PurchaseCommand::Extend(license_id),
            None => PurchaseCommand::Fulfil(Fulfilment {
                license_id,
                lacks_quantity: self.purchases[id].lacks_quantity(),
                ..fulfilment()
            }),
        };
        self.on_purchase(id, command);
    }

    pub fn on_purchase(&mut self, id: &'static str, command: PurchaseCommand) {
        let purchase = self.purchases.entry(id).or_default();
        for event in decide(purchase, command, self.now).unwrap() {
            assert_eq!(purchase.violation(&Timestamped { at: self.now, value: event.clone() }), None);
            evolve(purchase, event, self.now);
        }
    }

    /// Of the first license.
    pub fn amend(&mut self, amendment: Amendment) {
        self.try_amend(amendment).unwrap();
    }

    pub fn try_amend(&mut self, amendment: Amendment) -> Result<(), Refusal> {
        self.try_execute(KeyCommand::Amend {
            license_id: self.key.licenses[0].id,
            amendment: Box::new(amendment),
            reason: None,
        })
    }

    pub fn execute(&mut self, command: KeyCommand) {
        self.try_execute(command).unwrap();
    }

    pub fn try_execute(&mut self, command: KeyCommand) -> Result<(), Refusal> {
        for event in license_key::decide(&self.key, command, self.now)? {
            assert_eq!(self.key.violation(&Timestamped { at: self.now, value: event.clone() }), None);
            license_key::evolve(&mut self.key, event, self.now);
        }
        Ok(())
    }

    /// Each license, and then each alert.
    ///
    /// An item that is known to be gone before it is known to have come gets no license. So one that has left its
    /// subscription, or is unpaid, is left out if another is valid.
    pub fn summary(&self) -> String {
        let has_others = self.key.licenses.iter().any(|license| license.status() == Status::Valid);
        let has_left =
            |license: &&License| has_others && license.status() != Status::Valid && license.billing.is_some();
        let mut parts =
            Vec::from_iter(self.key.licenses.iter().filter(|license| !has_left(license)).map(summary_of));
        parts.sort();
        let alerts = self.purchases.values().flat_map(Purchase::open_alerts);
        parts.extend(alerts.map(|alert| <&str>::from(alert).to_owned()));
        if parts.is_empty() { "none".to_owned() } else { parts.join("; ") }
    }

    /// Checks that these facts end in `expected`, as they are, and shuffled with repeats.
    pub fn assert_ends_in(&self, story: &str, facts: Vec<(&'static str, Fact)>, expected: &str) {
        let end_of = |delivery: Vec<(&'static str, Fact)>| {
            let mut shop = self.clone();
            delivery.into_iter().for_each(|(purchase, fact)| shop.tell(purchase, fact));
            shop.summary()
        };
        assert_eq!(end_of(facts.clone()), expected, "{story}");
        let config = Config {
            cases: 60,
            rng_seed: RngSeed::Fixed(2027),
            failure_persistence: None,
            ..Config::default()
        };
        let repeats = proptest::collection::vec(proptest::sample::select(facts.clone()), 0..4);
        let deliveries =
            repeats.prop_flat_map(|repeats| Just([facts.clone(), repeats].concat()).prop_shuffle());
        let checked = TestRunner::new(config).run(&deliveries, |delivery| {
            prop_assert_eq!(end_of(delivery), expected);
            Ok(())
        });
        assert!(checked.is_ok(), "{story}: {checked:?}");
    }
}

pub fn fulfilment() -> Fulfilment {
    Fulfilment {
        license_key_id: Default::default(),
        license_id: LICENSE,
        organization_id: organization_id(1),
        buyer: None,
        lacks_quantity: false,
        keeps_holder: false,
    }
}

/// Tier, seats, status, the days on which it and its updates end, and whether it renews.
fn summary_of(license: &License) -> String {
    let number = |end: Timestamp| (end.micros() - day(0).micros()) / 86_400_000_000;
    let until = license.expires_at.map_or("ever".to_owned(), |expiry| number(expiry).to_string());
    let updates = license.updates_until.map(|end| format!(", updates {}", number(end))).unwrap_or_default();
    let renews = license.billing.as_ref().is_some_and(|billing| billing.subscription.auto_renew);
    let (tier, seats, status) = (&license.terms.tier, license.terms.seat_limit.unwrap(), license.status());
    format!("{tier} x{seats} {status} until {until}{updates}{}", if renews { ", renews" } else { "" })
}
