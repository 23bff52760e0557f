//! Signing in at a real OpenID provider, in a real browser.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Stdio};

use crate::harness::{Browser, NODE_PACKAGES, Shop, Visitor, clean_command};

/// It ends when its input closes.
struct Provider(Child);

impl Drop for Provider {
    fn drop(&mut self) {
        self.0.wait().ok();
    }
}

async fn open() -> (Shop, Provider) {
    let mut node = clean_command("node");
    node.args(["--input-type=module", "--eval", include_str!("provider.mjs")]).current_dir(NODE_PACKAGES);
    let mut provider =
        Provider(node.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
    let mut output = BufReader::new(provider.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
    let shop = Shop::open_with(&[
        ("LEDGER_STAFF_OIDC_ISSUER__ACME", &output.next().unwrap()),
        ("LEDGER_STAFF_OIDC_CLIENT_ID__ACME", "ledger"),
        ("LEDGER_STAFF_OIDC_CLIENT_SECRET__ACME", "a secret+with/signs"),
    ])
    .await;
    // In one write, since the provider reads once.
    let callback = format!("http://{}/console/sign-in/callback", shop.node.address());
    provider.0.stdin.as_ref().unwrap().write_all(callback.as_bytes()).unwrap();
    assert!(output.any(|line| line == "ready"));
    (shop, provider)
}

async fn sign_in(shop: &Shop, page: &str, email: &str) -> Browser {
    let browser = Browser::open(&shop.node).await;
    browser.visit(page).await;
    browser.click("Single sign-on for Acme").await;
    browser.assert_shows("Sign-in").await;
    browser
        .evaluate(&format!(
            "[document.forms[0].login.value, document.forms[0].password.value] = ['{email}', 'any']"
        ))
        .await;
    browser.click("Sign-in").await;
    browser.click("Continue").await;
    browser
}

#[tokio::test]
async fn staff_sign_in_at_their_brands_provider_which_opens_no_other_brand() {
    let (shop, _provider) = open().await;
    shop.brand.add_staff("help@example.com", "support").await;
    shop.add_rival().await.add_staff("help@example.com", "admin").await;

    let browser = sign_in(&shop, "/console/provision", "help@example.com").await;

    browser.assert_shows("Provision a license").await;
    browser.click("Switch brand").await;
    browser.click("Switch to Rival").await;
    browser.assert_shows("Sign in to the console").await;
}

#[tokio::test]
async fn a_stranger_an_unverified_address_and_another_browser_are_refused() {
    let (shop, _provider) = open().await;
    shop.brand.add_staff("unverified@example.com", "admin").await;

    sign_in(&shop, "/console", "stranger@example.com").await.assert_shows("not on this brand's staff").await;
    sign_in(&shop, "/console", "unverified@example.com").await.assert_shows("verified").await;

    let arriving = async || Visitor::arriving(&shop.node, "/console/sign-in").await;
    let begun = arriving().await.client.get("/console/sign-in/provider?brand=acme").await;
    let (_, query) = begun.leads_to().split_once('?').unwrap();
    let finished = arriving().await.client.get(&format!("/console/sign-in/callback?code=any&{query}")).await;
    assert!(finished.status == 403 && finished.text.contains("another browser"), "{finished}");
}
