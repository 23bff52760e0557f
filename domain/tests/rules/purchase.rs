//! Life stories of a purchase. Each must end in the same license, however Stripe's events are ordered or repeated.

use ledger_domain::brand::{self, Brand, BrandCommand, starter_plans};
use ledger_domain::license_key::{self, Amendment, KeyCommand, KeyEvent, License, LicenseKey};
use ledger_domain::organization::Role;
use ledger_domain::purchase::SubscriptionStatus::{
    Active, Canceled, Incomplete, PastDue, Paused, Trialing, Unpaid,
};
use ledger_domain::purchase::*;
use ledger_domain::{BrandId, KeyFormat, Refusal, Status, TermsChange, Timestamp};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::given::*;

const PRO: &str = "price_pro_monthly";
const ENTERPRISE: &str = "price_enterprise_monthly";

fn day(number: u32) -> Timestamp {
    time(EARLIER).checked_add_days(number).unwrap()
}

fn item(from: u32, to: u32) -> Item {
    Item { id: None, period_start: day(from), period_end: day(to), price_id: PRO.to_owned(), quantity: 5 }
}

/// On day `on`, in the period from one day to another.
fn snapshot(on: u32, status: SubscriptionStatus, (from, to): (u32, u32)) -> SubscriptionSnapshot {
    SubscriptionSnapshot {
        as_of: day(on),
        source: SnapshotSource::Updated,
        status,
        items: vec![item(from, to)],
        charges_automatically: true,
        is_ending: false,
        latest_invoice: Some(format!("in_{from}")),
        organization_id: None,
        previous: Previous::default(),
    }
}

fn told(on: u32, status: SubscriptionStatus, period: (u32, u32)) -> Fact {
    Fact::Subscription(snapshot(on, status, period))
}

/// An active first month, changed on day 10.
fn changed(change: impl FnOnce(&mut SubscriptionSnapshot)) -> Fact {
    let mut snapshot = snapshot(10, Active, (0, 30));
    change(&mut snapshot);
    Fact::Subscription(snapshot)
}

fn seats(from: u32, to: u32) -> Fact {
    changed(|snapshot| (snapshot.previous.quantity, snapshot.items[0].quantity) = (Some(from), to))
}

fn invoice(state: InvoiceState, (from, to): (u32, u32)) -> Fact {
    let (id, payment) = (format!("in_{from}"), vec![format!("pi_{from}")]);
    Fact::Invoice(Invoice { id, state, lines: vec![item(from, to)], payment, organization_id: None })
}

fn paid(period: (u32, u32)) -> Fact {
    invoice(InvoiceState::Paid, period)
}

fn checkout(is_paid: bool, payment: &str, sale: Option<Sale>) -> Fact {
    Fact::Checkout(Checkout {
        id: "cs_1".to_owned(),
        is_paid,
        payment: vec![payment.to_owned()],
        organization_id: None,
        sale,
    })
}

fn refund(payment: &str) -> Fact {
    Fact::Refund { payment: vec![payment.to_owned()] }
}

fn dispute(state: DisputeState) -> Fact {
    Fact::Dispute { id: "dp_1".to_owned(), payment: vec!["pi_0".to_owned()], state }
}

fn bought(later: impl IntoIterator<Item = Fact>) -> Vec<Fact> {
    let created =
        SubscriptionSnapshot { source: SnapshotSource::Created, ..snapshot(0, Incomplete, (0, 30)) };
    let first =
        [Fact::Subscription(created), told(0, Active, (0, 30)), paid((0, 30)), checkout(true, "in_0", None)];
    first.into_iter().chain(later).collect()
}

/// Does what the ledger does with each fact.
struct Shop {
    brand: Brand,
    purchase: Purchase,
    key: LicenseKey,
}

impl Shop {
    fn told(facts: impl IntoIterator<Item = Fact>) -> Self {
        let (slug, name) = ("acme".to_owned(), "Acme".to_owned());
        let create =
            BrandCommand::Create { brand_id: BrandId::default(), slug, name, key_format: KeyFormat::Uuid };
        let plans = (1..).zip(starter_plans());
        let plans = plans.map(|(number, (slug, settings))| BrandCommand::AddProduct {
            product_id: product(number).id,
            slug,
            settings,
        });
        let mut shop =
            Self { brand: Brand::default(), purchase: Purchase::default(), key: state([issued()]) };
        for command in [create].into_iter().chain(plans) {
            for event in brand::decide(&shop.brand, command, day(0)).unwrap() {
                brand::evolve(&mut shop.brand, event, day(0));
            }
        }
        facts.into_iter().for_each(|fact| shop.tell(fact));
        shop
    }

    fn tell(&mut self, fact: Fact) {
        for event in decide(
            &self.purchase,
            PurchaseCommand::RecordFact { stripe_id: "sub_1".to_owned(), fact },
            day(0),
        )
        .unwrap()
        {
            evolve(&mut self.purchase, event, day(0));
        }
        let Some(entitlement) = self.purchase.entitlements(&self.brand).and_then(|mut all| all.pop()) else {
            return;
        };
        if self.key.licenses.is_empty() {
            self.execute(KeyCommand::Provision(Box::new(entitlement.order(LICENSE))));
        }
        self.execute(KeyCommand::SyncWithPurchase {
            license_id: LICENSE,
            entitlement: Box::new(entitlement),
        });
    }

    fn amend(&mut self, amendment: Amendment) {
        self.execute(KeyCommand::Amend { license_id: LICENSE, amendment: Box::new(amendment), reason: None });
    }

    fn execute(&mut self, command: KeyCommand) {
        for event in license_key::decide(&self.key, command, day(0)).unwrap() {
            license_key::evolve(&mut self.key, event, day(0));
        }
    }

    /// Tier, seats, status, the day of its expiry, and whether it renews.
    fn summary(&self) -> String {
        let Some(license) = self.key.licenses.first() else { return "none".to_owned() };
        let License { terms, expires_at, billing, .. } = license;
        let until = expires_at.map_or("ever".to_owned(), |expiry| {
            (0..999).find(|number| day(*number) == expiry).unwrap().to_string()
        });
        let renews = billing.as_ref().is_some_and(|billing| billing.subscription.auto_renew);
        format!(
            "{} x{} {} until {until}{}",
            terms.tier,
            terms.seat_limit.unwrap(),
            license.status(),
            if renews { ", renews" } else { "" }
        )
    }
}

fn stories() -> Vec<(&'static str, Vec<Fact>, &'static str)> {
    let (second, failed) = ((30, 60), |period| invoice(InvoiceState::Failed, period));
    let sale = |items: &[(&str, u32)], slug: Option<&str>| {
        let items = items.iter().map(|(price, quantity)| (price.to_string(), *quantity)).collect();
        checkout(true, "pi_0", Some(Sale { items, product_slug: slug.map(str::to_owned) }))
    };
    let failed_upgrade = Invoice {
        id: "in_x".to_owned(),
        state: InvoiceState::Failed,
        lines: vec![],
        payment: vec![],
        organization_id: None,
    };
    let by_invoice = SubscriptionSnapshot { charges_automatically: false, ..snapshot(30, Active, second) };
    let link = Fact::Payment { ids: vec!["pi_30".to_owned(), "ch_30".to_owned()] };
    vec![
        ("not paid yet", vec![told(0, Incomplete, (0, 30)), checkout(false, "in_0", None)], "none"),
        (
            "active before a debit clears",
            vec![told(0, Active, (0, 30)), checkout(false, "in_0", None)],
            "none",
        ),
        ("a paid invoice alone", vec![paid((0, 30))], "PRO x5 valid until 30, renews"),
        (
            "a paid checkout",
            vec![told(0, Incomplete, (0, 30)), checkout(true, "in_0", None)],
            "PRO x5 valid until 30, renews",
        ),
        ("a card declined at checkout", bought([failed((0, 30))]), "PRO x5 valid until 30, renews"),
        ("a trial", vec![told(0, Trialing, (0, 14))], "PRO x5 valid until 14, renews"),
        (
            "a trial that is not paid for",
            vec![
                told(0, Trialing, (0, 14)),
                checkout(true, "in_0", None),
                told(14, Active, (14, 44)),
                failed((14, 44)),
            ],
            "PRO x5 valid until 14, renews",
        ),
        (
            "a trial without a card",
            vec![told(0, Trialing, (0, 14)), told(14, Paused, (14, 44))],
            "PRO x5 suspended until 14, renews",
        ),
        ("a renewal before its invoice", bought([told(30, Active, second)]), "PRO x5 valid until 60, renews"),
        (
            "a renewal that is billed by mail",
            bought([Fact::Subscription(by_invoice)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "a failed payment",
            bought([told(30, Active, second), failed(second)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "a voided invoice",
            bought([told(30, Active, second), invoice(InvoiceState::Voided, second)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "past due",
            bought([told(30, Active, second), told(31, PastDue, second)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "unpaid",
            bought([told(31, PastDue, second), failed(second), told(40, Unpaid, second)]),
            "PRO x5 suspended until 30, renews",
        ),
        (
            "a recovery",
            bought([failed(second), told(40, Unpaid, second), paid(second), told(41, Active, second)]),
            "PRO x5 valid until 60, renews",
        ),
        (
            "a failed upgrade",
            bought([Fact::Invoice(failed_upgrade), told(10, PastDue, (0, 30))]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "an upgrade",
            bought([changed(|snapshot| snapshot.items[0].price_id = ENTERPRISE.to_owned())]),
            "ENTERPRISE x5 valid until 30, renews",
        ),
        ("seats twice in a second", bought([seats(5, 9), seats(9, 2)]), "PRO x2 valid until 30, renews"),
        (
            "seats there and back in a second",
            bought([seats(5, 9), seats(9, 5)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "seats there and back and on",
            bought([seats(5, 9), seats(9, 5), seats(5, 2)]),
            "PRO x2 valid until 30, renews",
        ),
        (
            "a cancellation at the end",
            bought([changed(|snapshot| snapshot.is_ending = true)]),
            "PRO x5 valid until 30",
        ),
        (
            "a cancellation, and a late update",
            bought([told(10, Canceled, (0, 30)), told(11, Active, (0, 30))]),
            "PRO x5 cancelled until 30",
        ),
        (
            "a refunded renewal",
            bought([told(30, Active, second), paid(second), link, refund("ch_30")]),
            "PRO x5 valid until 30, renews",
        ),
        ("an old invoice refunded", bought([paid(second), refund("pi_0")]), "PRO x5 valid until 60, renews"),
        ("all refunded", bought([refund("pi_0")]), "PRO x5 valid until 0, renews"),
        ("an inquiry", bought([dispute(DisputeState::Inquiry)]), "PRO x5 valid until 30, renews"),
        (
            "a chargeback",
            bought([dispute(DisputeState::Open), told(30, Active, second)]),
            "PRO x5 suspended until 60, renews",
        ),
        (
            "a dispute won",
            bought([dispute(DisputeState::Open), dispute(DisputeState::Won)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "a dispute lost",
            bought([dispute(DisputeState::Open), dispute(DisputeState::Lost)]),
            "PRO x5 cancelled until 30, renews",
        ),
        ("a sale by slug", vec![sale(&[], Some("pro"))], "PRO x10 valid until ever"),
        (
            "a sale of two, refunded",
            vec![sale(&[(PRO, 2)], None), refund("pi_0")],
            "PRO x20 cancelled until ever",
        ),
        ("a sale of something else", vec![sale(&[("price_mug", 1)], None)], "none"),
    ]
}

#[test]
fn each_story_ends_in_its_license_in_any_order_and_with_repeats() {
    let config =
        Config { cases: 40, rng_seed: RngSeed::Fixed(2027), failure_persistence: None, ..Config::default() };
    for (story, facts, expected) in stories() {
        assert_eq!(Shop::told(facts.clone()).summary(), expected, "{story}");
        let repeats = proptest::collection::vec(proptest::sample::select(facts.clone()), 0..4);
        let deliveries =
            repeats.prop_flat_map(|repeats| Just([facts.clone(), repeats].concat()).prop_shuffle());
        let checked = TestRunner::new(config.clone()).run(&deliveries, |delivery| {
            prop_assert_eq!(Shop::told(delivery).summary(), expected);
            Ok(())
        });
        assert!(checked.is_ok(), "{story}: {checked:?}");
    }
}

#[test]
fn stripe_never_undoes_the_brand() {
    let mut shop = Shop::told(bought([]));
    let terms = TermsChange { seat_limit: Some(Some(8)), ..TermsChange::default() };
    shop.amend(Amendment {
        status: Some(Status::Suspended),
        expires_at: Some(Some(day(75))),
        terms,
        ..Amendment::default()
    });

    shop.tell(paid((30, 60)));
    assert_eq!(shop.summary(), "PRO x8 suspended until 75, renews");
    shop.tell(told(60, Active, (60, 90)));
    assert_eq!(shop.summary(), "PRO x8 suspended until 90, renews");
    shop.tell(told(61, Unpaid, (60, 90)));
    shop.amend(Amendment { status: Some(Status::Valid), ..Amendment::default() });
    assert_eq!(shop.summary(), "PRO x8 suspended until 75, renews", "the brand lifts only its own hold");

    shop.amend(Amendment { expires_at: Some(None), ..Amendment::default() });
    shop.tell(Fact::Subscription(SubscriptionSnapshot {
        items: vec![Item { quantity: 6, ..item(90, 120) }],
        ..snapshot(90, Active, (90, 120))
    }));
    assert_eq!(shop.summary(), "PRO x6 valid until ever, renews");
}

#[test]
fn fetching_an_unchanged_subscription_records_nothing() {
    let purchase = Shop::told(bought([])).purchase;
    let fetched = |status| PurchaseCommand::RecordFact {
        stripe_id: "sub_1".to_owned(),
        fact: Fact::Subscription(SubscriptionSnapshot {
            source: SnapshotSource::Fetched,
            ..snapshot(5, status, (0, 30))
        }),
    };
    assert_eq!(decide(&purchase, fetched(Active), day(5)).unwrap(), []);
    assert_eq!(decide(&purchase, fetched(PastDue), day(5)).unwrap().len(), 1);
}

#[test]
fn a_paid_purchase_is_owed_a_license_unless_its_buyer_was_erased() {
    let Shop { brand, purchase, .. } = Shop::told(bought([]));
    let next_step = |fulfilment, is_buyer_erased| {
        Purchase { fulfilment, is_buyer_erased, ..purchase.clone() }.next_step(&brand)
    };
    let fulfilment = Fulfilment {
        license_key_id: Default::default(),
        license_id: LICENSE,
        organization_id: organization_id(1),
        buyer: None,
        lacks_quantity: false,
    };

    assert!(Purchase::default().next_step(&brand).is_none());
    assert!(matches!(next_step(None, false), Some(NextStep::Issue(_))));
    assert!(next_step(None, true).is_none());
    assert!(matches!(next_step(Some(fulfilment), true), Some(NextStep::Sync(..))));
}

#[test]
fn a_fact_names_an_unknown_product_if_the_brand_has_none_of_its_prices() {
    let Shop { brand, purchase, .. } = Shop::told(bought([]));
    let of_another_price = changed(|snapshot| snapshot.items[0].price_id = "price_other".to_owned());

    assert!(purchase.names_unknown_product(&of_another_price, &brand));
    assert!(!purchase.names_unknown_product(&paid((0, 30)), &brand));
    assert!(!purchase.names_unknown_product(&refund("pi_0"), &brand));
}

#[test]
fn only_its_payer_is_erased_with_a_purchase_and_only_once_it_has_stopped_billing() {
    let Shop { brand, purchase, key } = Shop::told(bought([]));
    let ended = Shop::told(bought([told(10, Canceled, (0, 30))])).purchase;
    let transfer = KeyEvent::LicenseKeyTransferred { key: record(202), customer: record(203), reason: None };
    let (transferred, owners) =
        (state([issued(), transfer]), organization(&[(1, Role::Owner), (2, Role::Owner)]));
    let people = [
        Involvement::Buyer(record(9).id),
        Involvement::Buyer(record(8).id),
        Involvement::Holder(&key, record(201).id),
        Involvement::Holder(&transferred, record(203).id),
        Involvement::Member(&owners, record(1).id),
        Involvement::Member(&owners, record(2).id),
    ];
    let fulfilment = Some(Fulfilment {
        license_key_id: Default::default(),
        license_id: LICENSE,
        organization_id: organization_id(1),
        buyer: None,
        lacks_quantity: false,
    });

    for (buyer, payers) in [
        (Some((BuyerSource::Checkout, record(9).id)), [true, false, false, false, false, false]),
        (None, [false, false, true, false, true, false]),
    ] {
        let erasures = |purchase: &Purchase| {
            let purchase = Purchase { buyer, fulfilment, ..purchase.clone() };
            people.map(|person| purchase.is_erased_with(person, &brand))
        };
        assert_eq!(erasures(&ended), payers.map(Ok));
        let while_billed = |is_payer| if is_payer { Err(Refusal::SubscriptionStillBills) } else { Ok(false) };
        assert_eq!(erasures(&purchase), payers.map(while_billed));
    }
}
