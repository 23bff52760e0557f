//! A brand suspends, resumes, cancels, renews and amends a license.

use chrono::{TimeDelta, Utc};
use serde_json::json;

use crate::harness::{Fields, Shop, UNKNOWN_ID, assert_includes, site};

#[tokio::test]
async fn any_status_may_follow_any_and_each_change_is_its_own_event() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);

    for (status, event) in [
        ("suspended", "LicenseSuspended"),
        ("valid", "LicenseResumed"),
        ("cancelled", "LicenseCancelled"),
        ("suspended", "LicenseSuspended"),
        ("cancelled", "LicenseCancelled"),
        ("valid", "LicenseReinstated"),
    ] {
        let amended = shop.brand.amend(&license, json!({"status": status, "reason": "A test"})).await;

        let expected = json!({"status": status, "is_valid": status == "valid", "seats_used": 1});
        assert_includes(&amended, expected.clone());
        assert_includes(&shop.public.standing(&license.key).await, expected);
        assert_eq!(shop.db().history(&license).await.last().unwrap(), event);
    }
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn each_term_changes_alone_with_its_own_event() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;
    let mut terms = json!({
        "status": "valid", "expires_at": "2090-01-01T00:00:00Z", "seat_limit": 3,
        "features": [], "allowed_versions": [],
    });
    let mut history = vec!["LicenseProvisioned"];

    for (term, value, event) in [
        ("expires_at", json!("2091-01-01T00:00:00Z"), "LicenseRenewed"),
        ("expires_at", json!("2089-01-01T00:00:00Z"), "LicenseShortened"),
        ("expires_at", json!(null), "LicenseRenewed"),
        ("expires_at", json!("2095-01-01T00:00:00Z"), "LicenseShortened"),
        ("seat_limit", json!(7), "SeatLimitChanged"),
        ("seat_limit", json!(null), "SeatLimitChanged"),
        ("features", json!(["export"]), "FeaturesChanged"),
        ("allowed_versions", json!(["^2.1"]), "AllowedVersionsChanged"),
    ] {
        let amended = shop.brand.amend(&license, json!({term: value})).await;

        terms[term] = value;
        history.push(event);
        assert_includes(&amended, terms.clone());
        assert_includes(&shop.brand.license(&license).await, terms.clone());
        assert!(amended.time("updated_at") > amended.time("created_at"));
    }
    assert_eq!(shop.db().history(&license).await, history);
}

#[tokio::test]
async fn a_request_that_changes_nothing_appends_nothing() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;

    for changes in [
        json!({}),
        json!({"status": "valid", "reason": "A test"}),
        json!({"expires_at": "2090-01-01T02:00:00+02:00"}),
        json!({"seat_limit": 3, "features": [], "allowed_versions": [], "product_slug": "editor"}),
    ] {
        assert_includes(&shop.brand.amend(&license, changes).await, license.answer.clone());
    }

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn lowering_the_seat_limit_evicts_nobody_and_blocks_newcomers() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    for number in 1..=3 {
        shop.public.activate(&license.key, &site(number)).await.expect(201);
    }

    let amended = shop.brand.amend(&license, json!({"seat_limit": 2})).await;

    assert_includes(&amended, json!({"seats_used": 3, "seats_total": 2, "is_valid": true}));
    shop.public.activate(&license.key, &site(3)).await.expect(201);
    for leaving in [1, 2] {
        shop.public.activate(&license.key, &site(4)).await.refused(409, "SEAT_LIMIT_REACHED");
        shop.public.deactivate(&license.key, &site(leaving)).await.expect(200);
    }
    shop.public.activate(&license.key, &site(4)).await.expect(201);
}

#[tokio::test]
async fn renewing_early_counts_from_the_expiry() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01T12:00:00Z"})).await;

    let renewed = shop.brand.renew(&license, 30).await.expect(200);

    assert_eq!(renewed["expires_at"], "2090-01-31T12:00:00Z");
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned", "LicenseRenewed"]);
}

#[tokio::test]
async fn renewing_late_counts_from_now_and_keeps_the_activations() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);
    shop.brand.amend(&license, json!({"expires_at": "2020-01-01T00:00:00Z"})).await;

    let earliest = Utc::now() - TimeDelta::seconds(1);
    let renewed = shop.brand.renew(&license, 30).await.expect(200);
    let latest = Utc::now() + TimeDelta::seconds(1);

    let counted_from = renewed.time("expires_at") - TimeDelta::days(30);
    assert!((earliest..=latest).contains(&counted_from), "{renewed:#}");
    assert_includes(&renewed, json!({"is_valid": true, "is_expired": false, "seats_used": 1}));
}

#[tokio::test]
async fn renewing_does_not_lift_a_suspension() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;
    shop.brand.amend(&license, json!({"status": "suspended"})).await;

    let renewed = shop.brand.renew(&license, 1).await.expect(200);

    assert_includes(&renewed, json!({"status": "suspended", "expires_at": "2090-01-02T00:00:00Z"}));
}

#[tokio::test]
async fn lifetime_and_cancelled_licenses_cannot_be_renewed() {
    let shop = Shop::open().await;
    let lifetime = shop.brand.provision(json!({})).await;
    let cancelled = shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;
    shop.brand.amend(&cancelled, json!({"status": "cancelled"})).await;

    shop.brand.renew(&lifetime, 30).await.refused(409, "LICENSE_NOT_RENEWABLE");
    shop.brand.renew(&cancelled, 30).await.refused(409, "LICENSE_NOT_RENEWABLE");
}

#[tokio::test]
async fn a_change_of_plan_copies_the_new_terms_unless_the_request_names_them() {
    let shop = Shop::open().await;
    let suite = json!({"default_seat_limit": 10, "features": ["sync"], "allowed_versions": ["^2.0"]});
    shop.brand.add_product("suite", suite).await;

    for (changes, seat_limit) in
        [(json!({"product_slug": "suite"}), 10), (json!({"product_slug": "suite", "seat_limit": 4}), 4)]
    {
        let license = shop.brand.provision(json!({"expires_at": "2090-01-01T00:00:00Z"})).await;
        let activation = shop.public.activate(&license.key, &site(1)).await.expect(201);

        let amended = shop.brand.amend(&license, changes).await;

        let expected = json!({
            "license_key_str": license.key, "product": {"slug": "suite"}, "expires_at": "2090-01-01T00:00:00Z",
            "seat_limit": seat_limit, "seats_used": 1,
            "tier": "SUITE", "features": ["sync"], "allowed_versions": ["^2.0"],
        });
        assert_includes(&amended, expected);
        assert_eq!(shop.db().history(&license).await[2], "LicensePlanChanged");
        let repeat =
            shop.public.activate_with(&license.key, &site(1), json!({"product_slug": "suite"})).await;
        assert_eq!(repeat.expect(201)["id"], activation["id"]);
    }
}

#[tokio::test]
async fn a_refused_change_of_plan_applies_none_of_its_request() {
    let shop = Shop::open().await;
    shop.brand.add_product("suite", json!({})).await;
    let license = shop.brand.provision(json!({})).await;
    shop.brand.provision(json!({"license_key": license.key, "product_slug": "suite"})).await;

    for (slug, status, code) in
        [("suite", 409, "LICENSE_ALREADY_EXISTS"), ("unknown", 404, "PRODUCT_NOT_FOUND")]
    {
        let changes = json!({"status": "suspended", "product_slug": slug});
        shop.brand.patch(&license.path(), changes).await.refused(status, code);
    }

    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned"]);
}

#[tokio::test]
async fn an_unknown_license_is_not_found() {
    let shop = Shop::open().await;

    for id in [UNKNOWN_ID, "not-an-id"] {
        let path = format!("/brands/licenses/{id}");
        shop.brand.get(&path).await.refused(404, "LICENSE_NOT_FOUND");
        shop.brand.patch(&path, json!({"status": "suspended"})).await.refused(404, "LICENSE_NOT_FOUND");
        shop.brand.post(&format!("{path}/renew"), json!({"days": 1})).await.refused(404, "LICENSE_NOT_FOUND");
    }
}
