//! Signed tokens, for members' devices and for activated instances.

use chrono::TimeDelta;
use futures::future::join_all;
use serde_json::{Value, json};

use crate::harness::{
    Answer, CUSTOMER, Client, Fields, License, Shop, UNKNOWN_KEY, assert_includes, days_from_now, merged,
    tally,
};

pub const AWKWARD: &str = "Zoë 株式会社 😀 \"quoted\" 'a/b\\c' </script> \u{1}\t\n\u{7f}\u{2028} end";

pub async fn open_shop() -> Shop {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    shop
}

/// A new organization's license, and its owner.
pub async fn owned_license(shop: &Shop, name: &str, email: &str, terms: Value) -> (License, Client) {
    let new = json!({"name": name, "members": [{"email": email, "role": "owner"}]});
    let organization = shop.brand.post("/brands/organizations", new).await.expect(201);
    let license = shop.brand.provision(merged(json!({"organization_id": organization["id"]}), terms)).await;
    (license, shop.customer(email).await)
}

/// A key that is active on `laptop`.
pub async fn activated(shop: &Shop) -> String {
    let key = shop.brand.provision(json!({})).await.key;
    shop.public.activate(&key, "laptop").await.expect(201);
    key
}

pub async fn ask(client: &Client, key: &str, more: Value) -> Answer {
    client
        .post("/products/tokens", merged(json!({"license_key": key, "instance_identifier": "laptop"}), more))
        .await
}

pub async fn token(client: &Client, key: &str) -> Value {
    ask(client, key, json!({})).await.expect(200)["license_token"].take()
}

pub async fn validate(member: &Client, key: &str, more: Value) -> Answer {
    let request = json!({"license_key": key, "hardware_id": "laptop", "version": "1.4.2"});
    member.post("/license/validate", merged(request, more)).await
}

#[tokio::test]
async fn both_routes_give_the_same_signed_token() {
    let shop = open_shop().await;
    let expiry = days_from_now(30);
    let terms = json!({"expires_at": expiry.replace('Z', ".25Z")});
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, terms).await;
    shop.brand.amend(&license, json!({"features": ["export"], "allowed_versions": ["^1"]})).await;
    let root = shop.node.root();

    for answer in
        [validate(&member, &license.key, json!({})).await, ask(&shop.public, &license.key, json!({})).await]
    {
        let answer = answer.expect(200);
        let token = &answer["license_token"];
        let expected = json!({
            "kind": "device_token", "brand": "acme", "product_slug": "editor", "license_id": license.id,
            "license_key": license.key, "tier": "EDITOR", "features": ["export"], "expires_at": expiry,
            "max_seats": 3, "allowed_versions": ["^1"], "hardware_id": "laptop",
            "edition": "editor", "is_trial": false, "updates_until": null,
            "issued_at": token["issued_at"], "valid_until": answer["valid_until"],
            "key_id": root.signing_keys().await["keys"][0]["kid"], "signature": token["signature"],
        });
        assert_eq!(*token, expected);
        assert_eq!(token.time("valid_until") - token.time("issued_at"), TimeDelta::hours(24));
        assert_eq!(token.text("issued_at").len(), "2027-01-31T12:00:00Z".len());
        let tampered = merged(token.clone(), json!({"hardware_id": "desktop"}));
        assert_eq!(root.verify(&[token, &tampered]).await, [true, false]);
    }
}

#[tokio::test]
async fn python_accepts_tokens_with_any_text() {
    let shop = open_shop().await;
    shop.brand.add_product("odd", json!({"tier": AWKWARD, "features": [AWKWARD]})).await;
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, json!({"product_slug": "odd"})).await;

    let by_member = validate(&member, &license.key, json!({"hardware_id": AWKWARD, "nonce": AWKWARD})).await;
    let by_key =
        ask(&shop.public, &license.key, json!({"instance_identifier": AWKWARD, "nonce": AWKWARD})).await;

    for token in [by_member, by_key].map(|answer| answer.expect(200)["license_token"].take()) {
        let texts = json!({"hardware_id": AWKWARD, "nonce": AWKWARD, "tier": AWKWARD, "features": [AWKWARD]});
        assert_includes(&token, merged(texts, json!({"expires_at": null, "max_seats": null})));
        assert_eq!(shop.node.root().verify(&[&token]).await, [true]);
    }
}

#[tokio::test]
async fn thirty_two_devices_racing_for_three_seats_get_three_tokens() {
    let shop = open_shop().await;
    let (license, _) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    let (other_node, login) = (shop.ledger.serve().await, shop.brand.token_for(CUSTOMER).await);
    let members = [shop.node.api(), other_node.api()].map(|api| api.with_token(&login));

    let race =
        (0..32).map(|n| validate(&members[n % 2], &license.key, json!({"hardware_id": format!("pc-{n}")})));
    let answers = join_all(race).await;

    assert_eq!(tally(&answers), ["3 x 200", "29 x 403 SEAT_LIMIT_REACHED"]);
    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 3);
    for (n, answer) in answers.iter().enumerate() {
        let again = validate(&members[0], &license.key, json!({"hardware_id": format!("pc-{n}")})).await;
        assert_eq!(again.status, answer.status, "{again}");
        if again.status == 403 {
            let full = json!({"error": "Device limit (3) exceeded", "active_devices": 3, "limit": 3});
            assert_includes(&again.expect(403), full);
        }
    }
}

#[tokio::test]
async fn hardware_ids_are_exact_and_sites_are_not() {
    let shop = open_shop().await;
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    for hardware_id in ["pc.local", "PC.local", " PC.local "] {
        let answer = validate(&member, &license.key, json!({"hardware_id": hardware_id})).await.expect(200);
        assert_eq!(answer["license_token"]["hardware_id"], hardware_id);
    }
    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 2);

    shop.public.activate(&license.key, "https://example.com").await.expect(201);
    let answer = ask(&shop.public, &license.key, json!({"instance_identifier": "WWW.Example.com/"})).await;
    assert_eq!(answer.expect(200)["license_token"]["hardware_id"], "WWW.Example.com/");
}

#[tokio::test]
async fn a_version_that_is_not_allowed_gets_no_token_and_no_seat() {
    let shop = open_shop().await;
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    validate(&member, &license.key, json!({"version": "nightly"})).await.expect(200);
    shop.brand.amend(&license, json!({"allowed_versions": [">=1.2, <2", "=3.0.0"]})).await;

    for (version, outcome) in [
        ("1.2.0", "200"),
        ("3.0.0", "200"),
        ("1.1.9", "403 VERSION_NOT_ALLOWED"),
        ("2.0.0", "403 VERSION_NOT_ALLOWED"),
        ("nightly", "403 VERSION_NOT_ALLOWED"),
    ] {
        assert_eq!(
            validate(&member, &license.key, json!({"version": version})).await.outcome(),
            outcome,
            "{version}"
        );
        assert_eq!(
            ask(&shop.public, &license.key, json!({"version": version})).await.outcome(),
            outcome,
            "{version}"
        );
    }
    let newcomer = validate(&member, &license.key, json!({"version": "2.0.0", "hardware_id": "new"})).await;
    assert_eq!(newcomer.refused(403, "VERSION_NOT_ALLOWED"), "Version 2.0.0 not allowed for EDITOR tier");
    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 1);
}

#[tokio::test]
async fn a_license_that_is_not_usable_gets_no_token() {
    let shop = open_shop().await;
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    validate(&member, &license.key, json!({})).await.expect(200);

    for (change, code, status_by_key) in [
        (json!({"expires_at": days_from_now(-1)}), "LICENSE_EXPIRED", 400),
        (json!({"status": "suspended"}), "LICENSE_SUSPENDED", 403),
        (json!({"status": "cancelled"}), "LICENSE_CANCELLED", 403),
    ] {
        shop.brand.amend(&license, change).await;
        validate(&member, &license.key, json!({})).await.refused(403, code);
        ask(&shop.public, &license.key, json!({})).await.refused(status_by_key, code);
    }
}

#[tokio::test]
async fn a_token_ends_with_the_grace_period() {
    let shop = open_shop().await;
    shop.brand.add_product("lenient", json!({"grace_days": 2})).await;
    let expiry = chrono::Utc::now() - TimeDelta::hours(47);
    let license =
        shop.brand.provision(json!({"product_slug": "lenient", "expires_at": expiry.to_rfc3339()})).await;
    shop.public.activate(&license.key, "laptop").await.expect(201);

    let token = token(&shop.public, &license.key).await;

    assert_eq!(token.time("valid_until").timestamp(), (expiry + TimeDelta::days(2)).timestamp());
}

#[tokio::test]
async fn only_an_active_instance_gets_a_token_by_key() {
    let shop = open_shop().await;
    let key = activated(&shop).await;
    ask(&shop.public, &key, json!({"instance_identifier": "desktop"})).await.refused(403, "NOT_ACTIVATED");
    token(&shop.public, &key).await;

    shop.public.deactivate(&key, "laptop").await.expect(200);

    ask(&shop.public, &key, json!({})).await.refused(403, "NOT_ACTIVATED");
}

#[tokio::test]
async fn only_a_member_validates_a_device() {
    let shop = open_shop().await;
    let (license, _) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    let (_, outsider) = owned_license(&shop, "Globex", "outsider@example.com", json!({})).await;
    let (loner, unowned) = (shop.customer("loner@example.com").await, shop.brand.provision(json!({})).await);

    for key in [&license.key, &unowned.key, UNKNOWN_KEY] {
        validate(&outsider, key, json!({})).await.refused(404, "LICENSE_NOT_FOUND");
        validate(&loner, key, json!({})).await.refused(403, "FORBIDDEN");
        validate(&shop.public, key, json!({})).await.refused(401, "UNAUTHORIZED");
    }
    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 0);
}

#[tokio::test]
async fn a_product_may_require_a_member_or_an_api_key() {
    let shop = open_shop().await;
    shop.brand.add_product("guarded", json!({"require_member": true, "require_api_key": true})).await;
    let (license, member) =
        owned_license(&shop, "Initech", CUSTOMER, json!({"product_slug": "guarded"})).await;

    validate(&member, &license.key, json!({})).await.expect(200);

    ask(&shop.public, &license.key, json!({})).await.refused(401, "UNAUTHORIZED");
    token(&shop.product_client("guarded").await, &license.key).await;
}

#[tokio::test]
async fn both_routes_count_guessed_keys() {
    let shop = open_shop().await;
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    validate(&member, &license.key, json!({})).await.expect(200);
    for n in 0..30 {
        validate(&member, &format!("GUESS-{n}"), json!({})).await.refused(404, "LICENSE_NOT_FOUND");
        ask(&shop.public, &format!("OTHER-{n}"), json!({})).await.refused(404, "LICENSE_NOT_FOUND");
    }

    validate(&member, UNKNOWN_KEY, json!({})).await.refused(429, "RATE_LIMITED");
    ask(&shop.public, UNKNOWN_KEY, json!({})).await.refused(429, "RATE_LIMITED");
    validate(&member, &license.key, json!({})).await.expect(200);
    token(&shop.public, &license.key).await;
}

#[tokio::test]
async fn bad_input_names_its_field() {
    let shop = open_shop().await;
    let (license, member) = owned_license(&shop, "Initech", CUSTOMER, json!({})).await;
    for bad in [json!(""), json!("x".repeat(501)), json!(1.5), json!("a\0b")] {
        for field in ["license_key", "hardware_id", "version", "nonce"] {
            validate(&member, &license.key, json!({field: bad})).await.invalid(field);
        }
        for field in ["license_key", "instance_identifier", "version", "nonce"] {
            ask(&shop.public, &license.key, json!({field: bad})).await.invalid(field);
        }
    }
    validate(&member, &license.key, json!({"version": null})).await.invalid("version");
    validate(&member, &license.key, json!({"from_a_newer_client": true})).await.expect(200);
}
