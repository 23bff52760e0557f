//! Adding, changing and removing staff, their sessions, and API keys that expire.

use chrono::{SecondsFormat, TimeDelta, Utc};
use serde_json::{Value, json};

use crate::harness::{Fields, Shop, Visitor, assert_includes, wait_until, within_a_second};
use crate::pages::{action, key_page};

#[tokio::test]
async fn the_first_admin_is_added_from_the_command_line_and_the_log_names_them_without_their_address() {
    let shop = Shop::open().await;
    let license = shop.brand.provision(json!({})).await;
    let staff = async |arguments: &[&str]| {
        shop.ledger.run(&[&["staff"], arguments, &["--brand", "acme"]].concat()).await
    };
    let added = staff(&["add", "First@Example.com", "--role", "admin"]).await.expect(0);
    within_a_second("the node knows them", async || {
        shop.brand.get("/brands/staff").await.text.contains("admin")
    })
    .await;

    let admin = Visitor::of_staff(&shop, "first@example.com").await;
    admin.open(&action(&license, "suspend")).await.complete(&[("reason", "Chargeback")]).await;

    let events = shop.brand.get(&format!("/audit/license-keys/{}/events", license.key)).await.expect(200);
    let actor = json!({"actor": format!("staff:{}", added.text("id")), "actor_name": "the staff member First@Example.com"});
    assert_includes(events.list("events").last().unwrap(), actor);
    assert!(!shop.db().dump(&["--data-only", "--table=events"]).await.to_lowercase().contains("first@"));

    assert_eq!(
        staff(&["change", "first@example.com", "--role", "auditor"]).await.expect(0)["role"],
        "auditor"
    );
    assert_eq!(staff(&["list"]).await.expect(0).each("staff", "role"), ["auditor"]);
    staff(&["remove", "first@example.com"]).await.expect(0);
    assert!(shop.staff().await.page(&key_page(&license)).await.contains("First@Example.com suspended"));
    shop.assert_consistent().await;
}

#[tokio::test]
async fn an_address_is_on_the_staff_once_and_keeps_its_id_when_it_returns() {
    let Shop { brand, .. } = &Shop::open().await;
    let add = async |email, role| brand.post("/brands/staff", json!({"email": email, "role": role})).await;
    let id = brand.add_staff("help@example.com", "support").await;

    add("HELP@example.com", "admin").await.refused(409, "STAFF_ALREADY_EXISTS");
    add("help", "admin").await.invalid("email");
    add("other@example.com", "owner").await.invalid("role");
    assert_eq!(brand.delete(&format!("/brands/staff/{id}")).await.expect(200)["role"], Value::Null);
    brand
        .patch(&format!("/brands/staff/{id}"), json!({"role": "admin"}))
        .await
        .refused(404, "STAFF_NOT_FOUND");
    assert!(brand.get("/brands/staff").await.expect(200).list("staff").is_empty());
    assert_eq!(brand.add_staff("help@example.com", "auditor").await, id);
}

#[tokio::test]
async fn a_new_role_and_a_removal_reach_every_node_and_a_return_revives_no_session() {
    let shop = Shop::open().await;
    let (other_node, path) = (shop.ledger.serve().await, "/brands/staff/support@example.com");
    let agent = shop.hire("support").await.on(&other_node);
    within_a_second("they may provision", async || agent.status("/console/provision").await == 200).await;

    shop.brand.patch(path, json!({"role": "auditor"})).await.expect(200);
    within_a_second("they only read", async || agent.status("/console/provision").await == 403).await;

    shop.brand.delete(path).await.expect(200);
    within_a_second("their session has ended", async || agent.status("/console").await == 303).await;
    shop.brand.add_staff("support@example.com", "admin").await;
    assert_eq!(agent.on(&shop.node).status("/console").await, 303);
}

#[tokio::test]
async fn one_person_switches_between_their_brands_and_reaches_no_other() {
    let shop = Shop::open().await;
    shop.add_rival().await.add_staff("admin@example.com", "auditor").await;
    shop.add_brand(&["third", "--name", "Third"]).await;
    let admin = shop.hire("admin").await;
    let switch = async |from: &Visitor, brand| {
        from.press("/console/brands", "/console/brands", &[("brand", brand)]).await
    };

    assert_eq!(switch(&admin, "third").await.status, 403);
    let at_acme = Visitor::with_cookie_from(&shop.node, &switch(&admin, "acme").await);
    assert_eq!(at_acme.status("/console/products/editor/edit").await, 200);
    let at_rival = Visitor::with_cookie_from(&shop.node, &switch(&at_acme, "rival").await);

    assert!(at_rival.page("/console/products").await.contains("Theme"));
    assert_eq!(at_rival.status("/console/products/theme/edit").await, 403);
}

#[tokio::test]
async fn a_stranger_gets_no_code_and_a_customers_code_does_not_open_the_console() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let visitor = Visitor::arriving(&shop.node, "/console/sign-in").await;
    let ask = async |email| visitor.open("/console/sign-in").await.send(&[("email", email)]).await;
    assert!(ask("stranger@example.com").await.text.contains("Check your mail"));

    shop.brand.add_staff("help@example.com", "admin").await;
    let mut asked = None;
    shop.ledger.mail_after("help@example.com", async { asked = Some(ask("help@example.com").await) }).await;
    let as_customer = shop.mailed_code("help@example.com").await;

    visitor.form_in(&asked.unwrap().text).refused(403, &[("code", &as_customer)]).await;
    assert!(shop.ledger.mails_to("stranger@example.com").is_empty());
}

#[tokio::test]
async fn an_api_key_tells_when_it_was_last_used_and_its_expiry_ends_its_sessions() {
    let mut shop = Shop::open().await;
    let issue = async |expiry: &str| {
        shop.brand.post("/brands/api-keys", json!({"scope": "support", "expires_at": expiry})).await
    };
    issue("2020-01-01").await.invalid("expires_at");
    let lasting = issue("2090-01-01").await.expect(201);
    let last_use = async |shop: &Shop| {
        let keys = shop.brand.get("/brands/api-keys").await.expect(200);
        keys.list("api_keys").iter().find(|key| key["id"] == lasting["id"]).unwrap()["last_used_at"].clone()
    };
    assert_eq!(last_use(&shop).await, Value::Null);

    let soon = (Utc::now() + TimeDelta::seconds(8)).to_rfc3339_opts(SecondsFormat::Secs, true);
    let brief = issue(&soon).await.expect(201);
    let (session, caller) = (
        Visitor::of_console(&shop.node, brief.text("api_key")).await,
        shop.public.with_api_key(brief.text("api_key")),
    );
    wait_until("the key has expired", async || session.status("/console/staff").await == 303).await;
    assert!(caller.get("/brands/products").await.refused(401, "UNAUTHORIZED").contains("expired"));

    shop.public.with_api_key(lasting.text("api_key")).get("/brands/products").await.expect(200);
    let used_at = last_use(&shop).await;
    shop.restart().await;
    assert!(used_at.is_string() && last_use(&shop).await == used_at);
}
