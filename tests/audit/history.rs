//! The event feed, a key's history in words, and the values behind its digests.

use ring::{digest, hmac};
use serde_json::{Value, json};

use crate::harness::{CUSTOMER, Client, Fields, Shop, assert_includes, site};

/// The positions on each page of the feed.
async fn positions(client: &Client, query: &str) -> Vec<Vec<u64>> {
    let (mut pages, mut from) = (Vec::new(), json!(0));
    while !from.is_null() {
        let page = client.get(&format!("/audit/events?from={from}&{query}")).await.expect(200);
        pages.push(page.list("events").iter().map(|event| event["position"].as_u64().unwrap()).collect());
        assert_ne!(page["next_from"], from);
        from = page["next_from"].clone();
    }
    pages
}

#[tokio::test]
async fn the_feed_pages_through_the_brands_own_log() {
    let shop = Shop::open().await;
    shop.add_rival().await.provision(json!({"product_slug": "theme"})).await;
    let license = shop.brand.provision(json!({})).await;
    let activated = shop.public.activate(&license.key, &site(1)).await;

    assert_eq!(positions(&shop.brand, "limit=4").await, [vec![0, 1, 2, 3], vec![4, 5]]);
    assert_eq!(positions(&shop.brand, "limit=3").await, [[0, 1, 2], [3, 4, 5]]);
    let last = shop.brand.get("/audit/events?from=5").await.expect(200);
    assert_includes(
        &last,
        json!({"log_size": 6, "next_from": null, "events": [{
            "type": "LicenseActivated", "actor": "key_holder", "request_id": activated.header("x-request-id"),
            "stream": license.answer["license_key_id"], "data": {"license_id": license.id},
        }]}),
    );
    let event = &last["events"][0];
    assert_eq!(event.time("at"), activated.expect(201).time("activated_at"));
    assert_eq!(event.text("at").len(), "2030-01-01T00:00:00.000000Z".len());
    let entry = serde_json::from_str(event.text("entry")).unwrap();
    assert_includes(&entry, json!({"position": 5, "payload": event["data"]}));

    let beyond = shop.brand.get(&format!("/audit/events?from={}", u64::MAX)).await.expect(200);
    assert_eq!(beyond, json!({"events": [], "next_from": null, "log_size": 6}));
    for (query, field) in [
        ("from=-1", "from"),
        ("limit=0", "limit"),
        ("type=Sold", "type"),
        ("since=x", "since"),
        ("typo=1", "typo"),
    ] {
        shop.brand.get(&format!("/audit/events?{query}")).await.invalid(field);
    }
}

#[tokio::test]
async fn the_feed_is_filtered_by_type_and_time() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;
    let mut times = Vec::new();
    for number in 0..3 {
        times.push(
            shop.public.activate(&key, &site(number)).await.expect(201).text("activated_at").to_owned(),
        );
    }
    let found = async |query: &str| positions(&shop.brand, query).await.concat();

    assert_eq!(found("type=LicenseActivated&limit=2").await, [5, 6, 7]);
    assert_eq!(found(&format!("since={}", times[1])).await, [6, 7]);
    assert_eq!(found(&format!("type=LicenseActivated&until={}", times[1])).await, [5, 6]);
    assert_eq!(
        found(&format!("since={0}&until={0}", &times[1][..10])).await.iter().filter(|at| **at == 6).count(),
        1
    );
    assert!(found("type=LicenseRenewed").await.is_empty());

    // Enough to need several statements.
    let filler = "WITH log AS (UPDATE logs SET size = size + 45000 RETURNING brand) INSERT INTO events \
        SELECT 'search', gen_random_uuid(), 1, 'CustomerSearched', '1', \
            '{\"at\":\"2020-01-01T00:00:00.000000Z\",\"type\":\"CustomerSearched\",\"license_key_ids\":[]}', \
            json_build_object('actor', 'operator', 'request_id', brand), brand, position \
        FROM log, generate_series(8, 45007) position";
    shop.db().execute(filler).await.unwrap();
    shop.brand.provision(json!({})).await;
    assert_eq!(found("type=LicenseProvisioned").await, [4, 45_009]);
}

#[tokio::test]
async fn a_history_says_who_did_what_when_and_why() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({"name": "Suite", "grace_days": 1})).await;
    let billing = shop.brand.issue_api_key(json!({"scope": "brand", "name": "Billing"})).await;
    let billing = shop.public.with_api_key(&billing);
    let license = billing.provision(json!({"expires_at": "2090-01-01"})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    shop.public.deactivate(&license.key, &site(1)).await.expect(200);
    for changes in [
        json!({"status": "suspended", "reason": "Invoice \"7\" <overdue>"}),
        json!({"status": "valid"}),
        json!({"status": "cancelled"}),
        json!({"status": "valid"}),
        json!({"expires_at": null}),
        json!({"expires_at": "2080-01-01"}),
        json!({"features": ["sso", "api"]}),
        json!({"allowed_versions": ["^1", "^2"]}),
        json!({"product_slug": "suite"}),
    ] {
        billing.amend(&license, changes).await;
    }

    let path = format!("/audit/license-keys/{}/events?limit=5", license.key);
    let pages = shop.auditor().await.pages(&path, "events").await;

    assert_eq!(pages[0].len(), 5);
    let mut told = Vec::new();
    for event in pages.concat() {
        let when = event.time("at").format("On %F at %T UTC, ").to_string();
        told.push(event.text("summary").strip_prefix(&when).unwrap().replace("the API key \"Billing\"", "B"));
    }
    assert_eq!(
        told,
        [
            "B issued the key to customer@example.com.",
            "B provisioned the Editor license with 3 seats and an expiry on 2090-01-01 at 23:59:59 UTC.",
            "the key's holder activated the Editor license on https://site-1.example.com (1 of 3 seats in use).",
            "the key's holder deactivated the Editor license on https://site-1.example.com (0 of 3 seats in use).",
            "B suspended the Editor license. Reason: Invoice \"7\" <overdue>",
            "B lifted the suspension of the Editor license.",
            "B cancelled the Editor license.",
            "B lifted the cancellation of the Editor license.",
            "B renewed the Editor license, from an expiry on 2090-01-01 at 23:59:59 UTC to no expiry.",
            "B shortened the Editor license, from no expiry to an expiry on 2080-01-01 at 23:59:59 UTC.",
            "B set the features of the Editor license to sso, api.",
            "B set the versions that the Editor license allows to ^1 or ^2.",
            "B changed a license's plan to Suite.",
            "B set the Suite license to unlimited seats.",
            "B set the Suite license to 1 day of grace.",
            "B set the tier of the Suite license to SUITE.",
            "B set the features of the Suite license to none.",
            "B set the versions that the Suite license allows to all.",
        ]
    );
}

#[tokio::test]
async fn a_disclosure_recomputes_to_the_digests_in_the_log() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, "HTTPS://www.Example.com/").await.expect(201);
    shop.brand.amend(&license, json!({"status": "suspended", "seat_limit": 1, "reason": "Overdue"})).await;
    let auditor = shop.auditor().await;
    let log = auditor.get("/audit/events").await.expect(200);
    let path = format!("/audit/license-keys/{}/disclosure", license.key);
    let logged = |record: &Value| &log["events"][record["position"].as_u64().unwrap() as usize]["data"];

    let records = shop.brand.pages(&format!("{path}?limit=1"), "records").await.concat();

    let fields =
        [("license_key", "key"), ("email", "customer"), ("activation", "activation"), ("reason", "reason")];
    assert_eq!(records.len(), fields.len());
    for (record, (kind, field)) in records.iter().zip(fields) {
        let text = format!("{}\n{}", record.text("kind"), record.text("value"));
        let salted = [hex::decode(record.text("salt")).unwrap(), text.into()].concat();
        let digest = hex::encode(digest::digest(&digest::SHA256, &salted));
        assert_eq!(logged(record)[field], json!({"id": record["id"], "digest": digest}));
        assert_includes(record, json!({"kind": kind, "digest": digest, "erased": false}));
    }

    let shown = auditor.get(&path).await.expect(200);
    let withheld = json!({"value": null, "salt": null, "erased": false});
    assert_includes(
        &shown,
        json!({"customer_email": CUSTOMER, "records": [withheld, records[1], withheld, records[3]]}),
    );
    let secret = hmac::Key::new(hmac::HMAC_SHA256, &hex::decode(shown.text("instance_secret")).unwrap());
    let digest = hex::encode(hmac::sign(&secret, b"example.com"));
    assert_eq!(logged(&shown["records"][2])["instance"], digest);
    assert_eq!(
        shown["records"][2]["instance"],
        json!({"identifier": "HTTPS://www.Example.com/", "normalized": "example.com", "digest": digest})
    );
}

#[tokio::test]
async fn erased_values_read_as_erased() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let activation = shop.public.activate(&license.key, &site(1)).await.expect(201);
    shop.brand.amend(&license, json!({"seat_limit": 5, "reason": "Asked by phone"})).await;
    shop.brand.post("/brands/customers/erase", json!({"customer_email": CUSTOMER})).await.expect(200);
    let (id, at) = (license.answer.text("license_key_id"), activation.text("activated_at"));
    let ask =
        async |ending: &str| shop.brand.get(&format!("/audit/license-keys/{id}{ending}")).await.expect(200);

    let history = ask("/events").await;
    let endings = [
        "issued the key to [erased].",
        "with 3 seats and no expiry.",
        "on [erased] (1 of 3 seats in use).",
        "to 5 seats. Reason: [erased]",
        "cancelled the Editor license to erase its customer.",
        "erased the customer's email, key, sites and reasons.",
    ];
    assert_eq!(history.list("events").len(), endings.len());
    for (summary, ending) in history.each("events", "summary").into_iter().zip(endings) {
        assert!(summary.ends_with(ending), "{summary}");
    }
    assert_includes(
        &ask(&format!("?at={at}")).await,
        json!({"license_key": "ACME-****", "customer_email": null, "valid": true,
            "licenses": [{"activations": [{"id": null, "instance_identifier": "[erased]"}]}]}),
    );
    let erased = json!({"erased": true, "value": null, "instance": null});
    assert_includes(&ask("/disclosure").await, json!({"instance_secret": null, "records": vec![erased; 4]}));
    assert_includes(
        &shop.brand.get("/audit/report").await.expect(200),
        json!({"licenses": [{"license_key": "ACME-****", "customer_email": null, "status": "cancelled"}]}),
    );
    shop.brand.get(&format!("/audit/license-keys/{}", license.key)).await.refused(404, "LICENSE_NOT_FOUND");
}
