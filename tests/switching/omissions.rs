//! An import skips no key that a customer may hold, and puts no default in place of a value without a word.

use serde_json::json;

use super::{EDD, counts};
use crate::harness::{Fields, Shop, assert_includes, merged};

const DLM: &str = include_str!("samples/dlm.csv");
const LMFWC: &str = include_str!("samples/lmfwc.csv");

#[tokio::test]
async fn digital_license_managers_export_brings_its_limits_and_every_key_that_is_held() {
    let shop = Shop::open().await;
    shop.brand
        .change_product("editor", json!({"external_ids": {"woocommerce_product_id": 44}}))
        .await
        .expect(200);
    let orders =
        String::from_iter([7001, 7002, 7003, 7005].map(|order| format!("{order},,,buyer@example.com\n")));
    let others = ",24,,user@example.com\n,,DLM-2P9L-61SH,gift@example.com\n";
    shop.put_file("emails", format!("order_id,user_id,license_key,email\n{orders}{others}"));

    let report = shop.import(DLM, &["--emails", "emails"]).await.expect(0);

    assert_eq!((report.text("source"), counts(&report)), ("dlm", [6, 0, 1]));
    assert!(
        report["notes"].to_string().contains("no order, user or activation: 1, the first on line 8"),
        "{report}"
    );
    for (key, email, expected) in [
        ("DLM-4Q7K-92QD", "buyer", json!({"seats_total": 5, "expires_at": "2036-02-27T10:15:00Z"})),
        ("DLM-R&D-55TR", "buyer", json!({"seats_total": null, "expires_at": null})),
        ("DLM-1H6V-73WE", "buyer", json!({"seats_total": 2, "is_valid": true})),
        ("DLM-9D3J-20YU", "user", json!({"seats_total": 1, "is_valid": true})),
        ("DLM-6X5C-48AF", "buyer", json!({"status": "suspended"})),
        ("DLM-2P9L-61SH", "gift", json!({"seats_total": 4, "is_valid": true})),
    ] {
        let expected = json!({"customer_email": format!("{email}@example.com"), "licenses": [expected]});
        assert_includes(&shop.public.status(key).await.expect(200), expected);
    }
}

#[tokio::test]
async fn every_reader_refuses_or_notes_what_it_would_leave_out() {
    let shop = Shop::for_edd().await;
    let orders =
        String::from_iter([5001, 5002, 5003, 4107].map(|order| format!("{order},buyer@example.com\n")));
    shop.put_file("emails", format!("order_id,email\n{orders}"));
    let lemon_squeezy = |more| {
        let attributes = merged(json!({"key": "K", "user_email": "a@example.com"}), more);
        json!({"data": [{"type": "license-keys", "id": "1", "attributes": attributes}]}).to_string()
    };

    for (file, part, words) in [
        (LMFWC.replace("365,ACTIVE,,3", ",ACTIVE,1,3"), "problems", "under a column license_key"),
        (LMFWC.replace("times_activated_max", "max_sites"), "problems", "rename it to times_activated_max"),
        (LMFWC.replace("order_id", "order_number"), "problems", "rename it to order_id"),
        (LMFWC.replace("order_id", "memo"), "problems", "whether this key was sold"),
        (LMFWC.replace("times_activated_max", "memo"), "notes", "no seat limit get their product's"),
        (LMFWC.replace("updated_by", "memo"), "notes", "memo"),
        (LMFWC.to_owned(), "notes", "no product of this brand get editor"),
        (EDD.replace("Product Name", "Download"), "problems", "rename it to Product Name"),
        (EDD.replace("User ID", "Memo"), "notes", "memo"),
        (EDD.to_owned(), "notes", "file of emails was not read"),
        (
            "key,email,expires_at,support_until\nK,a@example.com,,2020-01-01\n".to_owned(),
            "problems",
            "updates_until",
        ),
        (lemon_squeezy(json!({"disabled": "yes"})), "problems", "disabled must be true or false"),
        (lemon_squeezy(json!({"activationLimit": 1})), "notes", "without the attribute activation_limit: 1"),
        (lemon_squeezy(json!({"expiresAt": "2020-01-01"})), "notes", "without the attribute expires_at: 1"),
        (lemon_squeezy(json!({"test_mode": true})), "notes", "in test mode: 1"),
    ] {
        let run = shop.import(file, &["--dry-run", "--emails", "emails", "--product", "editor"]).await;
        let report = run.expect(i32::from(part == "problems"));
        assert!(report[part].to_string().contains(words), "{words}: {report}");
    }
}
