use std::collections::BTreeSet;

use chrono::Utc;
use futures::future::join_all;
use serde_json::json;

use super::assert_months_from;
use crate::harness::{CUSTOMER, Fields, License, Shop, Visitor, assert_includes, site, tally};

#[tokio::test]
async fn a_code_has_no_customer_until_it_is_redeemed_and_its_term_starts_then() {
    let shop = Shop::with_editions().await;
    let (id, codes) = shop.brand.make_codes(3, json!({"product_slug": "business"})).await;
    let code = &codes[0];
    assert_includes(
        &shop.public.status(code).await.expect(200),
        json!({"valid": false, "customer_email": null, "licenses": []}),
    );
    for answer in [
        shop.public.activate(code, &site(1)).await,
        shop.public.activate_with(code, &site(1), json!({"product_slug": "editor"})).await,
        shop.brand.try_provision(json!({"license_key": code})).await,
        shop.brand
            .post(&format!("/brands/license-keys/{code}/transfer"), json!({"customer_email": CUSTOMER}))
            .await,
    ] {
        answer.refused(409, "CODE_NOT_REDEEMED");
    }

    shop.brand.add_product("forms", json!({})).await;
    let elsewhere = json!({"license_key": code, "customer_email": CUSTOMER, "product_slug": "forms"});
    shop.public.post("/products/redemptions", elsewhere).await.refused(404, "LICENSE_NOT_FOUND");

    let before = Utc::now();
    let license = License::given_by(
        shop.product_client("editor").await.redeem_code(&code.to_lowercase(), CUSTOMER).await.expect(201),
    );

    assert_includes(
        &license.answer,
        json!({"license_key": code, "customer_email": CUSTOMER, "product_slug": "business", "seats_total": 5}),
    );
    assert_months_from(before, 12, license.answer.time("expires_at"));
    shop.public.activate_with(code, &site(1), json!({"product_slug": "editor"})).await.expect(201);
    assert_eq!(shop.brand.search(CUSTOMER).await.expect(200).each("licenses", "id"), [&license.id]);
    assert!(shop.story(&license).await.contains("redeemed the code for customer@example.com"));
    let again = shop.public.redeem_code(code, "other@example.com").await;
    assert!(!again.refused(409, "CODE_ALREADY_REDEEMED").contains(CUSTOMER));
    shop.public.redeem_code(&shop.brand.provision(json!({})).await.key, CUSTOMER).await.invalid("is no code");

    let withdrawn = shop.brand.post(&format!("/brands/batches/{id}/withdraw"), json!({})).await.expect(200);
    assert_includes(&withdrawn, json!({"count": 3, "issued": 3, "redeemed": 1}));
    shop.public.redeem_code(&codes[1], CUSTOMER).await.refused(403, "CODE_WITHDRAWN");
    assert_eq!(shop.public.standing(code).await["is_valid"], true);
    shop.assert_consistent().await;
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_eq!(shop.brand.get(&format!("/brands/batches/{id}")).await.expect(200), withdrawn);
    let file = shop.brand.with_header("accept", "text/csv").get(&format!("/brands/batches/{id}/keys")).await;
    assert_eq!(
        file.text,
        format!(
            "license_key,status\r\n{code},redeemed\r\n{},withdrawn\r\n{},withdrawn\r\n",
            codes[1], codes[2]
        )
    );
}

#[tokio::test]
async fn races_across_nodes_redeem_a_code_once_and_none_after_its_withdrawal() {
    let shop = Shop::open().await;
    let other = shop.ledger.serve().await;
    let (nodes, (id, codes)) =
        ([shop.public.clone(), other.api()], shop.brand.make_codes(33, json!({})).await);
    let redeem = async |number: usize, code| {
        nodes[number % 2].redeem_code(code, &format!("{number}@example.com")).await
    };

    let answers = join_all((0..16).map(|number| redeem(number, &codes[0]))).await;

    assert_eq!(tally(&answers), ["1 x 201", "15 x 409 CODE_ALREADY_REDEEMED"]);
    let winner = answers.iter().find(|answer| answer.status == 201).unwrap().expect(201);
    assert_eq!(
        shop.brand.get("/brands/licenses").await.expect(200).each("licenses", "customer_email"),
        [winner.text("customer_email")]
    );

    let path = format!("/brands/batches/{id}/withdraw");
    let (answers, withdrawn) = tokio::join!(
        join_all((1..33).map(|number| redeem(number, &codes[number]))),
        shop.brand.post(&path, json!({}))
    );
    assert!(answers.iter().all(|answer| ["201", "403 CODE_WITHDRAWN"].contains(&answer.outcome().as_str())));
    let redeemed = 1 + answers.iter().filter(|answer| answer.status == 201).count();
    assert_eq!(
        (withdrawn.expect(200)["redeemed"].clone(), shop.db().count("read.licenses").await),
        (json!(redeemed), redeemed)
    );
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_retry_completes_a_batch_that_was_cut_short() {
    const COUNT: usize = 1_200;
    let mut shop = Shop::open().await;
    let request =
        json!({"product_slug": "editor", "name": "Large", "count": COUNT, "seat_limit": "unlimited"});
    let stall = "CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE EXCEPTION 'full' USING ERRCODE = 'disk_full'; END $$;
        CREATE TRIGGER stall BEFORE INSERT ON events FOR EACH ROW WHEN (NEW.position > 700) EXECUTE FUNCTION stall()";
    shop.db().execute(stall).await.unwrap();
    assert!(
        shop.brand.with_idempotency_key("batch").post("/brands/batches", request.clone()).await.status >= 500
    );
    shop.db().execute("DROP TRIGGER stall ON events").await.unwrap();
    shop.restart().await;
    assert_includes(
        &shop.brand.get("/brands/batches").await.expect(200)["batches"],
        json!([{"count": COUNT, "issued": 500}]),
    );

    let once = shop.brand.with_idempotency_key("batch");
    let batch = once.post("/brands/batches", request.clone()).await.expect(201);

    assert_eq!(BTreeSet::from_iter(batch.list("keys").iter().map(ToString::to_string)).len(), COUNT);
    assert_eq!(once.post("/brands/batches", request).await.expect(201), batch);
    assert_eq!(shop.db().count("read.license_keys").await, COUNT);
    let redeemed = shop.public.redeem_code(batch["keys"][COUNT - 1].as_str().unwrap(), CUSTOMER).await;
    assert_eq!(redeemed.expect(201)["seats_total"], json!(null));
    for count in [0, 100_001] {
        shop.brand
            .post("/brands/batches", json!({"product_slug": "editor", "name": "Odd", "count": count}))
            .await
            .invalid("count");
    }
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_customer_redeems_a_code_of_their_brand_in_the_portal() {
    let shop = Shop::open().await;
    shop.brand.change_product("editor", json!({"require_api_key": true})).await.expect(200);
    let (_, own) = shop.brand.make_codes(1, json!({})).await;
    let (_, foreign) = shop.add_rival().await.make_codes(1, json!({"product_slug": "theme"})).await;
    let customer = Visitor::of_portal(&shop, "acme", CUSTOMER).await;
    let redeem = async |code| customer.submit("/portal/redeem", &[("license_key", code)]).await;

    assert_eq!(redeem(&foreign[0]).await.complaint("license_key"), "License not found.");
    assert!(customer.page(redeem(&own[0]).await.leads_to()).await.contains(&own[0]));
    redeem(&own[0]).await.complaint("license_key");
}
