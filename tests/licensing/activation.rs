//! An installed product takes a seat and frees it.

use serde_json::json;
use uuid::Uuid;

use crate::harness::{Fields, Shop, UNKNOWN_ID, UNKNOWN_KEY, assert_includes, site};

#[tokio::test]
async fn an_activation_takes_a_seat_and_keeps_its_metadata() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let metadata = json!({"plugin_version": "1.2.3", "note": "é \"日本\" \\ 🔑", "flags": [1, true, null]});

    let activation =
        shop.public.activate_with(&license.key, &site(1), json!({"metadata": metadata})).await.expect(201);

    let expected = json!({
        "license_id": license.id, "license_key": license.key, "product_name": "Editor",
        "instance_identifier": site(1), "deactivated_at": null, "metadata": metadata,
    });
    assert_includes(&activation, expected);
    assert!(activation.time("activated_at") > license.answer.time("created_at"));
    let listed = json!({"id": activation["id"], "instance_identifier": site(1), "metadata": metadata});
    assert_includes(&shop.brand.license(&license).await, json!({"seats_used": 1, "activations": [listed]}));
}

#[tokio::test]
async fn an_activation_id_is_random_because_it_frees_the_seat() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;

    let activation = shop.public.activate(&license.key, &site(1)).await.expect(201);

    assert_eq!(Uuid::parse_str(activation.text("id")).unwrap().get_version_num(), 4);
}

#[tokio::test]
async fn a_repeat_gets_the_same_activation_even_when_the_seats_are_gone() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 1})).await;
    let first = shop.public.activate_with(&license.key, &site(1), json!({"metadata": {"run": 1}})).await;

    let repeat = shop.public.activate_with(&license.key, &site(1), json!({"metadata": {"run": 2}})).await;

    assert_eq!(repeat.expect(201), first.expect(201));
    assert_eq!(shop.db().history(&license).await, ["LicenseProvisioned", "LicenseActivated"]);
}

#[tokio::test]
async fn seats_run_out_and_a_freed_one_can_be_taken() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    for number in 1..=3 {
        shop.public.activate(&license.key, &site(number)).await.expect(201);
    }
    shop.public.activate(&license.key, &site(4)).await.refused(409, "SEAT_LIMIT_REACHED");

    shop.public.deactivate(&license.key, &site(2)).await.expect(200);

    shop.public.activate(&license.key, &site(4)).await.expect(201);
    shop.public.activate(&license.key, &site(2)).await.refused(409, "SEAT_LIMIT_REACHED");
    let detail = shop.brand.license(&license).await;
    let mut active = detail.each("activations", "instance_identifier");
    active.sort();
    assert_eq!(active, [site(1), site(3), site(4)]);
    shop.db().assert_consistent().await;
}

#[tokio::test]
async fn refusals_come_in_a_fixed_order_for_a_repeat_too() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 1})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);

    shop.public.activate(UNKNOWN_KEY, &site(1)).await.refused(404, "LICENSE_NOT_FOUND");
    // Every later cause still holds at each step.
    for (changes, status, code) in [
        (json!({"status": "cancelled", "expires_at": "2020-01-01T00:00:00Z"}), 403, "LICENSE_CANCELLED"),
        (json!({"status": "suspended"}), 403, "LICENSE_SUSPENDED"),
        (json!({"status": "valid"}), 400, "LICENSE_EXPIRED"),
    ] {
        shop.brand.amend(&license, changes).await;
        shop.public.activate(&license.key, &site(2)).await.refused(status, code);
        shop.public.activate(&license.key, &site(1)).await.refused(status, code);
    }
    shop.brand.amend(&license, json!({"expires_at": null})).await;
    shop.public.activate(&license.key, &site(2)).await.refused(409, "SEAT_LIMIT_REACHED");

    assert_eq!(shop.db().count_events_of("LicenseActivated").await, 1);
}

#[tokio::test]
async fn each_way_to_free_a_seat_gives_the_same_answer_again_on_a_repeat() {
    let shop = Shop::open().await;

    for way in ["the product, by id", "the product, by instance", "the brand"] {
        let license = shop.brand.provision(json!({})).await;
        let mut activation = shop.public.activate(&license.key, &site(1)).await.expect(201);
        let id = activation.text("id");
        let free = async || match way {
            "the product, by id" => shop.public.delete(&format!("/products/activations/{id}")).await,
            "the product, by instance" => shop.public.deactivate(&license.key, &site(1)).await,
            _ => shop.brand.delete(&format!("/brands/activations/{id}")).await,
        };

        let (freed, repeat) = (free().await.expect(200), free().await.expect(200));

        assert!(freed.time("deactivated_at") > freed.time("activated_at"), "{way}");
        activation["deactivated_at"] = freed["deactivated_at"].clone();
        assert_eq!(freed, activation, "{way}");
        assert_eq!(repeat, freed, "{way}");
        assert_eq!(shop.public.standing(&license.key).await["seats_used"], 0, "{way}");
        let history = shop.db().history(&license).await;
        assert_eq!(history, ["LicenseProvisioned", "LicenseActivated", "LicenseDeactivated"], "{way}");
    }
}

#[tokio::test]
async fn an_old_activation_id_cannot_free_the_seat_that_its_site_took_later() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let old = shop.public.activate(&license.key, &site(1)).await.expect(201);
    let old_path = format!("/products/activations/{}", old.text("id"));
    let freed = shop.public.delete(&old_path).await.expect(200);

    let new = shop.public.activate(&license.key, &site(1)).await.expect(201);

    assert_ne!(new["id"], old["id"]);
    assert_eq!(shop.public.delete(&old_path).await.expect(200), freed);
    assert_eq!(shop.public.standing(&license.key).await["seats_used"], 1);
}

#[tokio::test]
async fn a_seat_can_be_freed_whatever_the_licenses_standing() {
    let shop = Shop::open().await;

    for changes in
        [json!({"status": "suspended"}), json!({"status": "cancelled"}), json!({"expires_at": "2020-01-01"})]
    {
        let license = shop.brand.provision(json!({})).await;
        let first = shop.public.activate(&license.key, &site(1)).await.expect(201);
        shop.public.activate(&license.key, &site(2)).await.expect(201);
        shop.brand.amend(&license, changes).await;

        shop.public.delete(&format!("/products/activations/{}", first.text("id"))).await.expect(200);
        shop.public.deactivate(&license.key, &site(2)).await.expect(200);

        assert_includes(
            &shop.public.standing(&license.key).await,
            json!({"is_valid": false, "seats_used": 0}),
        );
    }
}

#[tokio::test]
async fn freeing_what_was_never_active_is_not_found() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;

    for id in [UNKNOWN_ID, "not-an-id", &license.id] {
        shop.public.delete(&format!("/products/activations/{id}")).await.refused(404, "ACTIVATION_NOT_FOUND");
        shop.brand.delete(&format!("/brands/activations/{id}")).await.refused(404, "ACTIVATION_NOT_FOUND");
    }
    shop.public.deactivate(&license.key, &site(1)).await.refused(404, "ACTIVATION_NOT_FOUND");
    shop.public.deactivate(UNKNOWN_KEY, &site(1)).await.refused(404, "LICENSE_NOT_FOUND");
}
