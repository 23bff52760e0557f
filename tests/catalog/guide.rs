//! Runs the pricing guide as it is written.

use serde_json::json;

use crate::harness::{Deal, Fields, Shop, WEBHOOK_SECRET, assert_includes, with_fields};

const GUIDE: &str = include_str!("../../docs/guides/pricing.md");

#[tokio::test]
async fn the_pricing_guide_sets_up_a_price_list_that_sells() {
    let shop = Shop::open_with(&[("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET)]).await;
    let commands =
        String::from_iter(GUIDE.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0));
    let (address, api_key) = (shop.node.address(), &shop.api_key);
    let setup = format!(
        "API=http://{address}/api/v1 AUTH='X-API-Key: {api_key}'\ncurl() {{ command curl -sS --fail-with-body \"$@\"; }}"
    );

    let output = shop.ledger.shell(&format!("{setup}\n{commands}")).await.text();

    assert!(output.contains(r#""expiry":"kept""#) && output.contains(r#""activated":true"#), "{output}");
    let plans = shop.public.get("/subscriptions/plans").await.expect(200);
    assert_eq!(plans.each("plans", "id"), ["gallery", "gallery-business", "gallery-agency"]);
    assert!(
        plans.list("plans").iter().all(|plan| plan.each("prices", "interval") == ["month", "year", "once"])
    );
    let licenses = shop.brand.get("/brands/licenses").await.expect(200);
    assert_includes(
        &licenses["licenses"],
        json!([
            {"customer_email": "buyer@example.com", "tier": "business", "is_trial": false, "seats_used": 1, "seats_total": 5},
            {"customer_email": "studio@example.com", "tier": "agency", "expires_at": null, "seats_total": null},
            {"customer_email": "studio@example.com", "tier": "DARKROOM", "expires_at": null, "seats_total": null},
            {"customer_email": "fan@example.com", "tier": "business", "expires_at": null},
        ]),
    );
    let darkroom = &licenses["licenses"][2];
    assert_eq!(
        (darkroom.time("updates_until").date_naive() - darkroom.time("created_at").date_naive()).num_days(),
        365
    );
    let batch = &shop.brand.get("/brands/batches").await.expect(200)["batches"][0];
    assert!(batch["issued"] == 200 && batch["redeemed"] == 1 && batch["withdrawn_at"].is_string(), "{batch}");

    let (yearly, for_life) =
        (Deal { price: "price_business_year", seats: 1, ..Deal::new("yearly") }, Deal::new("life"));
    shop.hear(&yearly.purchase()).await;
    let items = json!({"metadata": {}, "line_items": {"data": [{"price": {"id": "price_agency_life"}, "quantity": 1}]}});
    shop.hear(&[with_fields(for_life.sale("", "paid"), items)]).await;
    assert_includes(&shop.license_of(&yearly).await.unwrap(), json!({"tier": "business", "seats_total": 5}));
    assert_includes(
        &shop.license_of(&for_life).await.unwrap(),
        json!({"tier": "agency", "seats_total": null, "expires_at": null}),
    );
    shop.assert_consistent().await;
}
