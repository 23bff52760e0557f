//! Several purchases on one license. Taking one back takes back only what it gave.

use ledger_domain::license_key::{Amendment, HoldCause, KeyCommand, Order, OrderTerms};
use ledger_domain::purchase::SubscriptionStatus::{Active, Canceled, PastDue};
use ledger_domain::purchase::{Checkout, DisputeState, Fact, InvoiceDetails, InvoiceState, KeyUse};
use ledger_domain::{Status, TermsChange};

use super::facts::*;
use super::shop::{SUBSCRIPTION, Shop};
use crate::given::*;

/// With a license of 7 seats that the brand provisioned.
fn holding(slug: &str, expires_on: Option<u32>) -> Shop {
    let mut shop = Shop::open();
    let changes = TermsChange {
        seat_limit: Some(Some(7)),
        features: Some(vec!["custom".to_owned()]),
        ..TermsChange::default()
    };
    let terms = OrderTerms { expires_at: Some(expires_on.map(day)), updates_until: None, changes };
    let product = shop.brand.entry(shop.brand.product(slug).unwrap());
    shop.execute(KeyCommand::Provision(Box::new(Order { license_id: LICENSE, product, terms })));
    shop
}

fn buy(price: &str) -> Fact {
    sale(&[(price, 1)], None)
}

#[test]
fn a_sale_adds_to_a_license_and_its_refund_restores_it_exactly() {
    for (held, expires_on, price, bought) in [
        ("forms", Some(100), FORMS_YEAR, "FORMS x2 valid until 465; fewer_seats"),
        ("forms", Some(10), FORMS_YEAR, "FORMS x2 valid until 415"),
        ("forms", Some(100), MAX_YEAR, "MAX x10 valid until 415"),
        ("forms", Some(900), MAX_YEAR, "MAX x10 valid until 900"),
        ("forms", Some(100), FORMS_LIFE, "FORMS x2 valid until ever; fewer_seats"),
        ("forms", None, FORMS_LIFE, "FORMS x9 valid until ever"),
        ("icons", None, ICONS, "ICONS x1 valid until ever, updates 200; fewer_seats"),
    ] {
        let before = holding(held, expires_on).after(50, "cs_a", []);
        before.assert_ends_in(bought, vec![("cs_a", buy(price))], bought);
        for taking_back in [refund("pi_0"), dispute(DisputeState::Open, None)] {
            before.assert_ends_in(
                bought,
                vec![("cs_a", buy(price)), ("cs_a", taking_back.clone())],
                &before.summary(),
            );
            let after = before.clone().after(50, "cs_a", [buy(price), taking_back]);
            assert_eq!(after.key.licenses[0].terms, before.key.licenses[0].terms, "{bought}");
        }
    }
}

#[test]
fn each_of_two_sales_can_be_refunded_without_the_other() {
    let shop = Shop::open().after(0, "cs_a", [buy(FORMS_YEAR)]).after(300, "cs_b", [buy(FORMS_YEAR)]);
    assert_eq!(shop.summary(), "FORMS x2 valid until 730");
    let (first, second) = (("cs_a", refund("pi_0")), ("cs_b", refund("pi_0")));

    shop.assert_ends_in("the first", vec![first.clone()], "FORMS x2 valid until 665");
    shop.assert_ends_in("the second", vec![second.clone()], "FORMS x2 valid until 365");
    shop.assert_ends_in("both", vec![first, second.clone()], "FORMS x2 cancelled until 665");
    let failure = ("cs_b", refund_attempt("re_1", 50, Some(310)));
    shop.assert_ends_in("a failed refund", vec![second, failure], "FORMS x2 valid until 730; refund_failed");
}

#[test]
fn what_the_brand_gave_by_hand_outlasts_a_refund() {
    let gift = |shop: &mut Shop, until| {
        shop.amend(Amendment { expires_at: Some(Some(day(until))), ..Amendment::default() })
    };
    let mut shop = Shop::open().after(0, "cs_a", [buy(FORMS_YEAR)]);
    gift(&mut shop, 400);
    let mut shop = shop.after(300, "cs_b", [buy(FORMS_YEAR)]);
    assert_eq!(shop.summary(), "FORMS x2 valid until 765");
    gift(&mut shop, 775);

    assert_eq!(shop.after(310, "cs_b", [refund("pi_0")]).summary(), "FORMS x2 valid until 410");
}

#[test]
fn a_subscription_upgrades_a_lifetime_license_only_while_it_is_paid() {
    let shop = holding("forms", None);
    let (first, second) = ([item(MAX, 20, FIRST)], [item(MAX, 20, SECOND)]);
    let failure =
        vec![has(30, PastDue, &second), bill(30, InvoiceState::Failed, &second, InvoiceDetails::default())];
    for (later, expected) in [
        (vec![], "MAX x20 valid until 30, renews"),
        (failure.clone(), "FORMS x7 valid until ever, renews"),
        (
            [failure, vec![paid_for(30, &second), has(33, Active, &second)]].concat(),
            "MAX x20 valid until 60, renews",
        ),
        (vec![refund("pi_0")], "FORMS x7 valid until ever, renews"),
        (vec![has(30, Canceled, &first)], "FORMS x7 valid until ever"),
    ] {
        let facts = [has(0, Active, &first), paid_for(0, &first)].into_iter().chain(later);
        shop.assert_ends_in(expected, facts.map(|fact| (SUBSCRIPTION, fact)).collect(), expected);
    }
}

#[test]
fn a_new_subscription_revives_the_license_of_one_that_ended() {
    let shop = Shop::told(bought([])).after(100, "sub_2", []);
    let (end, again) = ((SUBSCRIPTION, told(30, Canceled, FIRST)), ("sub_2", paid((100, 130))));

    let revived = shop.clone().after(30, end.0, [end.1.clone()]).after(100, again.0, [again.1.clone()]);
    assert_eq!(revived.summary(), "PRO x5 valid until 130, renews");
    let late = shop.after(100, again.0, [again.1]);
    assert_eq!(late.summary(), "PRO x5 valid until 130, renews; billed_twice");
    let mut late = late.after(100, end.0, [end.1]);
    late.fulfil("sub_2");
    assert_eq!(late.summary(), revived.summary());
    assert_eq!(
        late.after(130, "sub_2", [told(130, Canceled, (100, 130))]).summary(),
        "PRO x5 cancelled until 130"
    );
}

#[test]
fn a_lifetime_sale_outlasts_the_subscription_that_it_replaces() {
    let month = [item(FORMS, 1, FIRST)];
    let shop = Shop::told([has(0, Active, &month), paid_for(0, &month)]).after(10, "cs_a", [buy(FORMS_LIFE)]);
    assert_eq!(shop.summary(), "FORMS x2 valid until ever, renews; billed_twice");

    assert_eq!(shop.clone().after(20, "cs_a", [refund("pi_0")]).summary(), "FORMS x1 valid until 30, renews");
    let mut ended = shop.after(20, SUBSCRIPTION, [has(20, Canceled, &month)]);
    ended.fulfil("cs_a");
    assert_eq!(ended.summary(), "FORMS x2 valid until ever");
}

#[test]
fn a_key_whose_license_the_brand_holds_takes_no_purchase_of_that_software() {
    let mut shop = holding("forms", Some(10));
    shop.amend(Amendment { status: Some(Status::Cancelled), ..Amendment::default() });
    let is_open_to =
        |slug| shop.key.require_open_to(&shop.brand.entry(shop.brand.product(slug).unwrap())).is_ok();

    assert_eq!(["forms", "max", "icons"].map(is_open_to), [false, false, true]);
}

#[test]
fn a_purchase_that_would_add_nothing_or_take_seats_for_good_gets_its_own_key() {
    let subscribe = |price, seats| paid_for(0, &[item(price, seats, FIRST)]);
    for (expires_on, fact, fits) in [
        (None, buy(FORMS_YEAR), false),
        (None, buy(MAX_YEAR), false),
        (None, buy(FORMS_LIFE), true),
        (None, subscribe(FORMS, 7), false),
        (None, subscribe(FORMS, 8), true),
        (Some(900), buy(MAX_YEAR), false),
        (Some(900), sale(&[(FORMS_YEAR, 4)], None), false),
        (Some(900), buy(FORMS_YEAR), true),
        (Some(100), buy(MAX_YEAR), true),
    ] {
        let (key, shop) = (holding("forms", expires_on).key, Shop::told([fact.clone()]));
        let key_use = shop.purchase().use_of_key(&key, &shop.purchase().entitlements(&shop.brand));
        assert_eq!(key_use, fits.then_some(KeyUse::AddTo), "{expires_on:?} {fact:?}");
    }
}

#[test]
fn sales_count_in_the_order_in_which_they_were_made() {
    let made_on = |on, price| match buy(price) {
        Fact::Checkout(checkout) => Fact::Checkout(Checkout { created_at: Some(day(on)), ..checkout }),
        _ => unreachable!(),
    };
    let sales = vec![("cs_a", made_on(48, FORMS_YEAR)), ("cs_b", made_on(49, MAX_YEAR))];

    holding("forms", Some(10)).after(50, "cs_a", []).assert_ends_in("two", sales, "MAX x10 valid until 415");
}

#[test]
fn a_sale_follows_on_from_what_was_kept_before_it() {
    let month = [item(FORMS, 1, FIRST)];
    let shop = Shop::told([has(0, Active, &month), paid_for(0, &month), has(5, Canceled, &month)]);
    let shop = shop.after(10, "cs_a", [buy(FORMS_YEAR)]);
    assert_eq!(shop.summary(), "FORMS x2 valid until 395");
    assert_eq!(shop.after(11, SUBSCRIPTION, [refund("pi_0")]).summary(), "FORMS x2 valid until 375");

    let mut shop = Shop::open().after(0, "cs_a", [buy(FORMS_YEAR)]).after(0, "cs_b", [buy(FORMS_YEAR)]);
    let terms = TermsChange { seat_limit: Some(Some(1)), ..TermsChange::default() };
    shop.amend(Amendment { terms, ..Amendment::default() });
    let shop = shop.after(0, "cs_c", [buy(FORMS_YEAR)]).after(1, "cs_a", [refund("pi_0")]);
    assert_eq!(shop.summary(), "FORMS x2 valid until 730");
}

#[test]
fn an_override_outlasts_a_later_purchase_that_is_refunded() {
    let mut shop = Shop::open().after(0, "cs_a", [buy(FORMS_YEAR), refund("pi_0")]);
    let (license_id, brand) = (shop.key.licenses[0].id, Box::new(shop.brand.clone()));
    shop.execute(KeyCommand::OverrideHold {
        license_id,
        cause: HoldCause::Refund,
        reason: Some(record(9)),
        brand,
    });

    let shop = shop.after(10, "cs_b", [buy(FORMS_YEAR)]);
    assert_eq!(shop.summary(), "FORMS x2 valid until 730");
    assert_eq!(shop.after(11, "cs_b", [refund("pi_0")]).summary(), "FORMS x2 valid until 365");
}
