//! The main tasks of staff and customers, done in a real browser.

use chrono::{TimeDelta, Utc};
use serde_json::json;

use super::key_page;
use crate::harness::{Browser, CUSTOMER, Fields, Ledger, Shop, site};

async fn sign_in(browser: &Browser, api_key: &str) {
    browser.visit("/").await;
    browser.click("Console").await;
    browser.fill("Or an API key", api_key).await;
    browser.click("Sign in").await;
}

#[tokio::test]
async fn support_finds_a_customer_frees_a_seat_and_renews() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 1, "expires_at": "2999-01-01"})).await;
    shop.seat(&license, "https://lost.example.com").await;
    let api_key = shop.brand.issue_api_key(json!({"scope": "brand", "name": "Night shift"})).await;
    let browser = Browser::open(&shop.node).await;
    sign_in(&browser, &api_key).await;

    browser.answer(&CUSTOMER.to_uppercase()).await;
    browser.click(CUSTOMER).await;
    browser.click("Free the seat of https://lost.example.com").await;
    browser.click("Free the seat").await;
    browser.assert_shows("Must not be empty").await;
    browser.answer("The host went bust").await;
    browser.assert_shows("The seat of https://lost.example.com is free").await;
    browser.click("Renew").await;
    browser.answer("30").await;

    browser.assert_shows("31 Jan 2999").await;
    browser
        .assert_shows(
            r#"The API key "Night shift" deactivated the Editor license on https://lost.example.com"#,
        )
        .await;
    browser.assert_shows("Reason: The host went bust").await;
    browser.assert_policy_was_kept().await;
    assert_eq!(shop.brand.license(&license).await["expires_at"], "2999-01-31T23:59:59Z");
    shop.seat(&license, "https://new.example.com").await;
    shop.assert_consistent().await;
}

#[tokio::test]
async fn an_auditor_learns_whether_a_site_was_licensed_on_a_past_date() {
    let node = Ledger::new().await.serve_demo().await;
    let brand = node.api().with_api_key(node.greeting["demo"]["brands"][0].text("api_key"));
    let browser = Browser::open(&node).await;
    sign_in(&browser, &brand.issue_api_key(json!({"scope": "auditor"})).await).await;
    browser.answer("www.Dentist.example.net").await;
    browser.click("https://dentist.example.net").await;
    browser.assert_shows("No: https://dentist.example.net holds no seat").await;

    for (days_ago, expected) in [
        (500, "This key did not exist yet"),
        (400, "No: https://dentist.example.net held no seat"),
        (210, "but the license was suspended"),
        (300, "Yes: https://dentist.example.net was licensed for SEO Pro"),
    ] {
        let day = Utc::now() - TimeDelta::days(days_ago);
        browser.fill("As of", &day.format("%m%d%Y").to_string()).await;
        browser.click("Show").await;
        browser.assert_shows(expected).await;
        browser.assert_shows(&format!("as it was at the end of {}", day.format("%-d %b %Y"))).await;
    }

    browser.click("Proof").await;
    browser.assert_shows("This entry is in the log").await;
    browser.assert_policy_was_kept().await;
}

#[tokio::test]
async fn a_customer_gets_a_lost_seat_back() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({"seat_limit": 1})).await;
    shop.seat(&license, "stolen-laptop").await;
    shop.public.activate(&license.key, &site(2)).await.refused(409, "SEAT_LIMIT_REACHED");
    let browser = Browser::open(&shop.node).await;

    browser.visit("/").await;
    browser.click("Customer portal").await;
    let code = shop.ledger.mail_after(CUSTOMER, browser.answer(CUSTOMER)).await.code();
    browser.answer("not the code").await;
    browser.assert_shows("The code is wrong").await;
    browser.answer(&code).await;
    browser.assert_shows(&license.key).await;
    browser.click("Free the seat of stolen-laptop").await;
    browser.click("Free the seat").await;

    browser.assert_shows("0 of 1").await;
    browser.assert_policy_was_kept().await;
    shop.seat(&license, &site(2)).await;
    assert!(shop.staff().await.page(&key_page(&license)).await.contains("The customer deactivated"));
    browser.click("Sign out").await;
    browser.visit("/portal").await;
    browser.assert_shows("Sign in to see your licenses").await;
}
