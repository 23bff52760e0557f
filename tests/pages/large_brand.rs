//! A brand with many products: its forms, and histories that read only its newest events.

use serde_json::json;

use super::{key_page, rewrite_events};
use crate::harness::{CUSTOMER, Fields, Shop, wait_until};

#[tokio::test]
async fn forms_ask_for_a_slug_where_the_products_are_too_many_to_list() {
    let shop = Shop::open().await;
    let another = "payload::jsonb || jsonb_build_object('product_id', md5(n::text)::uuid, 'slug', 'p' || n)";
    shop.db().append_like("event_type = 'ProductAdded'", 500, "1", another).await;
    let staff = shop.staff().await;
    wait_until("the node has them", async || {
        shop.brand.get("/brands/products/p500/releases").await.status == 200
    })
    .await;

    for form in ["provision", "import", "api-keys/new", "products/bundles/new"] {
        assert!(!staff.page(&format!("/console/{form}")).await.contains("p500"), "{form}");
    }
    let mistyped = [("name", "Both"), ("slug", "both"), ("product_slugs", "p7\r\neditr")];
    let refused = staff.submit("/console/products/bundles/new", &mistyped).await;
    assert!(refused.complaint("product_slugs").contains("editr"));
    let bundle = [("name", "Both"), ("slug", "both"), ("product_slugs", "p7\r\n editor\r\n")];
    staff.submit("/console/products/bundles/new", &bundle).await.leads_to();
    let provision = async |slug| {
        staff.submit("/console/provision", &[("customer_email", CUSTOMER), ("product_slug", slug)]).await
    };
    provision("bundle:both").await.leads_to();
    assert_eq!(shop.db().count_events_of("LicenseProvisioned").await, 2);
    for unknown in ["p501", "bundle:neither"] {
        assert!(!provision(unknown).await.complaint("product_slug").is_empty());
    }
    let pages = shop.brand.pages("/brands/products?limit=200", "products").await;
    assert_eq!(Vec::from_iter(pages.iter().map(Vec::len)), [200, 200, 101]);
}

#[tokio::test]
async fn a_history_has_the_brands_newest_event_and_does_not_read_its_older_ones() {
    let shop = Shop::open().await;
    let (other_node, license) = (shop.ledger.serve().await, shop.brand.provision(json!({})).await);
    let (there, path) = (shop.brand_on(&other_node), format!("/audit/license-keys/{}", license.key));
    let name = async |query: &str| {
        there.get(&format!("{path}?{query}")).await.expect(200)["licenses"][0].text("product").to_owned()
    };
    assert_eq!(name("").await, "Editor");

    shop.brand.patch("/brands/products/editor", json!({"name": "Second"})).await.expect(200);
    assert_eq!(name("").await, "Second");
    assert_eq!(name(&format!("at={}", license.answer.text("created_at"))).await, "Editor");

    // As after a restore: the log has another event where the node's brand ends.
    let other_history = r#"payload::jsonb || '{"name": "Restored", "at": "2999-01-01T00:00:00.000000Z"}'"#;
    rewrite_events(&shop, "event_type = 'ProductRenamed'", other_history).await;
    assert_eq!(name("").await, "Restored");

    let staff = shop.staff().await.on(&other_node);
    rewrite_events(&shop, "event_type = 'BrandCreated'", "'{}'").await;
    assert_eq!(name("at=2998-01-01").await, "Editor");
    for path in [&format!("{path}/events"), "/audit/report"] {
        there.get(path).await.expect(200);
    }
    assert!(staff.page(&key_page(&license)).await.contains("Restored"));
}
