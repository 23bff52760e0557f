//! Editions, prices, orders, trials and codes.

use serde_json::json;

use super::recorder::{Recorder, seat};
use crate::compatibility::exchange::Caller;
use crate::harness::{Deal, Fields, merged, with_fields};

pub async fn record(recorder: &mut Recorder) {
    products(recorder).await;
    orders(recorder).await;
    trials(recorder).await;
    codes(recorder).await;
}

async fn products(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let prices =
        json!([{"price": 179, "interval": "year"}, {"price": 549, "interval": "once", "lifetime": true}]);
    for product in [
        json!({"slug": "gallery", "name": "Gallery", "duration_years": 100, "trial_days": 36_500, "offline_days": 7}),
        json!({"slug": "gallery-max", "name": "Gallery Max", "edition_of": "gallery", "updates_days": 36_500,
            "seats_per_unit": 5, "prices": prices}),
    ] {
        recorder.write(brand.post("/brands/products", product), 201).await;
    }
    for is_archived in [true, false] {
        recorder
            .write(brand.patch("/brands/products/gallery-max", json!({"archived": is_archived})), 200)
            .await;
    }
    let bundle = json!({"slug": "studio", "name": "Studio", "product_slugs": ["gallery-max", "backup"]});
    recorder.write(brand.post("/brands/bundles", bundle), 201).await;
    let prices = json!({"prices": [{"price": 25, "stripe_price_id": "price_studio"}]});
    recorder.write(brand.patch("/brands/bundles/studio", prices), 200).await;
}

async fn orders(recorder: &mut Recorder) {
    let (brand, items) = (
        recorder.brand(),
        json!([{"product_slug": "gallery"}, {"product_slug": "backup", "expires_at": "lifetime"}]),
    );
    let order = json!({"customer_email": "order@example.com", "licenses": items});
    let key = recorder.write(brand.post("/brands/license-keys", order), 201).await;
    let license = format!("/brands/licenses/{}", key["licenses"][0].text("id"));
    recorder.write(brand.patch(&license, json!({"product_slug": "gallery-max"})), 200).await;
    recorder
        .get_later(&Caller::Anyone, &[&format!("/licenses/{}/status?product_slug=gallery", key.text("key"))]);
    recorder.write_later(brand.post(&format!("{license}/renew"), json!({"months": 1})), 200);
}

async fn trials(recorder: &mut Recorder) {
    let trial = |instance: &str, more| {
        Caller::Anyone.post(
            "/products/trials",
            merged(json!({"product_slug": "gallery", "instance_identifier": instance}), more),
        )
    };
    let device = |disk| json!({"components": {"cpu": "c", "board": "b", "disk": disk}});
    let bought = recorder.write(trial("bought.example.com", json!({})), 201).await;
    recorder
        .write(trial("laptop", merged(device("old"), json!({"customer_email": "trial@example.com"}))), 201)
        .await;

    let license =
        recorder.shop.brand.get(&format!("/brands/licenses/{}", bought.text("license_id"))).await.expect(200);
    let deal = Deal { price: "price_studio", seats: 1, ..Deal::new("studio") };
    let named = json!({"metadata": {"license_key_id": license["license_key_id"]}});
    recorder.shop.hear(&[with_fields(deal.subscription("created", "incomplete"), named)]).await;
    recorder.shop.hear(&deal.payment()).await;

    recorder.read_later(
        Caller::Anyone.post("/products/activations", seat(bought.text("license_key"), "bought.example.com")),
        201,
    );
    for (instance, more) in [
        ("laptop", json!({})),
        ("desktop", json!({"customer_email": "trial@example.com"})),
        ("desktop", device("new")),
    ] {
        recorder.read_later(trial(instance, more), 409);
    }
}

async fn codes(recorder: &mut Recorder) {
    let brand = recorder.brand();
    let redeem = |code| {
        Caller::Anyone
            .post("/products/redemptions", json!({"license_key": code, "customer_email": "fan@example.com"}))
    };
    let batch = || {
        brand.post(
            "/brands/batches",
            json!({"product_slug": "gallery", "name": "Deal", "count": 2, "lifetime": true}),
        )
    };
    // A retry shows a batch as it is by then, so these two are made without an `Idempotency-Key`.
    let root = recorder.shop.node.root();
    let (open, withdrawn) = (batch().send(&root).await.answer, batch().send(&root).await.answer);
    recorder.write(batch(), 201).await;

    recorder.write(redeem(open["keys"][0].clone()), 201).await;
    recorder
        .write(brand.post(&format!("/brands/batches/{}/withdraw", withdrawn.text("id")), json!({})), 200)
        .await;
    recorder.get_later(&brand, &["/brands/batches", &format!("/brands/batches/{}/keys", open.text("id"))]);
    recorder.read_later(redeem(withdrawn["keys"][0].clone()), 403);
    recorder.write_later(redeem(open["keys"][1].clone()), 201);
}
