//! The mails that follow the log.

use serde_json::json;

use crate::harness::{CUSTOMER, Deal, Fields, MailServer, Shop, days_from_now, wait_until, with_fields};

async fn opt_in(shop: &Shop) {
    let settings = shop.brand.patch("/brands/settings", json!({"mail_customers": true})).await.expect(200);
    assert_eq!(settings["mail_customers"], true);
}

/// Waits until the whole log is read and all that it queued is dealt with.
pub async fn settle(shop: &Shop) {
    let pending =
        "(SELECT FROM logs LEFT JOIN live.cursors USING (brand) WHERE position IS DISTINCT FROM size
        UNION ALL SELECT FROM live.notifications WHERE due_at IS NOT NULL) pending";
    wait_until("no mail is pending", async || shop.db().count(pending).await == 0).await;
}

pub async fn subjects(shop: &Shop, address: &str) -> Vec<String> {
    settle(shop).await;
    shop.ledger.mails_to(address).into_iter().map(|mail| mail.subject).collect()
}

#[tokio::test]
async fn a_key_is_mailed_once_and_only_after_the_brand_opts_in() {
    let mut shop = Shop::open().await;
    let _second_node = shop.ledger.serve().await;
    shop.brand.add_product("odd", json!({"name": "<b>Odd</b>\r\nBcc: other@example.com"})).await;
    shop.brand.provision(json!({})).await;
    opt_in(&shop).await;
    let license = shop.brand.provision(json!({"product_slug": "odd"})).await;

    assert_eq!(subjects(&shop, CUSTOMER).await, ["Your license key for <b>Odd</b>  Bcc: other@example.com"]);
    let mail = &shop.ledger.mails_to(CUSTOMER)[0];
    assert!(
        mail.text.contains(&license.key) && mail.html.contains(&license.key) && !mail.html.contains("<b>")
    );

    shop.ledger.run(&["audit", "rebuild"]).await.expect(0);
    shop.restart().await;
    assert_eq!(subjects(&shop, CUSTOMER).await.len(), 1);
}

#[tokio::test]
async fn each_coming_expiry_is_announced_once() {
    let shop = Shop::open().await;
    let expiring = |email: &str, days| {
        shop.brand.provision(json!({"customer_email": email, "expires_at": days_from_now(days)}))
    };
    let soon = expiring(CUSTOMER, 3).await;
    expiring("later@example.com", 30).await;
    expiring("past@example.com", -1).await;
    shop.brand.amend(&expiring("suspended@example.com", 3).await, json!({"status": "suspended"})).await;
    assert_eq!(subjects(&shop, CUSTOMER).await, [""; 0]);

    opt_in(&shop).await;
    let announcement = |license: &serde_json::Value| {
        format!("Your license for Editor expires on {}", &license["expires_at"].as_str().unwrap()[..10])
    };
    assert_eq!(subjects(&shop, CUSTOMER).await, [announcement(&soon.answer)]);
    let renewed = shop.brand.renew(&soon, 2).await.expect(200);
    assert_eq!(subjects(&shop, CUSTOMER).await, [announcement(&soon.answer), announcement(&renewed)]);
    for address in ["later@example.com", "past@example.com", "suspended@example.com"] {
        assert_eq!(subjects(&shop, address).await, [""; 0], "{address}");
    }
}

#[tokio::test]
async fn a_mail_outage_delays_mail_and_a_refused_address_holds_up_no_other() {
    let server = MailServer::start().await;
    let url = format!("smtp://{}", server.address);
    let shop = Shop::open_with(&[("SMTP_URL", &url), ("LEDGER_MAIL_FROM", "licenses@example.com")]).await;
    opt_in(&shop).await;

    server.refuse_next("RCPT", 550);
    shop.brand.provision(json!({"customer_email": "gone@example.com"})).await;
    settle(&shop).await;
    server.refuse_next("MAIL", 421);
    let license = shop.brand.provision(json!({})).await;
    settle(&shop).await;

    let [mail] = &server.mails(1).await[..] else { panic!("more than one mail was sent") };
    assert!(mail.to == CUSTOMER && mail.text.contains(&license.key));
    assert_eq!(server.commands("MAIL").len(), 3);
    assert!(!shop.node.log().contains("gone@example.com"));
}

#[tokio::test]
async fn a_failed_payment_is_told_once_and_names_a_deadline_only_if_there_is_one() {
    let shop = Shop::open_for_webhooks(&[]).await;
    let (deal, address) = (Deal::new("late"), "late@example.com");
    let texts_after = async |events: &[serde_json::Value]| {
        shop.hear(events).await;
        settle(&shop).await;
        let mails = shop.ledger.mails_to(address).into_iter();
        let failures = mails.filter(|mail| mail.subject.ends_with("failed"));
        Vec::from_iter(failures.map(|mail| mail.text))
    };

    assert_eq!(texts_after(&[deal.invoice("payment_failed")]).await, [""; 0], "there is no license yet");
    assert_eq!(texts_after(&deal.purchase()).await, [""; 0]);

    let upgrade =
        json!({"id": "in_upgrade", "lines": {"data": [{"type": "invoiceitem", "proration": true}]}});
    let texts = texts_after(&[with_fields(deal.invoice("payment_failed"), upgrade)]).await;
    assert!(texts.len() == 1 && !texts[0].contains("until"), "{texts:?}");

    let renewal = deal.in_month(1);
    texts_after(&[renewal.invoice("payment_failed")]).await;
    let retry = with_fields(renewal.invoice("payment_failed"), json!({"charge": "ch_retry"}));
    let texts = texts_after(&[retry]).await;
    let license = shop.license_of(&deal).await.unwrap();
    let deadline = format!("usable only until {}.", &license.text("expires_at")[..10]);
    assert!(texts.len() == 2 && texts.iter().any(|text| text.contains(&deadline)), "{texts:?}");

    let recovered = deal.in_month(2);
    assert_eq!(texts_after(&[recovered.invoice("paid"), recovered.invoice("payment_failed")]).await.len(), 2);
}
