use serde_json::json;

use super::{Store, cancel, checkout, update};
use crate::harness::{Fields, MailServer, OWNER, assert_includes, wait_until};

#[tokio::test]
async fn from_checkout_to_a_working_device_and_on_to_cancellation() {
    let smtp = MailServer::start().await;
    let url = format!("smtp://{}", smtp.address);
    let store = Store::open_with(&[("SMTP_URL", &url), ("LEDGER_MAIL_FROM", "licenses@example.com")]).await;
    let Store { shop, stripe, owner, .. } = &store;
    shop.ledger.use_shared_key().await;

    let link = checkout(owner, json!({"seats": 1})).await.expect(200);
    assert_eq!(store.current().await["status"], "free");
    stripe.account().pay(link.text("session_id"));
    stripe.deliver(&shop.public).await;
    wait_until("the license is issued", async || store.current().await["status"] == "active").await;

    let license = owner.get("/licenses/").await.expect(200)["active_license"].clone();
    let (key, mail) = (license.text("key_string"), smtp.mails(1).await.remove(0));
    assert!(mail.to == OWNER && mail.text.contains(key) && mail.html.contains(key), "{mail:?}");

    let validate = async |device: &str| {
        owner
            .post("/license/validate", json!({"license_key": key, "hardware_id": device, "version": "1.0.0"}))
            .await
    };
    let token = validate("laptop").await.expect(200)["license_token"].clone();
    assert_eq!(shop.node.root().verify(&[&token]).await, [true]);
    validate("desktop").await.refused(403, "SEAT_LIMIT_REACHED");

    assert_eq!(update(owner, json!({"seats": 3})).await.expect(200)["prorated_amount"], 29.0);
    validate("desktop").await.expect(200);
    stripe.deliver(&shop.public).await;
    assert_includes(&store.current().await, json!({"plan": "pro", "seats_purchased": 3, "seats_used": 2}));

    cancel(owner, true).await.expect(200);
    validate("laptop").await.refused(403, "LICENSE_CANCELLED");

    stripe.deliver(&shop.public).await;
    store.sync().await;
    assert_includes(&store.licenses().await.into(), json!([{"status": "cancelled", "seats_total": 3}]));
    assert_eq!(smtp.mails(1).await.len(), 1);
    shop.ledger.run(&["audit", "verify"]).await.expect(0);
}
