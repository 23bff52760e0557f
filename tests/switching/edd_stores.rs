//! What real stores of Easy Digital Downloads hold: odd sites, local sites, variable prices and bundles.

use serde_json::{Value, json};

use super::edd::ask;
use super::{EDD, counts, path_of, zip_of};
use crate::harness::{Fields, Shop, assert_includes, encode, within_a_second};

const FORMS: &str = "item_id=8";

/// Each license is a key, a product's name, a price id, a limit, a count and its sites.
fn export(licenses: &[(&str, &str, &str, u32, u32, &str)]) -> String {
    let rows = (1..).zip(licenses).map(|(id, (key, product, price, limit, count, sites))| {
        format!("{id},{key},active,1,buyer@example.com,Buyer,0,\"{product}\",{price},2025-01-01,lifetime,{limit},{count},\"{sites}\"\n")
    });
    format!("{}\n{}", EDD.lines().next().unwrap(), String::from_iter(rows))
}

/// The error or else the status, and the number of seats in use.
async fn outcome(shop: &Shop, action: &str, key: &str, site: &str) -> String {
    let answer = ask(shop, &format!("{action}_license"), key, site, FORMS).await;
    let word = answer["error"].as_str().unwrap_or(answer.text("license"));
    answer.get("site_count").map_or(word.to_owned(), |count| format!("{word} {count}"))
}

#[tokio::test]
async fn a_site_keeps_its_seat_and_updates_however_edd_stored_it() {
    let sites = [
        ("https://a.example.com/?lang=en", "a.example.com/?lang=en/"),
        ("https://b.example.com/x,y", "b.example.com/x,y/"),
        ("https://b.example.com/my+site", "b.example.com/my site/"),
        ("https://b.example.com/o'neill", r"b.example.com/o\\\'neill/"),
        ("https://c.example.com/?to=https://www.d.example.com", "c.example.com/?to=d.example.com/"),
        ("http://intranet:8080/wiki", "intranet/wiki/"),
        ("Office PC", "office pc/"),
        ("AA:BB:CC:00:11:22", "aa:bb:cc:00:11:22/"),
    ];
    let shop = Shop::for_edd().await;
    let stored = sites.map(|site| site.1).join(", ");
    shop.import(export(&[("K", "Acme Forms", "", 8, 8, &stored)]), &[]).await.expect(0);
    shop.publish("forms", "1.1", &zip_of(&[("forms/forms.php", b"<?php")])).await.expect(201);

    shop.public.activate("K", "https://a.example.com?lang=en").await.expect(201);
    assert_eq!(
        outcome(&shop, "activate", "K", "https://a.example.com/?lang=de").await,
        "no_activations_left 8"
    );
    for (used, (url, _)) in (1..=8).rev().zip(sites) {
        for action in ["check", "activate"] {
            assert_eq!(outcome(&shop, action, "K", url).await, format!("valid {used}"), "{url}");
        }
        let version = ask(&shop, "get_version", "K", url, FORMS).await;
        assert_eq!(shop.node.root().get(&path_of(version.text("package"))).await.status, 200, "{url}");
        assert_eq!(outcome(&shop, "deactivate", "K", url).await, "deactivated", "{url}");
    }
    let desktop = shop.node.root().with_header("user-agent", "Forms/2.0; Desk-7");
    let fields = [("edd_action", "activate_license"), ("license", "K"), ("item_id", "8.0")];
    assert_eq!(desktop.upload("/edd/acme", &fields, &[]).await.expect(200)["license"], "valid");
    assert_eq!(outcome(&shop, "check", "K", "DESK-7").await, "valid 1");
}

#[tokio::test]
async fn local_sites_stay_free_if_the_store_ignored_them() {
    let shop = Shop::for_edd().await;
    let free_sites = async || {
        let catalog = shop.brand.get("/brands/products").await.expect(200);
        catalog.list("products").iter().find(|one| one["slug"] == "forms").unwrap()["free_staging_sites"]
            .clone()
    };
    shop.import(export(&[("COUNTED", "Acme Forms", "", 1, 1, "site.test/")]), &[]).await.expect(0);
    assert_eq!(outcome(&shop, "activate", "COUNTED", "example.com").await, "no_activations_left 1");
    let file = export(&[
        ("K", "Acme Forms", "", 1, 0, "localhost/, development.example.com/"),
        ("DEV", "Acme Forms", "", 1, 0, "acme.dev/"),
    ]);

    let dry_run = shop.import(&file, &["--dry-run"]).await.expect(0);
    assert!(dry_run["notes"].to_string().contains("free_staging_sites to 100 for: forms."), "{dry_run}");
    assert_eq!(free_sites().await, 0);
    shop.import(&file, &[]).await.expect(0);
    within_a_second("the product has free sites", async || free_sites().await == 100).await;

    for (action, key, site, expected) in [
        ("check", "K", "example.com", "site_inactive 0"),
        ("activate", "K", "example.com", "valid 1"),
        ("activate", "K", "https://staging.example.com", "valid 1"),
        ("activate", "K", "https://mystaging.example.com", "valid 1"),
        ("activate", "K", "https://acme.dev", "no_activations_left 1"),
        ("activate", "K", "A1B2-C3D4", "no_activations_left 1"),
        ("check", "DEV", "https://acme.dev", "valid 1"),
        // The store counted this one, so it keeps its seat.
        ("activate", "COUNTED", "example.com", "no_activations_left 1"),
    ] {
        assert_eq!(outcome(&shop, action, key, site).await, expected, "{action} {key} {site}");
    }
    let by_its_word =
        ask(&shop, "activate_license", "K", "copy.example.com", "item_id=8&environment=staging").await;
    assert_eq!(by_its_word["error"], "no_activations_left");
    let sold_here = shop.brand.provision(json!({"product_slug": "forms", "seat_limit": 1})).await.key;
    assert_eq!(outcome(&shop, "activate", &sold_here, "contest.example.com").await, "valid 1");
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_license_of_a_store_that_tracked_no_urls_is_valid_for_any_site() {
    let shop = Shop::for_edd().await;
    shop.import(export(&[("K", "Acme Forms", "", 4, 2, "")]), &[]).await.expect(0);
    shop.publish("forms", "1.1", &zip_of(&[("forms/forms.php", b"<?php")])).await.expect(201);

    let version = ask(&shop, "get_version", "K", "", FORMS).await;
    assert_eq!(shop.node.root().get(&path_of(version.text("package"))).await.status, 200);
    for (action, site, expected) in [
        ("check", "a.example.com", "valid 2"),
        ("check", "", "valid 2"),
        ("activate", "", "valid 3"),
        ("activate", "b.example.com", "valid 4"),
        ("activate", "b.example.com", "valid 4"),
        ("activate", "", "no_activations_left 4"),
        ("deactivate", "a.example.com", "deactivated"),
        ("deactivate", "", "deactivated"),
        ("check", "a.example.com", "valid 2"),
        ("deactivate", "", "deactivated"),
        ("check", "a.example.com", "site_inactive 1"),
        ("check", "b.example.com", "valid 1"),
    ] {
        assert_eq!(outcome(&shop, action, "K", site).await, expected, "{action} {site}");
    }
}

#[tokio::test]
async fn unnamed_seats_give_way_to_named_sites_and_cannot_be_made_up() {
    let shop = Shop::for_edd().await;
    let file =
        export(&[("K", "Acme Forms", "", 3, 3, ""), ("TRACKED", "Acme Forms", "", 3, 2, "a.example.com/")]);
    shop.import(file, &[]).await.expect(0);

    shop.public.deactivate("K", "Unnamed site 1").await.expect(200);
    assert_eq!(outcome(&shop, "check", "K", "a.example.com").await, "valid 2");
    for site in ["a.example.com", "b.example.com", "c.example.com"] {
        shop.public.activate("K", site).await.expect(201);
    }
    shop.public.activate("K", "d.example.com").await.refused(409, "SEAT_LIMIT_REACHED");
    assert_eq!(outcome(&shop, "check", "K", "d.example.com").await, "site_inactive 3");

    shop.public.activate("TRACKED", "Unnamed site 1").await.expect(201);
    assert_eq!(outcome(&shop, "check", "TRACKED", "d.example.com").await, "site_inactive 2");
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn sites_are_found_as_the_first_release_stored_them() {
    let shop = Shop::for_edd().await;
    // That release's import split `b.example.com/x,y/` into these two.
    shop.import(export(&[("K", "Acme Forms", "", 5, 2, "b.example.com/x, http://y/")]), &[]).await.expect(0);
    for identifier in ["a.example.com/?lang=en/", "http://office", "Desk-7"] {
        shop.public.activate("K", identifier).await.expect(201);
    }
    shop.publish("forms", "1.1", &zip_of(&[("forms/forms.php", b"<?php")])).await.expect(201);
    let sites = ["https://a.example.com/?lang=en", "https://b.example.com/x,y", "OFFICE", "Desk-7"];

    for site in sites {
        assert_eq!(outcome(&shop, "activate", "K", site).await, "valid 5", "{site}");
        let version = ask(&shop, "get_version", "K", site, FORMS).await;
        assert_eq!(shop.node.root().get(&path_of(version.text("package"))).await.status, 200, "{site}");
    }
    assert_eq!(outcome(&shop, "check", "K", "https://b.example.com/x,z").await, "site_inactive 5");
    for site in sites {
        assert_eq!(outcome(&shop, "deactivate", "K", site).await, "deactivated", "{site}");
    }
    assert_eq!(shop.db().count("read.activations WHERE deactivated_at IS NULL").await, 0);
    shop.ledger.verified(&[]).await;
}

#[tokio::test]
async fn a_product_answers_to_its_name_as_clients_send_it_and_after_a_renaming() {
    let shop = Shop::open().await;
    shop.brand.change_product("editor", json!({"name": "Größe™ Import/Export"})).await.expect(200);
    let file = export(&[("K", "Größe™ Import/Export", "", 1, 1, "example.com/")]);
    assert!(
        shop.import(file, &[]).await.expect(0)["notes"].to_string().contains("editor has no EDD item id")
    );
    shop.brand
        .change_product("editor", json!({"name": "Sizes", "external_ids": {"edd_item_id": 8}}))
        .await
        .expect(200);
    shop.publish("editor", "1.1", &zip_of(&[("editor/editor.php", b"<?php")])).await.expect(201);
    let version = async |more: &str| ask(&shop, "get_version", "K", "example.com", more).await;

    for name in
        ["Grose Import-Export", "groesse-import-export", "Gr&ouml;&szlig;e&trade;+Import%2FExport", "Sizes"]
    {
        let named = format!("item_name={}", encode(name));
        assert_eq!(
            ask(&shop, "check_license", "K", "example.com", &named).await["license"],
            "valid",
            "{name}"
        );
        assert_eq!(version(&named).await["new_version"], "1.1", "{name}");
    }
    assert_eq!(version("item_id=8&name=My+Theme").await["new_version"], "1.1");
    assert_eq!(version("item_id=8&item_name=Other").await["package"], "");
    let listed = version("products[0][item_id]=8&products[1][item_id]=9").await;
    assert_includes(&listed, json!([{"new_version": "1.1"}, {"new_version": ""}]));
}

#[tokio::test]
async fn price_ids_choose_editions_and_follow_a_change_of_plan() {
    let shop = Shop::for_edd().await;
    let edition = |ids: Value| json!({"name": "Acme Forms", "edition_of": "forms", "external_ids": ids});
    shop.brand.add_product("solo", edition(json!({"edd_price_id": 0}))).await;
    shop.brand.add_product("team", edition(json!({"edd_item_id": 8, "edd_price_id": 2}))).await;
    for (slug, ids, field) in [
        ("team", json!({"edd_price_id": 0}), "external_ids.edd_price_id"),
        ("team", json!({"edd_item_id": 8}), "external_ids.edd_item_id"),
        ("seo", json!({"edd_item_id": 8, "edd_price_id": 5}), "external_ids.edd_item_id"),
    ] {
        shop.brand.change_product(slug, json!({"external_ids": ids})).await.invalid(field);
    }
    shop.publish("forms", "1.1", &zip_of(&[("forms/forms.php", b"<?php")])).await.expect(201);
    let licenses = [("A", "0", "solo"), ("B", "2", "team"), ("C", "7", "forms"), ("D", "", "forms")];
    let file = export(&licenses.map(|(key, price, _)| (key, "Acme Forms", price, 4, 1, "example.com/")));

    let report = shop.import(file, &[]).await.expect(0);

    assert!(report["notes"].to_string().contains("of no edition: 1, the first on line 4"), "{report}");
    for (key, price, slug) in licenses {
        assert_includes(&shop.public.standing(key).await, json!({"product_slug": slug, "seats_total": 4}));
        let price = if price.is_empty() { json!(false) } else { json!(price) };
        assert_includes(
            &ask(&shop, "check_license", key, "example.com", FORMS).await,
            json!({"license": "valid", "price_id": price}),
        );
        let version = ask(&shop, "get_version", key, "example.com", "item_id=8&item_name=Acme+Forms").await;
        assert_eq!(version["new_version"], "1.1", "{key}");
    }
    let id = shop
        .db()
        .texts("SELECT id::text FROM read.licenses WHERE imported->>'variant_id' = '0'")
        .await
        .remove(0);
    shop.brand.patch(&format!("/brands/licenses/{id}"), json!({"product_slug": "team"})).await.expect(200);
    assert_eq!(ask(&shop, "check_license", "A", "example.com", FORMS).await["price_id"], "2");
}

#[tokio::test]
async fn a_bundles_key_is_kept_and_activates_where_the_store_allowed_that() {
    let shop = Shop::for_edd().await;
    let file =
        export(&[("SUITE", "Acme Suite", "1", 2, 0, ""), ("CHILD", "Acme Forms", "", 2, 1, "example.com/")]);
    assert!(
        shop.import(&file, &[]).await.expect(1)["problems"][0]
            .text("cause")
            .contains("a product or a bundle")
    );
    let suite = json!({"slug": "suite", "name": "Acme Suite", "product_slugs": ["forms", "seo"]});
    shop.brand.post("/brands/bundles", suite).await.expect(201);

    assert_eq!(counts(&shop.import(&file, &[]).await.expect(0)), [3, 0, 0]);
    assert_eq!(counts(&shop.import(&file, &[]).await.expect(0)), [0, 3, 0]);
    let allowed =
        export(&[("UNUSED", "Acme Suite", "", 2, 0, ""), ("USED", "Acme Suite", "", 2, 1, "example.com/")]);
    shop.import(allowed, &[]).await.expect(0);

    assert_eq!(
        shop.public.status("SUITE").await.expect(200).each("licenses", "product_slug"),
        ["forms", "seo"]
    );
    for (action, key, expected) in [
        ("check", "CHILD", "valid 1"),
        ("activate", "SUITE", "license_not_activable 0"),
        ("check", "USED", "valid 1"),
        ("activate", "UNUSED", "valid 1"),
    ] {
        assert_eq!(outcome(&shop, action, key, "example.com").await, expected, "{key}");
    }
    shop.ledger.verified(&[]).await;
}
