//! A purchase beside the brand's own decisions, its payer, and what an earlier version left of it.

use ledger_domain::license_key::{Amendment, HoldCause, KeyCommand, KeyEvent};
use ledger_domain::organization::Role;
use ledger_domain::purchase::SubscriptionStatus::{Active, Canceled, PastDue, Unpaid};
use ledger_domain::purchase::*;
use ledger_domain::{Refusal, Status, TermsChange};

use super::facts::*;
use super::shop::{SUBSCRIPTION, Shop, fulfilment};
use crate::given::*;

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

    shop.tell(SUBSCRIPTION, paid((30, 60)));
    assert_eq!(shop.summary(), "PRO x8 suspended until 75, renews");
    shop.tell(SUBSCRIPTION, told(60, Active, (60, 90)));
    assert_eq!(shop.summary(), "PRO x8 suspended until 90, renews");
    shop.tell(SUBSCRIPTION, told(61, Unpaid, (60, 90)));
    shop.amend(Amendment { status: Some(Status::Valid), ..Amendment::default() });
    assert_eq!(shop.summary(), "PRO x8 suspended until 75, renews", "the brand lifts only its own hold");

    shop.amend(Amendment { expires_at: Some(None), ..Amendment::default() });
    shop.tell(
        SUBSCRIPTION,
        Fact::Subscription(SubscriptionSnapshot {
            items: vec![item(PRO, 6, (90, 120))],
            ..snapshot(90, Active, (90, 120))
        }),
    );
    assert_eq!(shop.summary(), "PRO x6 valid until ever, renews");
}

#[test]
fn fetching_an_unchanged_subscription_records_nothing() {
    let purchase = Shop::told(bought([])).purchase().clone();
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
    let shop = Shop::told(bought([]));
    let (brand, purchase) = (shop.brand.clone(), shop.purchase());
    let next_step = |fulfilment, is_buyer_erased| {
        Purchase { fulfilment, is_buyer_erased, ..purchase.clone() }.next_step(&brand)
    };
    let fulfilment = fulfilment();

    assert!(Purchase::default().next_step(&brand).is_none());
    assert!(matches!(next_step(None, false), Some(NextStep::Issue(_))));
    assert!(next_step(None, true).is_none());
    assert!(matches!(next_step(Some(fulfilment), true), Some(NextStep::Sync(..))));
}

#[test]
fn a_fact_names_an_unknown_product_if_the_brand_has_none_of_its_prices() {
    let shop = Shop::told(bought([]));
    let (brand, purchase) = (shop.brand.clone(), shop.purchase());
    let of_another_price = changed(|snapshot| snapshot.items[0].price_id = "price_other".to_owned());

    assert!(purchase.names_unknown_product(&of_another_price, &brand));
    assert!(!purchase.names_unknown_product(&paid((0, 30)), &brand));
    assert!(!purchase.names_unknown_product(&refund("pi_0"), &brand));
}

#[test]
fn only_its_payer_is_erased_with_a_purchase_and_only_once_it_has_stopped_billing() {
    let shop = Shop::told(bought([]));
    let (brand, purchase, key) = (shop.brand.clone(), shop.purchase().clone(), shop.key.clone());
    let ended = Shop::told(bought([told(10, Canceled, (0, 30))])).purchase().clone();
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
    let fulfilment = Some(fulfilment());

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

#[test]
fn an_override_lasts_until_its_cause_changes_at_stripe() {
    let mut shop = Shop::told(bought([dispute(DisputeState::Open, None)]));
    let (license_id, brand) = (shop.key.licenses[0].id, Box::new(shop.brand.clone()));
    let lift = |cause, reason| KeyCommand::OverrideHold { license_id, cause, reason, brand: brand.clone() };
    let resumed = shop.try_amend(Amendment { status: Some(Status::Valid), ..Amendment::default() });
    assert_eq!(resumed, Err(Refusal::LicenseOnHold { causes: "dispute".to_owned() }));
    assert!(shop.try_execute(lift(HoldCause::Dispute, None)).is_err());
    assert!(shop.try_execute(lift(HoldCause::Refund, Some(record(1)))).is_err());

    shop.execute(lift(HoldCause::Dispute, Some(record(1))));

    shop.tell(SUBSCRIPTION, paid(SECOND));
    assert_eq!(shop.summary(), "PRO x5 valid until 60, renews");
    shop.tell(SUBSCRIPTION, dispute(DisputeState::Lost, Some(40)));
    assert_eq!(shop.summary(), "PRO x5 cancelled until 60, renews");
}

#[test]
fn items_that_an_earlier_version_dropped_wait_for_staff_and_later_ones_do_not() {
    let items = |period| [item(PRO, 5, period), item(FORMS, 1, period), item(ENTERPRISE, 2, period)];
    let mut shop = Shop::told(bought([]));
    let old = shop.purchases.get_mut(SUBSCRIPTION).unwrap();
    old.facts.insert_mut(has(5, Active, &items(FIRST)[..2]));
    old.takes_all_items = false;
    assert!(old.needs_review());
    let with_icons =
        InvoiceDetails { one_time_items: vec![(Some(ICONS.to_owned()), 1)], ..InvoiceDetails::default() };

    let mut shop = shop.after(
        30,
        SUBSCRIPTION,
        [has(30, Active, &items(SECOND)), bill(0, InvoiceState::Paid, &items(FIRST)[..1], with_icons)],
    );

    assert_eq!(
        shop.summary(),
        "ENTERPRISE x2 valid until 60, renews; PRO x5 valid until 60, renews; withheld; withheld"
    );
    shop.on_purchase(SUBSCRIPTION, PurchaseCommand::GrantWithheld);
    shop.fulfil(SUBSCRIPTION);
    assert_eq!((shop.key.licenses.len(), shop.purchase().open_alerts().count()), (4, 0));
    assert_eq!(
        decide(shop.purchase(), PurchaseCommand::GrantWithheld, day(30)),
        Err(Refusal::NothingWithheld)
    );
}

#[test]
fn a_dismissed_alert_stays_away_and_hides_no_later_one() {
    let mut shop = Shop::told(bought([refund_attempt("re_1", 10, Some(2))]));

    shop.on_purchase(SUBSCRIPTION, PurchaseCommand::DismissAlerts { reason: record(1) });

    shop.tell(SUBSCRIPTION, paid(SECOND));
    assert_eq!(shop.purchase().open_alerts().count(), 0);
    shop.tell(SUBSCRIPTION, refund_attempt("re_2", 10, Some(3)));
    assert_eq!(
        Vec::from_iter(shop.purchase().open_alerts()),
        [&Alert::RefundFailed { refund_id: "re_2".to_owned() }]
    );
}

#[test]
fn a_first_payment_is_pending_from_the_checkout_until_it_arrives_or_fails() {
    let (unpaid, declined) = (checkout(false, "in_0", None), invoice(InvoiceState::Failed, FIRST));
    for (facts, expected) in [
        (vec![told(0, SubscriptionStatus::Incomplete, FIRST), declined.clone()], None),
        (vec![told(0, Active, FIRST)], Some(FirstPayment::Pending)),
        (vec![unpaid.clone(), declined], Some(FirstPayment::Pending)),
        (
            vec![unpaid.clone(), told(0, Active, FIRST), invoice(InvoiceState::Voided, FIRST)],
            Some(FirstPayment::Failed),
        ),
        (vec![unpaid.clone(), paid(FIRST)], None),
        (vec![unpaid, told(3, Canceled, FIRST)], None),
    ] {
        let shop = Shop::told(facts.clone());
        assert_eq!(shop.purchase().first_payment(), expected, "{facts:?}");
    }
}

#[test]
fn a_withheld_item_adds_its_seats_when_granted_and_is_free_once_it_is_added_anew() {
    let with = |items: &[Item]| {
        let mut shop = Shop::told(bought([]));
        let old = shop.purchases.get_mut(SUBSCRIPTION).unwrap();
        old.facts.insert_mut(has(5, Active, items));
        old.takes_all_items = false;
        shop
    };
    let both = [item(PRO, 5, FIRST), item(FORMS, 1, FIRST)];
    let shop = with(&both).after(6, SUBSCRIPTION, [has(7, Active, &both[..1]), has(8, Active, &both)]);
    assert_eq!(shop.summary(), "FORMS x1 valid until 30, renews; PRO x5 valid until 30, renews");

    let mut shop = Shop::told([sale(&[(FORMS_YEAR, 1)], None)]);
    let (old, cart) =
        (shop.purchases.get_mut(SUBSCRIPTION).unwrap(), sale(&[(FORMS_YEAR, 1), (FORMS_YEAR, 2)], None));
    old.facts.insert_mut(cart.clone());
    old.takes_all_items = false;
    shop.tell(SUBSCRIPTION, cart);
    assert_eq!(shop.summary(), "FORMS x2 valid until 365; withheld");
    shop.on_purchase(SUBSCRIPTION, PurchaseCommand::GrantWithheld);
    shop.fulfil(SUBSCRIPTION);
    assert_eq!(shop.summary(), "FORMS x6 valid until 365");
}

#[test]
fn a_dropped_item_is_withheld_even_if_the_licensed_one_has_no_seats() {
    let items = [item(PRO, 0, FIRST), item(FORMS, 1, FIRST)];
    let mut shop = Shop::told([paid_for(0, &items[..1])]);
    let old = shop.purchases.get_mut(SUBSCRIPTION).unwrap();
    old.facts.insert_mut(has(0, Active, &items));
    old.takes_all_items = false;

    shop.tell(SUBSCRIPTION, has(1, Active, &items));

    assert_eq!(shop.summary(), "PRO x0 valid until 30, renews; withheld");
}
