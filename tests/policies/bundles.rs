//! Several products on one key, provisioned together.

use serde_json::json;

use crate::harness::{CUSTOMER, Fields, Shop, assert_includes};

#[tokio::test]
async fn a_bundle_is_provisioned_whole_or_not_at_all() {
    let shop = Shop::open().await;
    shop.brand.add_product("trial", json!({"duration_days": 14})).await;
    let bundle = |products| json!({"slug": "suite", "name": "Suite", "product_slugs": products});
    shop.brand
        .post("/brands/bundles", bundle(json!(["trial", "nothing"])))
        .await
        .refused(404, "PRODUCT_NOT_FOUND");
    for products in [json!([]), json!(["trial", "trial"])] {
        shop.brand.post("/brands/bundles", bundle(products)).await.invalid("product_slugs");
    }
    shop.brand.post("/brands/bundles", bundle(json!(["trial", "editor"]))).await.expect(201);
    shop.brand.post("/brands/bundles", bundle(json!(["trial"]))).await.refused(409, "BUNDLE_ALREADY_EXISTS");
    let order =
        |key: Option<&str>| json!({"customer_email": CUSTOMER, "bundle_slug": "suite", "license_key": key});

    let issued = shop.brand.post("/brands/license-keys", order(None)).await.expect(201);
    let status = shop.public.status(issued.text("key")).await.expect(200);
    assert_includes(
        &status,
        json!({"licenses": [{"product_slug": "trial"}, {"product_slug": "editor", "seats_total": 3}]}),
    );

    let has_editor = shop.brand.provision(json!({})).await;
    shop.brand
        .post("/brands/license-keys", order(Some(&has_editor.key)))
        .await
        .refused(409, "LICENSE_ALREADY_EXISTS");
    assert_eq!(shop.public.status(&has_editor.key).await.expect(200).list("licenses").len(), 1);
    assert_eq!(shop.db().count_events_of("LicenseProvisioned").await, 3);

    shop.brand.delete("/brands/bundles/suite").await.expect(200);
    shop.brand.post("/brands/license-keys", order(None)).await.refused(404, "BUNDLE_NOT_FOUND");
    assert_eq!(shop.db().count_events_of("LicenseKeyIssued").await, 2);
    shop.assert_durable_and_erasable(&has_editor, &[issued.text("key")]).await;
}
