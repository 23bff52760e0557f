//! What license keys look like, and how a pasted one is found.

use chrono::Datelike;
use serde_json::json;
use uuid::Uuid;

use crate::harness::{Fields, Shop, site};

#[tokio::test]
async fn a_key_is_the_brand_and_a_random_uuid_by_default() {
    let shop = Shop::open().await;

    let key = shop.brand.provision(json!({})).await.key;

    let uuid = Uuid::parse_str(key.trim_start_matches("ACME-")).unwrap();
    assert_eq!(key, format!("ACME-{uuid}"));
    assert_eq!(uuid.get_version_num(), 4);
}

#[tokio::test]
async fn a_short_key_has_the_year_and_no_ambiguous_characters() {
    let shop = Shop::open().await;
    let brand = shop.add_brand(&["tiny", "--name", "Tiny", "--key-format", "short"]).await;
    brand.add_product("editor", json!({})).await;

    for _ in 0..10 {
        let license = brand.provision(json!({})).await;

        let prefix = format!("TINY-{}-", license.answer.time("created_at").year());
        let random = license.key.strip_prefix(&prefix).expect(&license.key);
        assert_eq!(random.replace(|c| "ABCDEFGHJKLMNPQRSTUVWXYZ23456789".contains(c), "X"), "XXXX-XXXX");
        let status = shop.public.status(&license.key.to_lowercase()).await.expect(200);
        assert_eq!(status["license_key"], license.key);
    }
}

#[tokio::test]
async fn a_key_is_found_in_any_case_and_with_pasted_space_around_it() {
    let shop = Shop::open().await;
    let key = shop.brand.provision(json!({})).await.key;

    for pasted in [
        key.to_lowercase(),
        key.to_uppercase(),
        format!("  {key}\t\r\n"),
        format!("\u{a0}{key}\u{a0}"),
        format!("\u{feff}\u{200b} {key} \u{200b}"),
    ] {
        assert_eq!(shop.public.status(&pasted).await.expect(200)["license_key"], key);
        assert_eq!(shop.public.activate(&pasted, &site(1)).await.expect(201)["license_key"], key);
        assert_eq!(shop.public.deactivate(&pasted, &site(1)).await.expect(200)["license_key"], key);
    }
}

#[tokio::test]
async fn part_of_a_key_finds_nothing() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let (key, truncated) = (&license.key, &license.key[..license.key.len() - 1]);

    for near_miss in [
        truncated,
        &format!("{truncated}%"),
        &format!("{key}0"),
        key.trim_start_matches("ACME-"),
        license.answer.text("license_key_id"),
    ] {
        shop.public.status(near_miss).await.refused(404, "LICENSE_NOT_FOUND");
    }
}
