//! A backlog of Stripe's events holds up no new sale, and drains all the same.

use futures::future::join_all;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::harness::{Deal, Fields, Metrics, Shop, WAIT_MAX, WEBHOOK_SECRET, wait_until, with_fields};

/// The most events that one batch has, and the most of those that call Stripe.
const BATCH: usize = 96;
const FETCHES: usize = 16;
const SENDERS: usize = 8;

/// A shop that stores events, and applies none until [`start_applying`].
async fn open_paused(settings: &[(&str, &str)]) -> Shop {
    let paused = [("LEDGER_BACKGROUND_WORK", "off"), ("LEDGER_RATE_LIMITS", "off")];
    Shop::open_for_webhooks(&[&paused, settings].concat()).await
}

async fn start_applying(shop: &mut Shop) {
    shop.ledger = shop.ledger.with("LEDGER_BACKGROUND_WORK", "on");
    shop.restart().await;
}

async fn deliver_at_once(shop: &Shop, events: &[Value]) {
    join_all(events.chunks(events.len().div_ceil(SENDERS)).map(|some| shop.public.deliver(some))).await;
}

fn renewal(deal: &Deal) -> Value {
    with_fields(deal.invoice("paid"), json!({"billing_reason": "subscription_cycle"}))
}

/// How many of Stripe's facts, at any brand, were committed before this event had all its effect.
async fn facts_before(shop: &Shop, event: &Value) -> usize {
    let actor = format!("stripe:{}", event.text("id"));
    let own = format!("events WHERE metadata->>'actor' = '{actor}'");
    assert!(shop.db().count(&own).await > 0, "{actor} had no effect");
    let earlier = format!("xmin::text::bigint < (SELECT max(xmin::text::bigint) FROM {own})");
    shop.db().count(&format!("events WHERE event_type = 'StripeFactNoted' AND {earlier}")).await
}

async fn statements(shop: &Shop, name: &str) -> usize {
    let metrics = Metrics::of(&shop.node).await;
    metrics.count("ledger_db_query_duration_seconds_count", &[("query", name)]).try_into().unwrap()
}

/// Stands for Stripe's API, and answers no call.
struct SilentStripe(TcpListener);

impl SilentStripe {
    async fn with_paused_shop() -> (SilentStripe, Shop) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let shop = open_paused(&[("STRIPE_API_BASE", &url), ("STRIPE_SECRET_KEY", "sk_test_silent")]).await;
        (SilentStripe(listener), shop)
    }

    async fn next_call(&self) -> TcpStream {
        timeout(WAIT_MAX, self.0.accept()).await.expect("Stripe is called").unwrap().0
    }
}

#[tokio::test]
async fn sales_at_any_brand_overtake_renewals_which_are_applied_in_batches() {
    let mut shop = open_paused(&[("STRIPE_WEBHOOK_SECRET__RIVAL", WEBHOOK_SECRET)]).await;
    shop.add_rival().await;
    let subscribers = Vec::from_iter((0..48).map(|number| Deal::new(&format!("subscriber{number}"))));
    let months = (0..7).flat_map(|month| subscribers.iter().map(move |deal| renewal(&deal.in_month(month))));
    let renewals = Vec::from_iter(months);
    let (earlier, later) = renewals.split_at(3 * BATCH);
    let (subscribed, sold) = (Deal::new("subscribed"), Deal::new("sold").sale("editor", "paid"));
    let (purchase, at_rival) = (subscribed.purchase(), Deal::new("themed").sale("theme", "paid"));
    deliver_at_once(&shop, earlier).await;
    shop.public.deliver(&[purchase.as_slice(), std::slice::from_ref(&sold)].concat()).await;
    let rivals_webhook = "/subscriptions/webhook/rival";
    shop.public.post_signed(rivals_webhook, WEBHOOK_SECRET, &at_rival.to_string()).await.expect(200);
    deliver_at_once(&shop, later).await;

    start_applying(&mut shop).await;
    shop.until_inbox_rests().await;

    // The other two repeat the invoice, and link it to its payment.
    for event in purchase[..4].iter().chain([&sold]) {
        assert!(facts_before(&shop, event).await < BATCH, "{}", event["type"]);
    }
    assert!(facts_before(&shop, &at_rival).await < earlier.len());
    assert_eq!(shop.stripe_events("applied").await.len(), renewals.len() + purchase.len() + 1);
    // Alone, an event takes two appends. Only a purchase's first events need its owner looked up.
    assert!(statements(&shop, "append").await < renewals.len());
    assert!((1..2 * subscribers.len()).contains(&statements(&shop, "stripe_customer").await));
    let renewed = "read.licenses WHERE expires_at = (SELECT max(expires_at) FROM read.licenses)";
    assert_eq!(shop.db().count(renewed).await, subscribers.len());
}

#[tokio::test]
async fn a_backlog_of_sales_holds_up_neither_the_newest_nor_an_older_renewal() {
    let mut shop = open_paused(&[]).await;
    let sale = |name: &str| Deal::new(name).sale("editor", "paid");
    let (oldest, newest) = ([renewal(&Deal::new("subscriber"))], [sale("newest")]);
    let sales = Vec::from_iter((0..3 * BATCH / 2).map(|number| sale(&format!("buyer{number}"))));
    shop.public.deliver(&oldest).await;
    deliver_at_once(&shop, &sales).await;
    shop.public.deliver(&newest).await;

    start_applying(&mut shop).await;
    shop.until_inbox_rests().await;

    assert!(facts_before(&shop, &oldest[0]).await < BATCH);
    assert!(facts_before(&shop, &newest[0]).await < BATCH);
    assert_eq!(shop.db().count("read.licenses").await, sales.len() + 2);
}

#[tokio::test]
async fn purchases_in_one_batch_by_one_buyer_or_stripe_customer_found_one_organization() {
    let mut shop = open_paused(&[]).await;
    for number in 0..6 {
        let email = Some(if number % 2 == 0 { "same@example.com" } else { "SAME@example.com" }.to_owned());
        let by_buyer = Deal { email, ..Deal::new(&format!("buyer{number}")) };
        let by_customer = Deal { customer: "cus_same".to_owned(), ..Deal::new(&format!("customer{number}")) };
        shop.public.deliver(&[by_buyer.sale("editor", "paid"), by_customer.invoice("paid")]).await;
    }

    start_applying(&mut shop).await;
    shop.until_inbox_rests().await;

    assert_eq!(shop.db().count("read.licenses").await, 12);
    assert_eq!(shop.db().count("read.organizations").await, 2);
}

#[tokio::test]
async fn an_event_that_is_unblocked_within_its_batch_is_tried_again_at_once() {
    let mut shop = open_paused(&[]).await;
    let deal = Deal::new("trial");
    shop.public
        .deliver(&[deal.subscription("created", "trialing"), deal.checkout("no_payment_required")])
        .await;
    // A timed retry is then an hour away.
    shop.db().execute("UPDATE live.stripe_events SET tries = 20").await.unwrap();

    start_applying(&mut shop).await;
    shop.until_inbox_rests().await;

    assert_eq!(shop.stripe_events("applied").await.len(), 2);
}

#[tokio::test]
async fn a_retry_that_waits_for_stripe_holds_up_no_sale() {
    let ((stripe, mut shop), deal) = (SilentStripe::with_paused_shop().await, Deal::new("new"));
    shop.public.deliver(&[Deal::new("old").refund(true)]).await;
    shop.db().execute("UPDATE live.stripe_events SET state = 'unapplied', tries = 20").await.unwrap();
    start_applying(&mut shop).await;
    let _call = stripe.next_call().await;

    shop.public.deliver(&[deal.invoice("paid")]).await;

    wait_until("the sale has its license", async || shop.license_of(&deal).await.is_some()).await;
    assert_eq!(shop.db().count("live.stripe_events WHERE tries = 20").await, 1, "the retry ended first");
}

#[tokio::test]
async fn a_batch_makes_a_limited_number_of_calls_to_stripe() {
    let (stripe, mut shop) = SilentStripe::with_paused_shop().await;
    let sales = (0..=FETCHES).map(|number| Deal::new(&format!("buyer{number}")).sale("editor", "paid"));
    deliver_at_once(&shop, &Vec::from_iter(sales)).await;

    start_applying(&mut shop).await;

    let mut calls = Vec::new();
    for _ in 0..=FETCHES {
        calls.push(stripe.next_call().await);
    }
    assert_eq!(shop.db().count("live.stripe_events WHERE tries = 0").await, 1);
}
