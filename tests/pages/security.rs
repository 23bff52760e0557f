//! Sessions, forms from elsewhere, other people's pages, and text that looks like markup.

use serde_json::json;

use super::{action, key_page};
use crate::harness::{CUSTOMER, Fields, Shop, Visitor, encode, hidden, site, within_a_second};

#[tokio::test]
async fn markup_and_script_addresses_stay_text_on_every_page() {
    const MARKUP: &str = r#""'><x-ray onclick=1></textarea>"#;
    let (shop, email) = (Shop::open().await, "x'onclick='1&lt@example.com");
    let plan = json!({"price": 1, "stripe_price_id": MARKUP, "highlights": [MARKUP]});
    let settings =
        json!({"name": MARKUP, "tier": MARKUP, "features": [MARKUP], "duration_days": 9, "plan": plan});
    shop.brand.add_product("odd", settings).await;
    let members = json!({"name": MARKUP, "members": [{"email": email, "role": "owner"}]});
    let organization = shop.brand.post("/brands/organizations", members).await.expect(201)["id"].clone();
    let order = json!({"product_slug": "odd", "customer_email": email, "organization_id": organization});
    let license = shop.brand.provision(order).await;
    for site in [MARKUP, "javascript:alert(1)"] {
        shop.seat(&license, site).await;
    }
    shop.brand.amend(&license, json!({"seat_limit": 5, "reason": MARKUP})).await;
    shop.brand.issue_api_key(json!({"scope": "auditor", "name": MARKUP})).await;
    let (staff, odd) = (shop.staff().await, encode(MARKUP));
    let (search, asked) =
        (format!("/console?q={odd}"), format!("{}?site={odd}&at={odd}", key_page(&license)));

    let mut pages = staff.crawl(&["/console", &search, "/console?q=javascript:alert(1)", &asked]).await;
    pages.extend(Visitor::of_portal(&shop, "acme", email).await.crawl(&["/portal"]).await);
    let refused = staff
        .submit("/console/products/new", &[("name", MARKUP), ("features", MARKUP), ("slug", MARKUP)])
        .await;
    pages.push(("a refused form".to_owned(), refused.text));

    assert!(pages.iter().filter(|(_, page)| page.contains("x-ray")).count() >= 20);
    for (path, page) in pages {
        assert!(
            !["<x-ray", "'onclick", "&lt@", "<script"].iter().any(|raw| page.contains(raw)),
            "{path}: {page}"
        );
    }
}

#[tokio::test]
async fn an_auditor_sees_no_action_and_no_credential() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let seat = shop.seat(&license, &site(1)).await;
    let auditor =
        Visitor::of_console(&shop.node, &shop.brand.issue_api_key(json!({"scope": "auditor"})).await).await;

    let pages = auditor.crawl(&["/console"]).await;

    assert!(pages.iter().any(|(path, _)| path.starts_with(&key_page(&license))));
    for (path, page) in &pages {
        assert!(
            ![&license.key, &seat, r#"name="once""#].iter().any(|secret| page.contains(secret)),
            "{path}"
        );
    }
}

#[tokio::test]
async fn one_session_reaches_no_other_brand_and_no_other_area() {
    let shop = Shop::open().await;
    let (license, rival) = (shop.brand.provision(json!({})).await, shop.add_rival().await);
    shop.seat(&license, &site(1)).await;
    let intruder =
        Visitor::of_console(&shop.node, &rival.issue_api_key(json!({"scope": "brand"})).await).await;
    let events = shop.db().event_count().await;

    let pages = shop.staff().await.crawl(&["/console"]).await;
    let names_an_object = |path: &str| {
        !path.contains("/bulk/")
            && ["/keys/", "/licenses/", "/revoke", "/edit"].iter().any(|part| path.contains(part))
    };
    let private = Vec::from_iter(pages.iter().filter(|(path, _)| names_an_object(path)));
    assert!(private.len() >= 8);
    for (path, page) in private {
        assert_eq!(intruder.status(path).await, 404, "{path}");
        if page.contains(r#"name="once""#) {
            assert_eq!(intruder.press("/console", path, &[("reason", "x")]).await.status, 404, "{path}");
        }
    }
    assert_eq!(shop.db().event_count().await, events);

    let mut customer = Visitor::of_portal(&shop, "acme", CUSTOMER).await;
    customer.cookie = customer.cookie.replace("portal", "console");
    assert_eq!(customer.on(&shop.node).client.get("/console").await.leads_to(), "/console/sign-in");
    let stranger = Visitor::arriving(&shop.node, "/console/sign-in").await;
    let product_key = shop.brand.issue_api_key(json!({"scope": "product", "product_slug": "editor"})).await;
    for refused in [&product_key, "llk_wrong"] {
        let answer = stranger.submit("/console/sign-in", &[("api_key", refused)]).await;
        assert!(!answer.complaint("api_key").is_empty() && !answer.text.contains(refused));
    }
}

#[tokio::test]
async fn sessions_work_on_every_node_until_revocation_erasure_sign_out_or_age() {
    let shop = Shop::open().await;
    let other = shop.ledger.serve().await;
    shop.brand.provision(json!({})).await;
    let issued = shop.brand.post("/brands/api-keys", json!({"scope": "brand"})).await.expect(201);
    let revoked = Visitor::of_console(&shop.node, issued.text("api_key")).await.on(&other);
    let erased = Visitor::of_portal(&shop, "acme", CUSTOMER).await.on(&other);
    let (leaving, ageing) = (shop.staff().await, shop.staff().await);
    assert_eq!([revoked.status("/console").await, erased.status("/portal").await], [200, 200]);

    shop.brand.delete(&format!("/brands/api-keys/{}", issued.text("id"))).await.expect(200);
    within_a_second("the session has ended", async || revoked.status("/console").await == 303).await;
    shop.brand.post("/brands/customers/erase", json!({"customer_email": CUSTOMER})).await.expect(200);
    assert_eq!(erased.status("/portal").await, 303);
    assert!(!shop.db().dump(&[]).await.contains(CUSTOMER));
    leaving.press("/console", "/console/sign-out", &[]).await.leads_to();
    assert_eq!([leaving.on(&other).status("/console").await, ageing.status("/console").await], [303, 200]);
    shop.db().execute("UPDATE live.browser_sessions SET expires_at = now()").await.unwrap();
    assert_eq!(ageing.status("/console").await, 303);
}

#[tokio::test]
async fn a_form_or_link_from_elsewhere_does_nothing() {
    let shop = Shop::open().await;
    let (license, staff, other) =
        (shop.brand.provision(json!({})).await, shop.staff().await, shop.staff().await);
    let (path, events) = (action(&license, "cancel"), shop.db().event_count().await);
    let foreign =
        Visitor { client: staff.client.with_header("sec-fetch-site", "cross-site"), ..staff.clone() };

    for token in ["", hidden(&other.page(&path).await, "csrf")] {
        assert_eq!(staff.post(&path, &[("reason", "x"), ("csrf", token)]).await.status, 403);
    }
    assert_eq!(foreign.submit(&path, &[("reason", "x")]).await.status, 403);
    foreign.page(&format!("/console?q={CUSTOMER}")).await;
    staff.page(&format!("{path}?reason=x")).await;
    assert_eq!(staff.post("/console/sign-in", &[("api_key", &shop.api_key)]).await.status, 403);

    assert_eq!(shop.db().event_count().await, events);
    for (next, reached) in
        [("/console/audit", "/console/audit"), ("//example.com", "/console"), ("/console/..//a", "/console")]
    {
        let stranger = Visitor::arriving(&shop.node, "/console/sign-in").await;
        assert_eq!(
            stranger
                .submit("/console/sign-in", &[("api_key", &shop.api_key), ("next", next)])
                .await
                .leads_to(),
            reached
        );
    }
}

#[tokio::test]
async fn cookies_and_the_policy_are_strict() {
    let shop = Shop::open().await;
    let behind_tls = shop.ledger.with("LEDGER_PUBLIC_URL", "https://127.0.0.1:1").serve().await;

    for path in ["/console/sign-in", "/portal/sign-in"] {
        let (plain, secure) = (shop.node.root().get(path).await, behind_tls.bound().await.get(path).await);
        let [plain, secure] =
            [&plain, &secure].map(|answer| answer.header("set-cookie").split_once("; ").unwrap().1);
        assert_eq!(plain, "HttpOnly; SameSite=Lax; Path=/; Max-Age=43200");
        assert_eq!(secure, "HttpOnly; SameSite=Lax; Secure; Path=/; Max-Age=43200");
    }
    for path in ["/", "/console", "/portal/sign-in", "/console/nowhere"] {
        let answer = shop.node.root().get(path).await;
        let policy = answer.header("content-security-policy");
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
    }
}
