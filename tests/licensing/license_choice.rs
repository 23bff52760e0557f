//! Which of a key's licenses an activation means.

use serde_json::json;

use crate::harness::{License, Shop, site};

/// Three one-seat licenses on one key, oldest first. Their slugs sort the other way round.
async fn key_with_three_licenses(shop: &Shop) -> (String, [License; 3]) {
    let oldest = shop.brand.provision(json!({"seat_limit": 1})).await;
    let key = oldest.key.clone();
    let add = async |slug: &str| {
        shop.brand.add_product(slug, json!({"default_seat_limit": 1})).await;
        shop.brand.provision(json!({"license_key": key, "product_slug": slug})).await
    };
    let licenses = [oldest, add("backup").await, add("analytics").await];
    (key, licenses)
}

#[tokio::test]
async fn a_full_license_never_spills_into_another_products_seats() {
    let shop = Shop::open().await;
    let (key, [oldest, ..]) = key_with_three_licenses(&shop).await;

    assert_eq!(shop.public.activate(&key, &site(1)).await.expect(201)["license_id"], oldest.id);

    shop.public.activate(&key, &site(2)).await.refused(409, "SEAT_LIMIT_REACHED");
}

#[tokio::test]
async fn the_usable_license_where_the_instance_is_active_comes_first() {
    let shop = Shop::open().await;
    let (key, [oldest, _, newest]) = key_with_three_licenses(&shop).await;
    let first =
        shop.public.activate_with(&key, &site(1), json!({"product_slug": "analytics"})).await.expect(201);
    assert_eq!(first["license_id"], newest.id);

    assert_eq!(shop.public.activate(&key, &site(1)).await.expect(201), first);

    shop.brand.amend(&newest, json!({"status": "suspended"})).await;
    assert_eq!(shop.public.activate(&key, &site(1)).await.expect(201)["license_id"], oldest.id);
}

#[tokio::test]
async fn a_new_instance_gets_the_oldest_usable_license() {
    let shop = Shop::open().await;
    let (key, [oldest, middle, _]) = key_with_three_licenses(&shop).await;
    shop.brand.amend(&oldest, json!({"expires_at": "2020-01-01"})).await;

    assert_eq!(shop.public.activate(&key, &site(1)).await.expect(201)["license_id"], middle.id);
}

#[tokio::test]
async fn when_none_is_usable_the_oldest_gives_the_refusal() {
    let shop = Shop::open().await;
    let (key, [oldest, middle, newest]) = key_with_three_licenses(&shop).await;
    shop.brand.amend(&oldest, json!({"status": "suspended"})).await;
    shop.brand.amend(&middle, json!({"status": "cancelled"})).await;
    shop.brand.amend(&newest, json!({"expires_at": "2020-01-01"})).await;

    shop.public.activate(&key, &site(1)).await.refused(403, "LICENSE_SUSPENDED");
}

#[tokio::test]
async fn a_named_product_is_never_swapped_for_another() {
    let shop = Shop::open().await;
    let (key, [_, middle, _]) = key_with_three_licenses(&shop).await;
    shop.brand.add_product("unsold", json!({})).await;
    shop.brand.amend(&middle, json!({"status": "suspended"})).await;

    for (slug, status, code) in [
        ("backup", 403, "LICENSE_SUSPENDED"),
        ("unsold", 404, "LICENSE_NOT_FOUND"),
        ("unknown", 404, "LICENSE_NOT_FOUND"),
    ] {
        shop.public.activate_with(&key, &site(1), json!({"product_slug": slug})).await.refused(status, code);
    }
}

#[tokio::test]
async fn one_site_holds_and_frees_each_products_seat_separately() {
    let shop = Shop::open().await;
    let (key, [oldest, middle, _]) = key_with_three_licenses(&shop).await;
    for slug in ["editor", "backup"] {
        shop.public.activate_with(&key, &site(1), json!({"product_slug": slug})).await.expect(201);
    }

    let request = json!({"license_key": key, "instance_identifier": site(1), "product_slug": "backup"});
    shop.public.post("/products/deactivations", request).await.expect(200);

    assert_eq!(shop.brand.license(&oldest).await["seats_used"], 1);
    assert_eq!(shop.brand.license(&middle).await["seats_used"], 0);
}

#[tokio::test]
async fn an_empty_product_slug_counts_as_none() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let seat = json!({"license_key": license.key, "instance_identifier": site(1), "product_slug": ""});

    shop.public.post("/products/activations", seat.clone()).await.expect(201);
    assert_eq!(shop.public.status_with(&license.key, "product_slug=").await.expect(200)["valid"], true);
    shop.public.post("/products/deactivations", seat).await.expect(200);
}
