//! A key as it was at an instant.

use std::collections::BTreeSet;

use chrono::{SecondsFormat, TimeDelta};
use serde_json::{Value, json};

use crate::harness::{
    CUSTOMER, Fields, RandomHistory, Shop, UNKNOWN_ID, UNKNOWN_KEY, assert_includes, encode, site,
};

async fn read_model_rows(shop: &Shop) -> BTreeSet<String> {
    let dump = shop.db().dump(&["--schema=read", "--data-only"]).await;
    let rows = BTreeSet::from_iter(dump.lines().filter(|line| line.contains('\t')).map(str::to_owned));
    assert!(!rows.is_empty());
    rows
}

#[tokio::test]
async fn random_histories_replay_to_what_the_status_route_answered_and_rebuild_to_the_same_rows() {
    let shop = Shop::open_without_rate_limits().await;
    let mut observations = Vec::new();
    for seed in 1..=4 {
        observations.extend(RandomHistory::run(&shop, seed, 50).await.observations);
    }

    let mut standings = BTreeSet::new();
    for seen in &observations {
        let path = format!("/audit/license-keys/{}?at={}&{}", seen.key, seen.at, seen.query);
        let replayed = shop.brand.get(&path).await.expect(200);
        assert_includes(&replayed, seen.status.clone());
        for license in replayed.list("licenses") {
            let sites = license.each("activations", "instance_identifier");
            assert_eq!(license["seats_used"], sites.len(), "{path}");
            assert_eq!(license["activated"], sites.iter().any(|site| seen.query.ends_with(&encode(site))));
            standings.insert(license.text("status").to_owned());
            let flags = ["activated", "in_grace", "is_expired"];
            standings.extend(flags.into_iter().filter(|flag| license[flag] == true).map(str::to_owned));
        }
    }
    let every_standing = ["activated", "cancelled", "in_grace", "is_expired", "suspended", "valid"];
    assert_eq!(Vec::from_iter(standings), every_standing);

    for seen in observations.iter().step_by(10) {
        let report = shop.brand.get(&format!("/audit/report?at={}", seen.at)).await.expect(200);
        let rows = report.list("licenses").iter().filter(|row| row["license_key"] == seen.key);
        let mut expected = seen.status.list("licenses").to_vec();
        expected.iter_mut().for_each(|license| drop(license.as_object_mut().unwrap().remove("activated")));
        assert_includes(&rows.cloned().collect(), expected.into());
    }

    let written = read_model_rows(&shop).await;
    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    assert_eq!(read_model_rows(&shop).await, written);
    assert_eq!(shop.ledger.run(&["audit", "verify"]).await.expect(0)["ok"], true);
}

#[tokio::test]
async fn an_event_counts_from_its_own_microsecond() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
    let activation = shop.public.activate(&license.key, &site(1)).await.expect(201);
    let freed = shop.public.deactivate(&license.key, &site(1)).await.expect(200);
    let ask = async |at: &str| shop.brand.get(&format!("/audit/license-keys/{}?at={at}", license.key)).await;
    let just_before = |answer: &Value, field| {
        (answer.time(field) - TimeDelta::microseconds(1)).to_rfc3339_opts(SecondsFormat::Micros, true)
    };
    let seats = async |at: &str| ask(at).await.expect(200)["licenses"][0]["activations"].clone();

    ask(&just_before(&license.answer, "created_at")).await.refused(404, "LICENSE_NOT_FOUND");
    assert_eq!(seats(license.answer.text("created_at")).await, json!([]));
    assert_eq!(seats(&just_before(&activation, "activated_at")).await, json!([]));
    assert_eq!(seats(activation.text("activated_at")).await, json!([activation]));
    assert_eq!(seats(&just_before(&freed, "deactivated_at")).await, json!([activation]));
    assert_eq!(seats(freed.text("deactivated_at")).await, json!([]));

    assert_eq!(ask("2090-01-01T23:59:59Z").await.expect(200)["valid"], true);
    assert_includes(
        &ask("2090-01-01").await.expect(200),
        json!({"at": "2090-01-01T23:59:59.999999Z", "valid": false}),
    );
    ask("yesterday").await.invalid("at");
}

#[tokio::test]
async fn activations_are_paged_across_a_keys_licenses() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let key = shop.brand.provision(json!({})).await.key;
    shop.brand.provision(json!({"product_slug": "suite", "license_key": key})).await;
    for (number, product) in ["suite", "editor", "suite"].into_iter().enumerate() {
        shop.public.activate_with(&key, &site(number), json!({"product_slug": product})).await.expect(201);
    }
    let sites = async |query: &str| -> Value {
        let pages = shop.brand.pages(&format!("/audit/license-keys/{key}?{query}"), "licenses").await;
        let of_license = |license: &Value| json!(license.each("activations", "instance_identifier"));
        pages.iter().map(|page| page.iter().map(of_license).collect::<Value>()).collect()
    };

    assert_eq!(sites("limit=2").await, json!([[[site(1)], [site(0)]], [[], [site(2)]]]));
    assert_eq!(sites("product_slug=suite").await, json!([[[site(0), site(2)]]]));
    let unsold = shop.brand.get(&format!("/audit/license-keys/{key}?product_slug=other")).await;
    unsold.refused(404, "LICENSE_NOT_FOUND");
}

#[tokio::test]
async fn a_key_is_named_by_its_text_or_its_id_and_only_texts_are_rationed() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    let (auditor, rival) = (shop.auditor().await, shop.add_rival().await);
    let path = |key: &str| format!("/audit/license-keys/{key}");
    let id = license.answer.text("license_key_id");

    for name in [id, &license.key.to_lowercase()] {
        let activations = json!([{"id": null, "license_key": "ACME-****", "instance_identifier": site(1)}]);
        assert_includes(
            &auditor.get(&path(name)).await.expect(200),
            json!({"license_key_id": id, "license_key": "ACME-****", "customer_email": CUSTOMER,
                "licenses": [{"activations": activations}]}),
        );
    }
    for ending in ["", "/events", "/disclosure"] {
        rival.get(&(path(id) + ending)).await.refused(404, "LICENSE_NOT_FOUND");
        auditor.get(&(path(UNKNOWN_ID) + ending)).await.refused(404, "LICENSE_NOT_FOUND");
    }

    for number in 2..60 {
        auditor.get(&path(&format!("ACME-GUESS-{number}"))).await.refused(404, "LICENSE_NOT_FOUND");
    }
    auditor.get(&path(UNKNOWN_KEY)).await.refused(429, "RATE_LIMITED");
    auditor.get(&path(&license.key)).await.refused(429, "RATE_LIMITED");
    auditor.get(&path(id)).await.expect(200);
}
