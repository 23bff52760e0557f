//! Whatever the order of Stripe's events, and however often they come, they end in the same license.

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::stories::{STORIES, until};
use crate::harness::{Deal, Fields, MEMBER, OWNER, Shop, assert_includes, merged, with_fields};

/// Every story, several times, each shuffled with repeats, and with what it must end in.
fn tellings(seed: u64, times: usize) -> Vec<(Deal, Vec<Value>, Value)> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut tellings = Vec::new();
    for (time, (name, story)) in (0..times).flat_map(|time| STORIES.iter().map(move |story| (time, story))) {
        let deal = Deal { is_old_layout: time % 2 == 1, ..Deal::new(&format!("{name}{time}")) };
        let (mut events, changes) = story(&deal);
        for _ in 0..2 {
            let mut repeat = events.choose(&mut random).unwrap().clone();
            if random.random() {
                repeat["id"] = json!(format!("evt_twin{}", random.random::<u64>()));
            }
            events.push(repeat);
        }
        events.shuffle(&mut random);
        let usual = json!({"status": "valid", "seats_total": 3, "product": {"slug": "pro"}, "customer_email": deal.email});
        tellings.push((deal, events, merged(merged(usual, until(1)), changes)));
    }
    tellings
}

async fn assert_endings(shop: &Shop, tellings: &[(Deal, Vec<Value>, Value)]) {
    shop.until_inbox_rests().await;
    assert_eq!(shop.stripe_events("unapplied").await, Vec::<Value>::new());
    for (deal, _, expected) in tellings {
        let license = shop.license_of(deal).await.unwrap_or_else(|| panic!("{} has no license", deal.name));
        assert_includes(&license, expected.clone());
        assert_eq!(shop.members_for(&license).await, [license.text("customer_email")]);
    }
    for table in ["read.licenses", "read.license_keys", "read.organizations"] {
        assert_eq!(shop.db().count(table).await, tellings.len(), "{table}");
    }
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn life_stories_end_the_same_in_any_order_and_survive_an_audit_and_a_rebuild() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let tellings = tellings(1, 4);

    for (_, events, _) in &tellings {
        shop.public.deliver(events).await;
    }

    assert_endings(&shop, &tellings).await;
    shop.ledger.run(&["audit", "verify"]).await.expect(0);
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_endings(&shop, &tellings).await;
}

#[tokio::test]
async fn life_stories_end_the_same_when_sent_at_once_to_two_nodes() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let other = shop.ledger.serve().await;
    let (nodes, tellings) = ([shop.public.clone(), other.api()], tellings(2, 2));

    for (_, events, _) in &tellings {
        join_all(events.chunks(1).flat_map(|event| nodes.iter().map(move |node| node.deliver(event)))).await;
    }

    assert_endings(&shop, &tellings).await;
}

#[tokio::test]
async fn the_buyer_is_the_same_in_every_order() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let (named, owned) =
        (shop.brand.add_organization("Named").await, shop.brand.add_organization("Later").await);
    let earlier = Deal::new("earlier");
    shop.hear(&earlier.purchase()).await;
    let customers = shop.license_of(&earlier).await.unwrap()["organization_id"].clone();

    for (number, order) in
        [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]].iter().enumerate()
    {
        let deal = |case: &str| Deal::new(&format!("{case}{number}"));
        // The invoice goes to accounts; the checkout names the buyer, and an organization that is not theirs.
        let tell = async |deal: Deal| {
            let billed = Deal { email: Some(format!("accounts-{}@example.com", deal.name)), ..deal.clone() };
            let checkout = with_fields(deal.checkout("paid"), json!({"client_reference_id": owned}));
            let events = [deal.subscription("created", "active"), billed.invoice("paid"), checkout];
            shop.hear(&order.map(|index| events[index].clone())).await;
            let license = shop.license_of(&deal).await.unwrap();
            assert_eq!(license["customer_email"], json!(deal.email), "{}", deal.name);
            license
        };
        let known = Deal { customer: earlier.customer.clone(), ..deal("known") };
        assert_eq!(tell(known).await["organization_id"], customers, "{order:?}");
        let by_metadata = Deal { organization: Some(owned.clone()), ..deal("metadata") };
        assert_eq!(tell(by_metadata).await["organization_id"], owned, "{order:?}");
        let owner = Deal { email: Some(OWNER.to_owned()), ..deal("owner") };
        assert_eq!(tell(owner).await["organization_id"], named, "the oldest, in {order:?}");
        let stranger = tell(deal("stranger")).await;
        assert_eq!(shop.members_for(&stranger).await, [stranger.text("customer_email")], "{order:?}");
    }

    // Being a member is not enough, and neither is naming another brand's organization.
    let foreign = shop.add_rival().await.add_organization("Foreign").await;
    let member = Deal { email: Some(MEMBER.to_owned()), organization: Some(foreign), ..Deal::new("member") };
    shop.hear(&member.purchase()).await;
    assert_eq!(shop.members_for(&shop.license_of(&member).await.unwrap()).await, [MEMBER]);
}

#[tokio::test]
async fn two_purchases_give_two_licenses_and_one_delivered_twice_gives_one() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let first = Deal::new("first");
    let second = Deal { name: "second".to_owned(), ..first.clone() };
    let events = first.purchase();

    shop.hear(&[events.clone(), events, first.purchase()].concat()).await;
    assert_eq!(shop.db().count("read.licenses").await, 1);
    shop.hear(&[second.purchase(), vec![first.subscription("deleted", "canceled")]].concat()).await;

    let (first, second) = (shop.license_of(&first).await.unwrap(), shop.license_of(&second).await.unwrap());
    assert_eq!([first.text("status"), second.text("status")], ["cancelled", "valid"]);
    assert_eq!(first["organization_id"], second["organization_id"]);
    assert_ne!(first["license_key_str"], second["license_key_str"]);
}

#[tokio::test]
async fn nothing_is_issued_before_a_payment_and_the_log_names_the_event_that_paid() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("slow");
    shop.hear(&[deal.subscription("created", "incomplete"), deal.checkout("unpaid")]).await;
    assert_eq!(shop.license_of(&deal).await, None);

    let paid = [deal.invoice("paid")];
    shop.hear(&paid).await;

    let key = shop.license_of(&deal).await.unwrap().text("license_key_str").to_owned();
    let story = shop.brand.get(&format!("/audit/license-keys/{key}/events")).await.expect(200);
    let mut actors = story.each("events", "actor");
    actors.dedup();
    assert_eq!(actors, [format!("stripe:{}", paid[0].text("id"))]);
    shop.public.activate(&key, "machine").await.expect(201);
}

#[tokio::test]
async fn a_sale_gains_its_seats_when_its_quantity_becomes_known() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let deal = Deal::new("bulk");
    let items = json!({"line_items": {"data": [{"price": {"id": "price_other"}, "quantity": 4}]}});

    shop.hear(&[deal.sale("editor", "paid"), with_fields(deal.sale("editor", "paid"), items)]).await;

    assert_eq!(shop.license_of(&deal).await.unwrap()["seats_total"], 12);
}

#[tokio::test]
async fn a_sales_seats_stay_as_they_were_sold_or_as_the_brand_set_them() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let items = json!({"line_items": {"data": [{"price": {"id": "price_other"}, "quantity": 4}]}});
    let told = |deal: &Deal| with_fields(deal.sale("editor", "paid"), items.clone());
    let (late, early, untouched) = (Deal::new("late"), Deal::new("early"), Deal::new("untouched"));
    shop.hear(&[late.sale("editor", "paid"), told(&late), told(&early), told(&untouched)]).await;

    for deal in [&late, &early] {
        let path = format!("/brands/licenses/{}", shop.license_of(deal).await.unwrap().text("id"));
        shop.brand.patch(&path, json!({"seat_limit": 3})).await.expect(200);
        shop.hear(&[told(deal)]).await;
        assert_eq!(shop.license_of(deal).await.unwrap()["seats_total"], 3, "{}", deal.name);
    }

    shop.brand.patch("/brands/products/editor", json!({"default_seat_limit": 12})).await.expect(200);
    shop.hear(&[told(&untouched)]).await;
    assert_eq!(shop.license_of(&untouched).await.unwrap()["seats_total"], 12);
}
