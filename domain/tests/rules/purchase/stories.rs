//! Life stories of a purchase. Each must end in the same licenses, however Stripe's events are ordered or repeated.

use ledger_domain::purchase::DisputeState::{Lost, Open, Won};
use ledger_domain::purchase::InvoiceState::{Failed, Paid, Voided};
use ledger_domain::purchase::SubscriptionStatus::{
    Active, Canceled, Incomplete, PastDue, Paused, Trialing, Unpaid,
};
use ledger_domain::purchase::*;

use super::facts::*;
use super::shop::{SUBSCRIPTION, Shop};

type Story = (&'static str, Vec<Fact>, &'static str);

fn assert_endings(shop: &Shop, stories: Vec<Story>) {
    for (story, facts, expected) in stories {
        shop.assert_ends_in(story, facts.into_iter().map(|fact| (SUBSCRIPTION, fact)).collect(), expected);
    }
}

fn failed(period: Days) -> Fact {
    invoice(Failed, period)
}

fn seats(from: u32, to: u32) -> Fact {
    changed(|snapshot| (snapshot.previous.quantity, snapshot.items[0].quantity) = (Some(from), to))
}

fn one_time(items: &[(&str, u32)]) -> InvoiceDetails {
    let one_time_items = items.iter().map(|(price, quantity)| (Some(price.to_string()), *quantity)).collect();
    InvoiceDetails { one_time_items, ..InvoiceDetails::default() }
}

#[test]
fn one_plan_bought_once() {
    let failed_upgrade = Invoice {
        id: "in_x".to_owned(),
        state: Failed,
        lines: vec![],
        payment: vec![],
        organization_id: None,
        details: None,
    };
    let by_invoice = SubscriptionSnapshot { charges_automatically: false, ..snapshot(30, Active, SECOND) };
    let stories = vec![
        ("not paid yet", vec![told(0, Incomplete, FIRST), checkout(false, "in_0", None)], "none"),
        ("active before a debit clears", vec![told(0, Active, FIRST), checkout(false, "in_0", None)], "none"),
        ("a paid invoice alone", vec![paid(FIRST)], "PRO x5 valid until 30, renews"),
        (
            "a paid checkout",
            vec![told(0, Incomplete, FIRST), checkout(true, "in_0", None)],
            "PRO x5 valid until 30, renews",
        ),
        ("a card declined at checkout", bought([failed(FIRST)]), "PRO x5 valid until 30, renews"),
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
        ("a renewal before its invoice", bought([told(30, Active, SECOND)]), "PRO x5 valid until 60, renews"),
        (
            "a renewal that is billed by mail",
            bought([Fact::Subscription(by_invoice)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "a failed payment",
            bought([told(30, Active, SECOND), failed(SECOND)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "a voided invoice",
            bought([told(30, Active, SECOND), invoice(Voided, SECOND)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "past due",
            bought([told(30, Active, SECOND), told(31, PastDue, SECOND)]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "unpaid",
            bought([told(31, PastDue, SECOND), failed(SECOND), told(40, Unpaid, SECOND)]),
            "PRO x5 suspended until 30, renews",
        ),
        (
            "a recovery",
            bought([failed(SECOND), told(40, Unpaid, SECOND), paid(SECOND), told(41, Active, SECOND)]),
            "PRO x5 valid until 60, renews",
        ),
        (
            "a failed upgrade",
            bought([Fact::Invoice(failed_upgrade), told(10, PastDue, FIRST)]),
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
            bought([told(10, Canceled, FIRST), told(11, Active, FIRST)]),
            "PRO x5 cancelled until 30",
        ),
        (
            "a refunded renewal",
            bought([told(30, Active, SECOND), paid(SECOND), link(["pi_30", "ch_30"]), refund("ch_30")]),
            "PRO x5 valid until 30, renews",
        ),
        ("an old invoice refunded", bought([paid(SECOND), refund("pi_0")]), "PRO x5 valid until 60, renews"),
        ("all refunded", bought([refund("pi_0")]), "PRO x5 valid until 0, renews"),
        ("an inquiry", bought([dispute(DisputeState::Inquiry, None)]), "PRO x5 valid until 30, renews"),
        (
            "a chargeback",
            bought([dispute(Open, None), told(30, Active, SECOND)]),
            "PRO x5 suspended until 60, renews",
        ),
        ("a dispute won", bought([dispute(Open, None), dispute(Won, None)]), "PRO x5 valid until 30, renews"),
        (
            "a dispute lost",
            bought([dispute(Open, None), dispute(Lost, None)]),
            "PRO x5 cancelled until 30, renews",
        ),
        ("a sale by slug", vec![sale(&[], Some("pro"))], "PRO x10 valid until ever"),
        (
            "a sale of two, refunded",
            vec![sale(&[(PRO, 2)], None), refund("pi_0")],
            "PRO x20 cancelled until ever",
        ),
        ("a sale of something else", vec![sale(&[("price_mug", 1)], None)], "none"),
    ];
    assert_endings(&Shop::open(), stories);
}

#[test]
fn whole_purchases() {
    let both = [item(PRO, 5, FIRST), item(FORMS, 1, FIRST)];
    let with_add_on = |later: Vec<Fact>| [vec![has(0, Active, &both), paid_for(0, &both)], later].concat();
    let with_icons = |later: Vec<Fact>| {
        [vec![told(0, Active, FIRST), bill(0, Paid, &both[..1], one_time(&[(ICONS, 1)]))], later].concat()
    };
    let add_on = |from: u32, to: u32| {
        changed(|snapshot| {
            snapshot.items.push(item(FORMS, to, FIRST));
            snapshot.previous.items = Some(vec![(PRO.to_owned(), 5), (FORMS.to_owned(), from)]);
        })
    };
    let one_off = bill(0, Paid, &[], InvoiceDetails { is_one_off: true, ..one_time(&[(ICONS, 2)]) });
    let (year, month) = (item(PRO_YEARLY, 5, (0, 365)), |period| item(FORMS, 1, period));
    assert_endings(
        &Shop::open(),
        vec![
            (
                "a cart",
                vec![sale(&[(FORMS_YEAR, 1), (ICONS, 3)], None)],
                "FORMS x2 valid until 365; ICONS x3 valid until ever, updates 100",
            ),
            (
                "a cart with a mug",
                vec![sale(&[("price_mug", 1), (FORMS_YEAR, 1)], None)],
                "FORMS x2 valid until 365; not_ours",
            ),
            (
                "a cart, refunded",
                vec![sale(&[(FORMS_YEAR, 1), (FORMS_LIFE, 2)], None), refund("pi_0")],
                "FORMS x4 cancelled until ever",
            ),
            (
                "two editions",
                vec![sale(&[(FORMS_YEAR, 1), (MAX_YEAR, 1)], None)],
                "MAX x10 valid until 365; second_edition",
            ),
            (
                "a checkout and its invoice",
                vec![sale(&[(ICONS, 2)], None), one_off],
                "ICONS x2 valid until ever, updates 100",
            ),
            (
                "an add-on",
                with_add_on(vec![]),
                "FORMS x1 valid until 30, renews; PRO x5 valid until 30, renews",
            ),
            (
                "an add-on, added",
                bought([has(10, Active, &both)]),
                "FORMS x1 valid until 30, renews; PRO x5 valid until 30, renews",
            ),
            (
                "an add-on, removed",
                with_add_on(vec![has(10, Active, &both[..1])]),
                "PRO x5 valid until 30, renews",
            ),
            (
                "only the add-on is left",
                with_add_on(vec![has(10, Active, &both[1..])]),
                "FORMS x1 valid until 30, renews",
            ),
            (
                "an add-on twice in a second",
                with_add_on(vec![add_on(1, 7), add_on(7, 3)]),
                "FORMS x3 valid until 30, renews; PRO x5 valid until 30, renews",
            ),
            (
                "an add-on that is not used",
                bought([has(10, Active, &[both[0].clone(), item(FORMS, 0, FIRST)])]),
                "PRO x5 valid until 30, renews",
            ),
            ("no seats", bought([seats(5, 0)]), "PRO x0 valid until 30, renews"),
            ("the most seats", bought([seats(5, u32::MAX)]), "PRO x2147483647 valid until 30, renews"),
            (
                "a one-time item outlives its subscription",
                with_icons(vec![told(10, Canceled, FIRST), paid(SECOND), refund("pi_30")]),
                "ICONS x1 valid until ever, updates 100",
            ),
            (
                "a one-time item goes with its invoice",
                with_icons(vec![paid(SECOND), refund("pi_0")]),
                "ICONS x1 cancelled until ever, updates 100; PRO x5 valid until 60, renews",
            ),
            (
                "a yearly plan with a monthly add-on that fails",
                vec![
                    has(0, Active, &[year.clone(), month(FIRST)]),
                    paid_for(0, &[year.clone(), month(FIRST)]),
                    paid_for(30, &[month(SECOND)]),
                    has(60, PastDue, &[year, month((60, 90))]),
                    bill(60, Failed, &[month((60, 90))], InvoiceDetails::default()),
                ],
                "FORMS x1 valid until 60, renews; PRO x5 valid until 365, renews",
            ),
        ],
    );
}

#[test]
fn money_that_goes_back() {
    let sold = |later: Vec<Fact>| [vec![sale(&[(FORMS_LIFE, 1)], None)], later].concat();
    let failure = || {
        vec![
            refund_attempt("re_1", 300, None),
            refund_on(1, "pi_0", 300),
            refund_attempt("re_1", 300, Some(2)),
        ]
    };
    let amounts =
        Amounts { currency: "usd".to_owned(), total: 100, tax: 0, discount: 0, paid: 100, is_test: false };
    let of_100 = bill(
        30,
        Paid,
        &[item(PRO, 5, SECOND)],
        InvoiceDetails { amounts: Some(amounts), ..InvoiceDetails::default() },
    );
    let two_payments = |later: Vec<Fact>| {
        bought([vec![paid(SECOND), link(["in_30", "pi_30"]), link(["in_30", "pi_b"])], later].concat())
    };
    assert_endings(
        &Shop::open(),
        vec![
            ("a refund that fails", sold(failure()), "FORMS x2 valid until ever; refund_failed"),
            (
                "a subscription's refund that fails",
                bought(failure()),
                "PRO x5 valid until 30, renews; refund_failed",
            ),
            (
                "an undated refund that fails",
                sold(vec![refund("pi_0"), refund_attempt("re_1", 300, Some(2))]),
                "FORMS x2 valid until ever; refund_failed",
            ),
            (
                "a refund made again",
                sold([failure(), vec![refund_on(3, "pi_0", 300)]].concat()),
                "FORMS x2 cancelled until ever",
            ),
            (
                "a refund made again at once",
                sold([failure(), vec![refund_attempt("re_2", 300, None)]].concat()),
                "FORMS x2 cancelled until ever",
            ),
            (
                "one of two refunds fails",
                sold(vec![
                    refund_attempt("re_1", 100, Some(2)),
                    refund_attempt("re_2", 200, None),
                    refund_on(1, "pi_0", 300),
                ]),
                "FORMS x2 valid until ever; refund_failed",
            ),
            (
                "a late win",
                bought([dispute(Open, None), dispute(Lost, Some(5)), dispute(Won, Some(9))]),
                "PRO x5 valid until 30, renews",
            ),
            (
                "a late win without dates",
                sold(vec![dispute(Lost, None), dispute(Won, None)]),
                "FORMS x2 valid until ever",
            ),
            (
                "a win that is lost on appeal",
                sold(vec![dispute(Won, Some(5)), dispute(Open, None), dispute(Lost, Some(9))]),
                "FORMS x2 cancelled until ever",
            ),
            (
                "one of two payments, by their links",
                two_payments(vec![refund("pi_b")]),
                "PRO x5 valid until 60, renews",
            ),
            (
                "one of two payments, by the amount",
                bought([of_100, refund_on(31, "pi_30", 10)]),
                "PRO x5 valid until 60, renews",
            ),
            (
                "both of two payments",
                two_payments(vec![refund("pi_b"), refund("pi_30")]),
                "PRO x5 valid until 30, renews",
            ),
        ],
    );
}

#[test]
fn periods_and_changes() {
    let (year, monthly) = (item(PRO_YEARLY, 5, (0, 365)), |from| item(PRO, 20, (from, from + 30)));
    let credit =
        || InvoiceDetails { credits: vec![item(PRO_YEARLY, 5, (15, 365))], ..InvoiceDetails::default() };
    let switched = |state, later: Vec<Fact>| {
        let year = std::slice::from_ref(&year);
        [
            vec![
                has(0, Active, year),
                paid_for(0, year),
                has(15, Active, &[monthly(15)]),
                bill(15, state, &[monthly(15)], credit()),
            ],
            later,
        ]
        .concat()
    };
    let sent = |on, status, period| {
        told_with(on, status, period, |snapshot| {
            (snapshot.charges_automatically, snapshot.days_until_due) = (false, Some(20))
        })
    };
    let due = |state, period: Days| {
        bill(
            period.0,
            state,
            &[item(PRO, 5, period)],
            InvoiceDetails { due_at: Some(day(period.0 + 21)), ..InvoiceDetails::default() },
        )
    };
    let ending = |on, period| {
        told_with(on, Active, period, |snapshot| {
            (snapshot.is_ending, snapshot.ends_at) = (true, Some(day(60)))
        })
    };
    let rest = |price, quantity| [item(price, quantity, (10, 30))];
    let upgrade = |state, price, quantity| {
        vec![
            has(10, Active, &[item(price, quantity, FIRST)]),
            proration(10, state, &rest(PRO, 5), &rest(price, quantity)),
        ]
    };
    let second_upgrade = [
        has(20, PastDue, &[item(PRO, 20, FIRST)]),
        proration(20, Failed, &[item(PRO, 9, (20, 30))], &[item(PRO, 20, (20, 30))]),
    ];
    let add_on = [
        has(10, Active, &[item(PRO, 5, FIRST), item(FORMS, 1, FIRST)]),
        proration(10, Failed, &[], &rest(FORMS, 1)),
    ];
    assert_endings(
        &Shop::open(),
        vec![
            (
                "a year is credited, and the third month fails",
                switched(
                    Paid,
                    vec![
                        has(45, Active, &[monthly(45)]),
                        paid_for(45, &[monthly(45)]),
                        bill(75, Failed, &[monthly(75)], InvoiceDetails::default()),
                        has(75, PastDue, &[monthly(75)]),
                    ],
                ),
                "PRO x20 valid until 75, renews",
            ),
            ("the switch itself fails", switched(Failed, vec![]), "PRO x5 valid until 365, renews"),
            (
                "only a proration",
                vec![sent(0, Active, (0, 12)), proration(0, Paid, &[], &[item(PRO, 5, (0, 12))])],
                "PRO x5 valid until 12, renews",
            ),
            (
                "only a proration, refunded",
                vec![
                    told(0, Active, (0, 12)),
                    proration(0, Paid, &[], &[item(PRO, 5, (0, 12))]),
                    refund("pi_0"),
                ],
                "PRO x5 valid until 0, renews",
            ),
            (
                "a paid proration in an unpaid period",
                bought([
                    failed(SECOND),
                    has(40, Active, &[item(PRO, 6, SECOND)]),
                    proration(40, Paid, &[item(PRO, 5, (40, 60))], &[item(PRO, 6, (40, 60))]),
                ]),
                "PRO x6 valid until 30, renews",
            ),
            ("an end that is a period away", bought([ending(10, FIRST)]), "PRO x5 valid until 30, renews"),
            ("the last period", bought([ending(10, FIRST), ending(30, SECOND)]), "PRO x5 valid until 60"),
            (
                "a renewal before its invoice is sent",
                bought([sent(30, Active, SECOND)]),
                "PRO x5 valid until 50, renews",
            ),
            (
                "a renewal that is not due",
                bought([sent(30, Active, SECOND), due(InvoiceState::Open, SECOND)]),
                "PRO x5 valid until 51, renews",
            ),
            (
                "two renewals that are not paid",
                bought([
                    due(InvoiceState::Open, SECOND),
                    sent(60, PastDue, (60, 90)),
                    due(InvoiceState::Open, (60, 90)),
                ]),
                "PRO x5 valid until 51, renews",
            ),
            (
                "a renewal that is written off",
                bought([sent(30, Active, SECOND), due(InvoiceState::Open, SECOND), due(Voided, SECOND)]),
                "PRO x5 valid until 30, renews",
            ),
            (
                "a first invoice that is not paid",
                vec![sent(0, Active, FIRST), due(InvoiceState::Open, FIRST)],
                "none",
            ),
            (
                "an upgrade before its invoice",
                bought(upgrade(Paid, PRO, 20).into_iter().take(1)),
                "PRO x20 valid until 30, renews",
            ),
            ("more seats that fail", bought(upgrade(Failed, PRO, 20)), "PRO x5 valid until 30, renews"),
            (
                "a better plan that fails",
                bought(upgrade(Failed, ENTERPRISE, 5)),
                "PRO x5 valid until 30, renews",
            ),
            (
                "more seats that are paid late",
                bought([upgrade(Failed, PRO, 20), upgrade(Paid, PRO, 20)].concat()),
                "PRO x20 valid until 30, renews",
            ),
            (
                "more seats that are refunded",
                bought([upgrade(Paid, PRO, 20), vec![refund("pi_10")]].concat()),
                "PRO x5 valid until 30, renews",
            ),
            (
                "the second of two upgrades fails",
                bought(upgrade(Paid, PRO, 9).into_iter().chain(second_upgrade)),
                "PRO x9 valid until 30, renews",
            ),
            (
                "an upgrade that is paid at the second try",
                bought(
                    [upgrade(Paid, PRO, 20), vec![proration(9, Voided, &rest(PRO, 5), &rest(PRO, 20))]]
                        .concat(),
                ),
                "PRO x20 valid until 30, renews",
            ),
            (
                "an upgrade that fails, without the period's invoice",
                [upgrade(Failed, PRO, 20), vec![checkout(true, "in_0", None)]].concat(),
                "PRO x5 valid until 30, renews",
            ),
            ("an add-on that fails", bought(add_on), "PRO x5 valid until 30, renews"),
            (
                "an upgrade that is billed with a renewal that fails",
                bought([
                    has(10, Active, &[item(PRO, 20, FIRST)]),
                    has(30, PastDue, &[item(PRO, 20, SECOND)]),
                ]),
                "PRO x5 valid until 30, renews",
            ),
        ],
    );
}

#[test]
fn paused_collection() {
    let paused = |on, period| told_with(on, Active, period, |snapshot| snapshot.is_collection_paused = true);
    let stories = |expected| {
        vec![
            ("kept as a draft", bought([paused(10, FIRST), paused(30, SECOND)]), expected),
            (
                "voided or written off",
                bought([paused(10, FIRST), paused(30, SECOND), invoice(Voided, SECOND)]),
                expected,
            ),
            (
                "resumed within the period",
                bought([paused(30, SECOND), invoice(Voided, SECOND), told(40, Active, SECOND)]),
                expected,
            ),
            ("paused in a paid period", bought([paused(10, FIRST)]), "PRO x5 valid until 30, renews"),
        ]
    };
    let mut shop = Shop::open();
    assert_endings(&shop, stories("PRO x5 valid until 60, renews"));
    shop.brand.billing.access_while_paused = false;
    assert_endings(&shop, stories("PRO x5 valid until 30, renews"));
}

#[test]
fn changes_that_build_on_each_other() {
    let (five, rest) = ([item(PRO, 5, FIRST)], |seats, from| [item(PRO, seats, (from, 30))]);
    let raised =
        [has(10, Active, &[item(PRO, 20, FIRST)]), proration(10, Voided, &rest(5, 10), &rest(20, 10))];
    let then = |later: Vec<Fact>| bought(raised.iter().cloned().chain(later));
    let (year, addon, foreign) = ((0, 365), item(FORMS, 1, FIRST), item("price_other", 1, FIRST));
    let stories = vec![
        (
            "an unpaid upgrade that is lowered by one",
            then(vec![
                has(12, Active, &[item(PRO, 19, FIRST)]),
                proration(12, Paid, &rest(20, 12), &rest(19, 12)),
            ]),
            "PRO x5 valid until 30, renews",
        ),
        (
            "a paid upgrade on top of an unpaid one",
            then(vec![
                has(12, Active, &[item(PRO, 22, FIRST)]),
                proration(12, Paid, &rest(20, 12), &rest(22, 12)),
            ]),
            "PRO x7 valid until 30, renews",
        ),
        (
            "an unpaid upgrade that is undone before another",
            then(vec![has(11, Active, &five), has(12, Active, &[item(PRO, 8, FIRST)])]),
            "PRO x8 valid until 30, renews",
        ),
        (
            "a pending update that lapses, and is then made without an invoice",
            bought([
                changed(|snapshot| snapshot.latest_invoice = Some("in_10".to_owned())),
                raised[1].clone(),
                has(12, Active, &[item(PRO, 20, FIRST)]),
            ]),
            "PRO x20 valid until 30, renews",
        ),
        (
            "a yearly price that comes after a monthly add-on has gone",
            vec![
                paid_for(0, &[item(PRO, 5, year), addon.clone()]),
                paid_for(30, &[item(FORMS, 1, SECOND)]),
                has(70, Active, &[item(PRO_YEARLY, 5, year)]),
            ],
            "PRO x5 valid until 365, renews",
        ),
        (
            "the last of our items is removed",
            vec![
                has(0, Active, &[five[0].clone(), foreign.clone()]),
                paid_for(0, &[five[0].clone(), foreign.clone()]),
                has(10, Active, &[foreign]),
            ],
            "PRO x5 cancelled until 30; not_ours",
        ),
        (
            "a one-time item of the subscription's own software",
            vec![
                has(0, Active, &[item(FORMS, 20, FIRST)]),
                bill(0, Paid, &[item(FORMS, 20, FIRST)], one_time(&[(FORMS_YEAR, 1)])),
            ],
            "FORMS x20 valid until 30, renews",
        ),
        (
            "a year and a lifetime of one product",
            vec![sale(&[(FORMS_YEAR, 5), (FORMS_LIFE, 1)], None)],
            "FORMS x10 valid until 365; second_edition",
        ),
        (
            "a refunded cart with an item that is not ours",
            vec![sale(&[(FORMS_YEAR, 1), ("price_other", 1)], None), refund("pi_0")],
            "FORMS x2 cancelled until 365",
        ),
    ];
    assert_endings(&Shop::open(), stories);
}

#[test]
fn an_unpaid_add_on_is_suspended_until_it_is_paid() {
    let (both, added) = ([item(PRO, 5, FIRST), item(FORMS, 1, FIRST)], [item(FORMS, 1, (10, 30))]);
    let shop = Shop::told(bought([has(10, Active, &both), proration(10, Failed, &[], &added)]));
    assert_eq!(Vec::from_iter(shop.key.licenses[1].holds.keys().map(|cause| cause.name())), ["non_payment"]);

    let paid = shop.after(11, SUBSCRIPTION, [proration(10, Paid, &[], &added)]);
    assert_eq!(paid.summary(), "FORMS x1 valid until 30, renews; PRO x5 valid until 30, renews");
}

#[test]
fn a_removed_add_on_does_not_hand_its_license_to_another() {
    let with = |price| [item(PRO, 5, FIRST), item(price, 1, FIRST)];
    let shop = Shop::told(bought([has(5, Active, &with(FORMS)), has(10, Active, &with(ENTERPRISE))]));

    let licenses =
        shop.key.licenses.iter().map(|license| format!("{} {}", license.terms.tier, license.status()));
    assert_eq!(Vec::from_iter(licenses), ["PRO valid", "FORMS cancelled", "ENTERPRISE valid"]);
}
