//! An organization's licenses as its members see them, and public validation.

use serde_json::{Value, json};

use crate::harness::{
    Answer, Client, Fields, MEMBER, OWNER, Shop, UNKNOWN_KEY, assert_includes, days_from_now, site,
};

async fn validate(client: &Client, key: impl Into<Value>) -> Answer {
    client.post("/licenses/validate/", json!({"key_string": key.into()})).await
}

#[tokio::test]
async fn members_list_their_organizations_licenses() {
    let shop = Shop::open().await;
    let (id, newer) =
        (shop.brand.add_organization("Studio").await, shop.brand.add_organization("Newer").await);
    shop.brand.add_product("suite", json!({"features": ["sso"]})).await;
    let older = shop.brand.provision(json!({"organization_id": id})).await;
    let usable = shop.brand.provision(json!({"organization_id": id, "product_slug": "suite"})).await;
    let expired = shop.brand.provision(json!({"organization_id": id, "expires_at": days_from_now(-1)})).await;
    let cancelled = shop.brand.provision(json!({"organization_id": id})).await;
    shop.brand.amend(&cancelled, json!({"status": "cancelled"})).await;
    let member = shop.customer(MEMBER).await;

    let all = member.get("/licenses/").await.expect(200);
    assert_eq!(all.each("licenses", "id"), [&older.id, &usable.id, &expired.id, &cancelled.id]);
    assert_includes(
        &all,
        json!({"count": 4, "active_license": {"id": usable.id, "key_string": usable.key, "tier": "SUITE"}}),
    );
    assert_includes(
        &all["licenses"][1],
        json!({"features": ["sso"], "expiry_date": null, "is_active": true, "is_expired": false, "is_valid": true,
            "auto_renew": false, "cancel_at_period_end": false, "stripe_subscription_id": null}),
    );
    assert_includes(&all["licenses"][2], json!({"is_active": true, "is_expired": true, "is_valid": false}));

    let ids = async |query: &str| {
        member.get(&format!("/licenses/?{query}")).await.expect(200).each("licenses", "id").join(" ")
    };
    assert_eq!(ids("is_active=False").await, cancelled.id);
    assert_eq!(ids("tier=suite").await, usable.id);
    assert_eq!(member.pages("/licenses?limit=3", "licenses").await.concat(), all.list("licenses"));
    let picked = member.with_header("x-organization", &newer).get("/licenses/").await.expect(200);
    assert_includes(&picked, json!({"count": 0, "active_license": null}));
}

#[tokio::test]
async fn the_detail_shows_seats_that_an_owner_can_free() {
    let shop = Shop::open().await;
    let id = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": id})).await;
    let activation = shop.public.activate(&license.key, &site(1)).await.expect(201);
    let (owner, member, path) =
        (shop.customer(OWNER).await, shop.customer(MEMBER).await, format!("/licenses/{}/", license.id));

    assert_includes(
        &member.get(&path).await.expect(200),
        json!({"organization": {"id": id, "name": "Studio", "slug": "studio"}, "subscription": {"auto_renew": false},
            "usage": {"seats_purchased": 3, "seats_used": 1, "seats_remaining": 2, "active_sessions": 0, "active_sessions_count": 0},
            "activations": [{"instance_identifier": site(1)}]}),
    );

    let seat = format!("{path}activations/{}", activation.text("id"));
    member.delete(&seat).await.refused(403, "FORBIDDEN");
    owner.delete(&seat).await.expect(200).time("deactivated_at");
    assert_eq!(shop.public.standing(&license.key).await["seats_used"], 0);
    let history = shop.brand.get(&format!("/audit/license-keys/{}/events", license.key)).await.expect(200);
    assert!(
        history.each("events", "summary").last().unwrap().contains(&format!("the member {OWNER}")),
        "{history:#}"
    );
}

#[tokio::test]
async fn outsiders_and_removed_members_reach_nothing() {
    let shop = Shop::open().await;
    let id = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": id})).await;
    let seat = shop.public.activate(&license.key, &site(1)).await.expect(201);
    let device = json!({"license_key": license.key, "hardware_id": "laptop", "version": "1.0.0"});
    let outcomes = async |client: &Client| {
        let path = format!("/licenses/{}", license.id);
        [
            client.get(&path).await,
            client.get(&format!("{path}/download/")).await,
            client.post("/license/validate", device.clone()).await,
            client.delete(&format!("{path}/activations/{}", seat.text("id"))).await,
        ]
        .map(|answer| answer.outcome())
    };

    let (outsider, removed) = (shop.customer("outsider@example.com").await, shop.customer(MEMBER).await);
    outsider.post("/organizations", json!({"name": "Other"})).await.expect(201);
    assert_eq!(outcomes(&outsider).await, ["404 LICENSE_NOT_FOUND"; 4]);
    assert_eq!(outsider.get("/licenses").await.expect(200)["count"], 0);
    outsider.with_header("x-organization", &id).get("/licenses").await.refused(403, "FORBIDDEN");

    removed.get("/licenses").await.expect(200);
    shop.brand.delete(&format!("/brands/organizations/{id}/members/{MEMBER}")).await.expect(200);
    assert_eq!(outcomes(&removed).await, ["403 FORBIDDEN"; 4]);

    // The same address, proven to another brand, is someone else here.
    let rival = shop.add_rival().await;
    rival.add_organization("Studio").await;
    let token = rival.post("/brands/tokens", json!({"email": OWNER})).await;
    let token: Value = serde_json::from_str(&token.text).unwrap();
    let elsewhere = shop.public.with_header("authorization", &format!("Bearer {}", token.text("token")));
    assert_eq!(outcomes(&elsewhere).await, ["404 LICENSE_NOT_FOUND"; 4]);
    assert_eq!(shop.public.standing(&license.key).await["seats_used"], 1);
}

#[tokio::test]
async fn anyone_can_validate_a_key_and_nothing_is_recorded() {
    let shop = Shop::open().await;
    let id = shop.brand.add_organization("Studio").await;
    let license = shop.brand.provision(json!({"organization_id": id, "expires_at": "2090-01-01"})).await;
    let expired = shop.brand.provision(json!({"expires_at": days_from_now(-1)})).await;
    let suspended = shop.brand.provision(json!({})).await;
    shop.brand.amend(&suspended, json!({"status": "suspended"})).await;
    let events = shop.db().event_count().await;

    let terms = json!({"tier": "EDITOR", "features": [], "expiry_date": "2090-01-01T23:59:59Z"});
    let valid = validate(&shop.public, license.key.to_lowercase()).await.expect(200);
    assert_includes(&valid, terms.clone());
    assert_includes(&valid["license"], terms);
    assert_includes(
        &valid,
        json!({"valid": true, "organization": {"id": id, "name": "Studio"},
            "license": {"key_string": license.key, "is_active": true, "is_expired": false}}),
    );
    for (key, reason) in [
        (&*expired.key, "license_expired"),
        (&suspended.key, "license_inactive"),
        ("any text", "license_not_found"),
    ] {
        assert_includes(
            &validate(&shop.public, key).await.expect(200),
            json!({"valid": false, "reason": reason}),
        );
    }
    for key in [json!(""), json!(null), json!("k".repeat(501))] {
        assert!(validate(&shop.public, key).await.expect(400).text("error").contains("key_string"));
    }
    assert_eq!(shop.db().event_count().await, events);
}

#[tokio::test]
async fn an_address_gets_sixty_validations_a_minute() {
    let shop = Shop::open_with(&[("LEDGER_TRUSTED_PROXIES", "127.0.0.1")]).await;
    let from = |address| shop.public.with_header("x-forwarded-for", address);
    for _ in 0..60 {
        validate(&from("192.0.2.1"), UNKNOWN_KEY).await.expect(200);
    }
    let limited = validate(&from("192.0.2.1"), UNKNOWN_KEY).await;
    limited.refused(429, "RATE_LIMITED");
    assert!((1..=60).contains(&limited.header("retry-after").parse::<u32>().unwrap()));
    validate(&from("192.0.2.2"), UNKNOWN_KEY).await.expect(200);
}
