//! Life stories of a purchase, as Stripe's events tell them.

use chrono::{DateTime, SecondsFormat};
use serde_json::{Value, json};

use crate::harness::{Deal, departures_from_stripe, merged, month, with_fields};

/// The events in their true order, and how the license differs from one for a first month.
pub type Story = fn(&Deal) -> (Vec<Value>, Value);

pub const STORIES: &[(&str, Story)] = &[
    ("bought", |deal| (deal.purchase(), json!({}))),
    ("trial", |deal| {
        (vec![deal.subscription("created", "trialing"), deal.checkout("no_payment_required")], json!({}))
    }),
    ("converted", |deal| {
        let trial = vec![deal.subscription("created", "trialing"), deal.checkout("no_payment_required")];
        ([trial, renewal(deal, 1)].concat(), until(2))
    }),
    ("renewed", |deal| ([deal.purchase(), renewal(deal, 1), renewal(deal, 2)].concat(), until(3))),
    ("failed", |deal| ([deal.purchase(), failure(deal)].concat(), json!({}))),
    ("recovered", |deal| {
        let next = deal.in_month(1);
        let active = later(next.changed("active", json!({}), json!({"status": "past_due"})));
        ([deal.purchase(), failure(deal), next.payment(), vec![active]].concat(), until(2))
    }),
    ("unpaid", |deal| {
        let unpaid = deal.in_month(1).changed("unpaid", json!({}), json!({"status": "past_due"}));
        ([deal.purchase(), failure(deal), vec![unpaid]].concat(), json!({"status": "suspended"}))
    }),
    ("upgraded", |deal| {
        let more = Deal { seats: 9, ..deal.clone() };
        let better = Deal { price: "price_team", seats: 5, ..deal.clone() };
        let changes = vec![later(more.changed_from(deal)), later(better.changed_from(&more))];
        (
            [deal.purchase(), changes].concat(),
            json!({"seats_total": 5, "tier": "team", "product": {"slug": "team"}}),
        )
    }),
    ("ending", |deal| {
        let ending = deal.changed("active", json!({"cancel_at": month(1)}), json!({"cancel_at": null}));
        let expected = json!({"subscription": {"auto_renew": false, "cancel_at_period_end": true}});
        ([deal.purchase(), vec![ending]].concat(), expected)
    }),
    ("wavering", |deal| {
        let ends = |is: bool| json!({"cancel_at_period_end": is});
        let changes = [true, false].map(|is| later(deal.changed("active", ends(is), ends(!is))));
        ([deal.purchase(), changes.to_vec()].concat(), json!({"subscription": {"auto_renew": true}}))
    }),
    ("cancelled", |deal| {
        let end = deal.in_month(1).subscription("deleted", "canceled");
        (
            [deal.purchase(), renewal(deal, 1), vec![end]].concat(),
            merged(until(2), json!({"status": "cancelled"})),
        )
    }),
    ("refunded", |deal| {
        let refunds = vec![deal.refund(false), deal.in_month(1).refund(true)];
        ([deal.purchase(), renewal(deal, 1), refunds].concat(), json!({}))
    }),
    ("disputed", |deal| (dispute(deal, None), json!({"status": "suspended"}))),
    ("won", |deal| (dispute(deal, Some("won")), json!({}))),
    ("lost", |deal| (dispute(deal, Some("lost")), json!({"status": "cancelled"}))),
    ("sold", |deal| {
        let mut paid = deal.sale("editor", "paid");
        paid["type"] = json!("checkout.session.async_payment_succeeded");
        (vec![deal.sale("editor", "unpaid"), paid], sold("valid"))
    }),
    ("returned", |deal| (vec![deal.sale("editor", "paid"), deal.refund(true)], sold("cancelled"))),
    ("unreturned", |deal| (refund_that(deal, "failed", "failed"), sold("valid"))),
    ("recalled", |deal| (refund_that(deal, "updated", "canceled"), sold("valid"))),
    ("overturned", |deal| {
        ([dispute(deal, Some("lost")), vec![later(deal.dispute("closed", "won"))]].concat(), json!({}))
    }),
    ("credited", |deal| {
        let mut year = deal.subscription("created", "active");
        *period_end_of(&mut year) = json!(month(12));
        let monthly = |number| Deal { seats: 20, ..deal.in_month(number) };
        let credit = deal.line(-9_000, true, (1, 12));
        let switch = with_lines(monthly(1).invoice("paid"), &[credit, monthly(1).line(2_000, false, (1, 2))]);
        let start = vec![
            year,
            with_lines(deal.invoice("paid"), &[deal.line(10_000, false, (0, 12))]),
            monthly(1).changed_from(deal),
            switch,
        ];
        (
            [start, renewal(&monthly(2), 2), failure(&monthly(2))].concat(),
            merged(until(3), json!({"seats_total": 20})),
        )
    }),
    ("anchored", |deal| {
        let invoice = with_lines(deal.invoice("paid"), &[deal.line(500, true, (0, 1))]);
        (vec![by_invoice(deal.subscription("created", "active")), invoice], json!({}))
    }),
    ("committed", |deal| {
        let ending = deal.changed("active", json!({"cancel_at": month(12)}), json!({"cancel_at": null}));
        let expected = json!({"subscription": {"auto_renew": true, "cancel_at_period_end": false}});
        ([deal.purchase(), vec![later(ending)]].concat(), expected)
    }),
    ("invoiced", |deal| {
        let next = deal.in_month(1);
        let sent =
            with_fields(next.invoice("finalized"), json!({"status": "open", "due_date": month(2) + 3_600}));
        let due =
            DateTime::from_timestamp(month(2) + 3_600, 0).unwrap().to_rfc3339_opts(SecondsFormat::Secs, true);
        (
            [deal.purchase(), vec![by_invoice(next.changed_from(deal)), sent]].concat(),
            json!({"expires_at": due}),
        )
    }),
    ("drafted", |deal| (pause(deal, "keep_as_draft", None), until(2))),
    ("waived", |deal| (pause(deal, "void", Some("voided")), until(2))),
    ("forgiven", |deal| (pause(deal, "mark_uncollectible", Some("marked_uncollectible")), until(2))),
    ("overreached", |deal| {
        let (more, id) = (Deal { seats: 20, ..deal.clone() }, format!("in_{}_upgrade", deal.name));
        let lines = [deal.line(-300, true, (0, 1)), more.line(2_000, true, (0, 1))];
        let failed =
            with_fields(with_lines(deal.in_month(50).invoice("payment_failed"), &lines), json!({"id": id}));
        (
            [
                deal.purchase(),
                vec![later(with_fields(more.changed_from(deal), json!({"latest_invoice": id}))), failed],
            ]
            .concat(),
            json!({}),
        )
    }),
    ("split", |deal| {
        let small = Deal { name: format!("{}_small", deal.name), ..deal.clone() };
        let paid = with_fields(
            deal.invoice("paid"),
            json!({"currency": "usd", "total": 3_000, "amount_paid": 3_000}),
        );
        let payment = json!({"type": "payment_intent", "payment_intent": format!("pi_{}_0", small.name)});
        let link = json!({"object": "invoice_payment", "status": "paid", "invoice": paid["data"]["object"]["id"], "payment": payment});
        let refund = with_fields(small.refund(true), json!({"amount": 100, "currency": "usd"}));
        ([deal.purchase(), vec![paid, deal.event("invoice_payment.paid", link), refund]].concat(), json!({}))
    }),
    ("emptied", |deal| {
        let none = Deal { seats: 0, ..deal.clone() };
        ([deal.purchase(), vec![later(none.changed_from(deal))]].concat(), json!({"seats_total": 0}))
    }),
];

fn refund_that(deal: &Deal, change: &str, status: &str) -> Vec<Value> {
    let outcome = later(deal.refund_attempt(change, status));
    vec![deal.sale("editor", "paid"), deal.refund_attempt("created", "succeeded"), deal.refund(true), outcome]
}

fn pause(deal: &Deal, behavior: &str, outcome: Option<&str>) -> Vec<Value> {
    let (paused, next) = (json!({"pause_collection": {"behavior": behavior}}), deal.in_month(1));
    let pausing = later(deal.changed("active", paused.clone(), json!({"pause_collection": null})));
    let invoice = outcome.map(|outcome| next.invoice(outcome));
    deal.purchase()
        .into_iter()
        .chain([pausing, with_fields(next.changed_from(deal), paused)])
        .chain(invoice)
        .collect()
}

fn by_invoice(event: Value) -> Value {
    with_fields(event, json!({"collection_method": "send_invoice", "days_until_due": 30}))
}

fn with_lines(invoice: Value, lines: &[Value]) -> Value {
    with_fields(invoice, json!({"lines": {"data": lines}}))
}

fn period_end_of(event: &mut Value) -> &mut Value {
    let subscription = &mut event["data"]["object"];
    let has_own = subscription.get("current_period_end").is_some();
    &mut (if has_own { subscription } else { &mut subscription["items"]["data"][0] })["current_period_end"]
}

fn renewal(deal: &Deal, number: i64) -> Vec<Value> {
    let next = deal.in_month(number);
    [vec![next.changed_from(&deal.in_month(number - 1))], next.payment()].concat()
}

fn failure(deal: &Deal) -> Vec<Value> {
    let next = deal.in_month(deal.month + 1);
    let past_due = next.changed("past_due", json!({}), json!({"status": "active"}));
    vec![next.changed_from(deal), next.invoice("payment_failed"), past_due]
}

fn dispute(deal: &Deal, outcome: Option<&str>) -> Vec<Value> {
    let closed = outcome.map(|outcome| deal.dispute("closed", outcome));
    deal.purchase().into_iter().chain([deal.dispute("created", "needs_response")]).chain(closed).collect()
}

fn later(mut event: Value) -> Value {
    event["created"] = json!(event["created"].as_i64().unwrap() + 60);
    event
}

pub fn until(number: i64) -> Value {
    let end = DateTime::from_timestamp(month(number), 0).unwrap();
    json!({"expires_at": end.to_rfc3339_opts(SecondsFormat::Secs, true)})
}

fn sold(status: &str) -> Value {
    json!({"status": status, "expires_at": null, "subscription": null, "product": {"slug": "editor"}})
}

#[test]
fn the_stories_fit_stripes_description_of_its_api_and_a_made_up_field_does_not() {
    let deal = Deal::new("any");
    let events = Vec::from_iter(STORIES.iter().flat_map(|(_, story)| story(&deal).0));
    assert_eq!(departures_from_stripe(&events, &[]), "");

    let wrong =
        with_fields(deal.subscription("created", "sleeping"), json!({"seats": 1, "cancel_at": "soon"}));
    let request = json!(["POST /v1/subscriptions/sub_1", {"proration_behavior": "never", "expand[0]": "status"}, {"error": {}}]);
    assert_eq!(departures_from_stripe(&[wrong], &[request]).lines().count(), 5);
}
