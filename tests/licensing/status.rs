//! Anyone who holds a key can check what it entitles them to.

use chrono::{SecondsFormat, SubsecRound, TimeDelta, Utc};
use serde_json::json;

use crate::harness::{CUSTOMER, Shop, UNKNOWN_KEY, assert_includes, days_from_now, site, wait_until};

#[tokio::test]
async fn status_lists_every_license_on_the_key_with_its_seats() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({"name": "Suite"})).await;
    let editor = shop.brand.provision(json!({"expires_at": "2099-12-31T23:59:59Z"})).await;
    let suite = shop.brand.provision(json!({"license_key": editor.key, "product_slug": "suite"})).await;
    shop.public.activate(&editor.key, &site(1)).await.expect(201);

    let status = shop.public.status(&editor.key).await.expect(200);

    let expected = json!({
        "license_key": editor.key,
        "customer_email": CUSTOMER,
        "valid": true,
        "licenses": [
            {
                "license_id": editor.id, "product": "Editor", "product_slug": "editor", "status": "valid",
                "expires_at": "2099-12-31T23:59:59Z", "seats_used": 1, "seats_total": 3,
                "is_valid": true, "is_expired": false, "in_grace": false,
            },
            {
                "license_id": suite.id, "product": "Suite", "product_slug": "suite", "status": "valid",
                "expires_at": null, "seats_used": 0, "seats_total": null,
                "is_valid": true, "is_expired": false, "in_grace": false,
            },
        ],
    });
    assert_includes(&status, expected);
}

#[tokio::test]
async fn a_key_is_valid_when_a_listed_license_is_usable() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let editor = shop.brand.provision(json!({})).await;
    let suite = shop.brand.provision(json!({"license_key": editor.key, "product_slug": "suite"})).await;
    shop.brand.amend(&editor, json!({"status": "suspended"})).await;

    for (query, valid, licenses) in [
        ("", true, json!([{"license_id": editor.id}, {"license_id": suite.id}])),
        ("product_slug=editor", false, json!([{"license_id": editor.id}])),
        ("product_slug=suite", true, json!([{"license_id": suite.id}])),
    ] {
        let status = shop.public.status_with(&editor.key, query).await.expect(200);
        assert_includes(&status, json!({"valid": valid, "licenses": licenses}));
    }
}

#[tokio::test]
async fn status_says_where_an_instance_is_activated() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let key = shop.brand.provision(json!({})).await.key;
    shop.brand.provision(json!({"license_key": key, "product_slug": "suite"})).await;
    let assert_activated = async |instance: &str, [editor, suite]: [bool; 2]| {
        let status =
            shop.public.status_with(&key, &format!("instance_identifier={instance}")).await.expect(200);
        assert_includes(&status["licenses"], json!([{"activated": editor}, {"activated": suite}]));
    };
    assert_activated("shop.example.com", [false, false]).await;

    shop.public
        .activate_with(&key, "https://shop.example.com", json!({"product_slug": "suite"}))
        .await
        .expect(201);
    assert_activated("WWW.shop.example.com", [false, true]).await;
    assert_activated("blog.example.com", [false, false]).await;

    shop.public.deactivate(&key, "shop.example.com").await.expect(200);
    assert_activated("shop.example.com", [false, false]).await;
}

#[tokio::test]
async fn a_license_is_usable_until_its_grace_has_run_out() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({"grace_days": 7})).await;

    for (expires_in_days, is_valid, in_grace, activation) in
        [(1, true, false, "201"), (-6, true, true, "201"), (-8, false, false, "400 LICENSE_EXPIRED")]
    {
        let terms = json!({"product_slug": "suite", "expires_at": days_from_now(expires_in_days)});
        let license = shop.brand.provision(terms).await;

        let expected =
            json!({"status": "valid", "is_valid": is_valid, "in_grace": in_grace, "is_expired": !is_valid});
        assert_includes(&license.answer, expected.clone());
        assert_includes(&shop.public.standing(&license.key).await, expected);
        assert_eq!(shop.public.activate(&license.key, &site(1)).await.outcome(), activation);
    }
}

#[tokio::test]
async fn a_license_expires_on_time_with_no_event_however_often_it_is_checked() {
    let shop = Shop::open().await;
    let expiry = Utc::now().trunc_subsecs(0) + TimeDelta::seconds(2);
    let terms = json!({"expires_at": expiry.to_rfc3339_opts(SecondsFormat::Secs, true)});
    let license = shop.brand.provision(terms).await;

    wait_until("the license has expired", async || {
        let asked_at = Utc::now();
        let valid = shop.public.status(&license.key).await.expect(200)["valid"] == true;
        if valid {
            // The node's clock counts whole microseconds.
            assert!(asked_at.trunc_subsecs(6) <= expiry, "valid at {asked_at}, after {expiry}");
        } else {
            assert!(Utc::now() > expiry, "not valid before {expiry}");
        }
        !valid
    })
    .await;

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn a_node_shows_its_own_writes_at_once_with_or_without_its_cache() {
    for settings in [&[][..], &[("LEDGER_CACHE_MIB", "0")]] {
        let shop = Shop::open_with(settings).await;
        let license = shop.brand.provision(json!({"seat_limit": 100})).await;

        for number in 1..=10 {
            shop.public.activate(&license.key, &site(number)).await.expect(201);
            assert_eq!(shop.public.standing(&license.key).await["seats_used"], number);

            shop.brand.amend(&license, json!({"seat_limit": 100 + number})).await;
            assert_eq!(shop.public.standing(&license.key).await["seats_total"], 100 + number);
        }
    }
}

#[tokio::test]
async fn an_unknown_key_or_product_is_not_found() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let key = shop.brand.provision(json!({})).await.key;

    shop.public.status(UNKNOWN_KEY).await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.status_with(&key, "product_slug=suite").await.refused(404, "LICENSE_NOT_FOUND");
    shop.public.status_with(&key, "product_slug=unknown").await.refused(404, "LICENSE_NOT_FOUND");
}
