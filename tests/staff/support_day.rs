//! A day's work in a real browser, for each role and on each device.

use serde_json::json;

use crate::harness::{Browser, CUSTOMER, Device, License, Shop, assert_includes, site};

/// A shop whose one customer has a mistyped address and no free seat.
async fn open() -> (Shop, License) {
    let shop = Shop::open().await;
    let order = json!({"customer_email": "custmer@example.com", "order_ref": "WC-1042", "seat_limit": 1, "expires_at": "2090-01-01"});
    let license = shop.brand.provision(order).await;
    shop.seat(&license, &site(1)).await;
    (shop, license)
}

async fn sign_in(shop: &Shop, device: Device, role: &str) -> Browser {
    let (browser, email) = (Browser::open_on(device, &shop.node).await, format!("{role}@example.com"));
    shop.brand.add_staff(&email, role).await;
    browser.visit("/console").await;
    enter_code(shop, &browser, &email).await;
    browser
}

async fn enter_code(shop: &Shop, browser: &Browser, email: &str) {
    browser.answer(&shop.ledger.mail_after(email, browser.answer(email)).await.code()).await;
}

async fn support(shop: &Shop, device: Device, license: &License) {
    let browser = sign_in(shop, device, "support").await;
    browser.answer("wc-1042").await;
    browser.click("custmer@example.com").await;
    browser.click("Correct customer").await;
    browser.answer(CUSTOMER).await;
    browser.assert_shows("the key works on").await;
    browser.click("Send key again").await;
    assert!(shop.ledger.mail_after(CUSTOMER, browser.click("Send")).await.text.contains(&license.key));
    browser.click(&format!("Free the seat of {}", site(1))).await;
    browser.click("Free the seat").await;
    browser.assert_usable().await;
    browser.answer("The site is gone").await;
    browser.click("Change seats").await;
    browser.answer("2").await;
    browser.click("Suspend").await;
    browser.answer("A chargeback").await;
    browser.click("Resume").await;
    browser.click("Resume").await;
    browser.assert_shows("support@example.com suspended").await;
    browser.click("Add a note").await;
    browser.fill("Note", "Called about a lost site").await;
    browser.click("Add the note").await;
    browser.assert_shows("Called about a lost site").await;
    browser.assert_usable().await;
    browser.click("Provision a license").await;
    browser.choose("Product", "Editor").await;
    browser.click("Provision").await;
    browser.assert_shows("The license was provisioned").await;
    assert!(!browser.text().await.contains("Erase"));
}

async fn admin(shop: &Shop, device: Device) {
    let browser = sign_in(shop, device, "admin").await;
    browser.click("Licenses").await;
    browser.click("Change these in bulk").await;
    browser.choose("Action", "Renew").await;
    browser.fill("Renew for", "7").await;
    browser.click("Dry run").await;
    browser.assert_shows("8 Jan 2090").await;
    browser.fill("Reason", "An outage").await;
    browser.click("Change these licenses").await;
    browser.assert_shows("Changed 1 license.").await;
    browser.click("Staff").await;
    browser.click("Remove support@example.com").await;
    browser.click("Remove").await;
    browser.assert_shows("Removed support@example.com").await;
    browser.assert_usable().await;
}

async fn auditor(shop: &Shop, device: Device, license: &License) {
    let browser = sign_in(shop, device, "auditor").await;
    browser.answer("wc-1042").await;
    browser.click(CUSTOMER).await;
    for words in ["support@example.com corrected", "admin@example.com", "An outage"] {
        browser.assert_shows(words).await;
    }
    let page = browser.text().await;
    assert!(!page.contains(&license.key) && !page.contains("Correct customer"), "{page}");
    browser.assert_usable().await;
    browser.click("Proof").await;
    browser.assert_shows("This entry is in the log").await;
    browser.click("Sign out").await;
}

async fn day(device: Device) {
    let (shop, license) = open().await;
    support(&shop, device, &license).await;
    admin(&shop, device).await;
    auditor(&shop, device, &license).await;

    let expected = json!({"customer_email": CUSTOMER, "status": "valid", "seats_used": 0, "seat_limit": 2, "expires_at": "2090-01-08T23:59:59Z"});
    assert_includes(&shop.brand.license(&license).await, expected);
    shop.assert_consistent().await;
}

#[tokio::test]
async fn each_role_does_its_day_by_keyboard_alone() {
    day(Device::Keyboard).await;
}

#[tokio::test]
async fn each_role_does_its_day_on_a_phone() {
    day(Device::Phone).await;
}

#[tokio::test]
async fn back_reload_an_impossible_date_and_an_ended_session_lose_and_repeat_nothing() {
    let (shop, license) = open().await;
    let browser = sign_in(&shop, Device::Desktop, "support").await;
    browser.answer(&license.key).await;
    browser.click("Renew").await;
    browser.answer("10").await;
    browser.assert_shows("The license was renewed").await;
    browser.reload().await;
    assert!(!browser.text().await.contains("The license was renewed"));
    browser.go_back().await;
    browser.fill("Renew for", "10").await;
    browser.click("Renew").await;
    assert_eq!(shop.brand.license(&license).await["expires_at"], "2090-01-11T23:59:59Z");

    browser.visit("/console/provision").await;
    browser.fill("Customer's email", CUSTOMER).await;
    browser.choose("Product", "Editor").await;
    browser.fill("Expires on", "02282091").await;
    shop.db().execute("DELETE FROM live.browser_sessions").await.unwrap();
    browser.click("Provision").await;
    enter_code(&shop, &browser, "support@example.com").await;
    browser.assert_shows("Your session had ended").await;
    browser.click("Provision").await;
    browser.assert_shows("28 Feb 2091").await;

    // A browser would send this as an empty field, so the form must let the browser refuse it.
    browser.visit("/console/provision").await;
    browser.fill("Expires on", "02302091").await;
    let is_refused =
        "(form => !form.noValidate && !form.checkValidity())(document.querySelector('main form'))";
    assert_eq!(browser.evaluate(is_refused).await, true);
}
