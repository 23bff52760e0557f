//! Who may call what: every route, tried by every kind of caller.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{Answer, CUSTOMER, Client, Deal, Fields, License, MEMBER, Shop, WEBHOOK_SECRET, site};
use crate::policies::offline::Machine;
use crate::switching::zip_of;

const OK: &str = "200";
const CREATED: &str = "201";
const QUEUED: &str = "202";
const NO_KEY: &str = "401 UNAUTHORIZED";
const DENIED: &str = "403 FORBIDDEN";
const NO_PRODUCT: &str = "404 PRODUCT_NOT_FOUND";
const NO_API_KEY: &str = "404 API_KEY_NOT_FOUND";
const NO_LICENSE: &str = "404 LICENSE_NOT_FOUND";
const NO_SEAT: &str = "404 ACTIVATION_NOT_FOUND";
const NO_ORG: &str = "404 ORGANIZATION_NOT_FOUND";
const NO_BUNDLE: &str = "404 BUNDLE_NOT_FOUND";
const NO_BATCH: &str = "404 BATCH_NOT_FOUND";
const NO_BRAND: &str = "404 BRAND_NOT_FOUND";
const NO_EVENT: &str = "404 STRIPE_EVENT_NOT_FOUND";
const NO_PURCHASE: &str = "404 PURCHASE_NOT_FOUND";
const ALL_GIVEN: &str = "409 NOTHING_WITHHELD";
const NO_JOB: &str = "404 BULK_JOB_NOT_FOUND";
const NO_STAFF: &str = "404 STAFF_NOT_FOUND";
const NO_WEBHOOK: &str = "404 WEBHOOK_NOT_FOUND";

/// The columns of [`ROUTES`].
#[derive(Clone, Copy)]
enum Caller {
    Owner,
    Support,
    Auditor,
    Product,
    Anonymous,
    Rival,
}

/// Every request names the owner's objects.
#[rustfmt::skip]
const ROUTES: &[(&str, [&str; 6])] = &[
    //                                                        Owner    Support  Auditor  Product  Anonymous Rival
    ("POST /brands/products",                                [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  CREATED]),
    ("GET /brands/products",                                 [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("PATCH /brands/products/{slug}",                        [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("GET /brands/analytics",                                [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("POST /brands/bundles",                                 [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("GET /brands/bundles",                                  [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("PATCH /brands/bundles/{bundle}",                       [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_BUNDLE]),
    ("DELETE /brands/bundles/{bundle}",                      [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_BUNDLE]),
    ("POST /products/trials",                                [CREATED, CREATED, DENIED,  CREATED, CREATED, NO_BRAND]),
    ("POST /products/redemptions",                           [CREATED, CREATED, DENIED,  CREATED, CREATED, NO_LICENSE]),
    ("POST /brands/batches",                                 [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("GET /brands/batches",                                  [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/batches/{batch}",                          [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_BATCH]),
    ("GET /brands/batches/{batch}/keys",                     [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_BATCH]),
    ("POST /brands/batches/{batch}/withdraw",                [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_BATCH]),
    ("POST /brands/license-keys/{rotated}/rotate",           [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("POST /brands/license-keys/{sold}/transfer",            [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("POST /brands/products/{slug}/releases",                [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("GET /brands/products/{slug}/releases",                 [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_PRODUCT]),
    ("PATCH /brands/products/{slug}/releases/{version}",     [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("DELETE /brands/products/{slug}/releases/{version}",    [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("POST /brands/webhooks",                                [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  CREATED]),
    ("GET /brands/webhooks",                                 [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/webhooks/{webhook}",                       [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_WEBHOOK]),
    ("POST /brands/webhooks/{webhook}/replay",               [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_WEBHOOK]),
    ("DELETE /brands/webhooks/{webhook}",                    [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_WEBHOOK]),
    ("POST /products/activations/{activation}/heartbeat",    [OK,      OK,      DENIED,  OK,      OK,      NO_SEAT]),
    ("POST /products/updates",                               [OK,      OK,      DENIED,  OK,      OK,      NO_LICENSE]),
    ("GET /brands/settings",                                 [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("PATCH /brands/settings",                               [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  OK]),
    ("POST /brands/api-keys",                                [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("GET /brands/api-keys",                                 [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("DELETE /brands/api-keys/{api_key}",                    [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_API_KEY]),
    ("POST /brands/license-keys",                            [CREATED, CREATED, DENIED,  DENIED,  NO_KEY,  CREATED]),
    ("POST /brands/licenses",                                [CREATED, CREATED, DENIED,  DENIED,  NO_KEY,  NO_PRODUCT]),
    ("GET /brands/licenses",                                 [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/licenses/search",                          [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/licenses/{license}",                       [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_LICENSE]),
    ("PATCH /brands/licenses/{license}",                     [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("POST /brands/licenses/{license}/renew",                [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("DELETE /brands/activations/{activation}",              [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_SEAT]),
    ("GET /brands/license-keys/{key}",                       [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_LICENSE]),
    ("PATCH /brands/license-keys/{key}",                     [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("POST /brands/license-keys/{key}/send",                 [QUEUED,  QUEUED,  DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("POST /brands/license-keys/{key}/notes",                [CREATED, CREATED, DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("DELETE /brands/license-keys/{key}/notes/{note}",       [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("GET /brands/customers/export",                         [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("POST /brands/licenses/bulk",                           [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  OK]),
    ("GET /brands/licenses/bulk",                            [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/licenses/bulk/{job}",                      [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_JOB]),
    ("POST /brands/licenses/bulk/{job}/stop",                [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_JOB]),
    ("POST /brands/staff",                                   [CREATED, DENIED,  DENIED,  DENIED,  NO_KEY,  CREATED]),
    ("GET /brands/staff",                                    [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("PATCH /brands/staff/{staff}",                          [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_STAFF]),
    ("DELETE /brands/staff/{staff}",                         [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_STAFF]),
    ("POST /brands/organizations",                           [CREATED, CREATED, DENIED,  DENIED,  NO_KEY,  CREATED]),
    ("GET /brands/organizations",                            [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/organizations/{org}",                      [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_ORG]),
    ("GET /brands/organizations/{org}/members",              [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_ORG]),
    ("POST /brands/organizations/{org}/members",             [CREATED, CREATED, DENIED,  DENIED,  NO_KEY,  NO_ORG]),
    ("DELETE /brands/organizations/{org}/members/{member}",  [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_ORG]),
    ("POST /brands/tokens",                                  [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  OK]),
    ("POST /licenses/validate",                              [OK,      OK,      DENIED,  OK,      OK,      OK]),
    ("GET /audit/export",                                    [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("POST /brands/customers/erase",                         [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  OK]),
    ("GET /brands/stripe-events",                            [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("POST /brands/stripe-events/{event}/dismiss",           [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_EVENT]),
    ("POST /brands/stripe-events/{event}/retry",             [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_EVENT]),
    ("POST /brands/stripe-check",                            [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  OK]),
    ("GET /brands/purchases",                                [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /brands/purchases/{purchase}",                     [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_PURCHASE]),
    ("POST /brands/purchases/{purchase}/grant",              [ALL_GIVEN, DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PURCHASE]),
    ("POST /brands/purchases/{purchase}/dismiss",            [OK,      DENIED,  DENIED,  DENIED,  NO_KEY,  NO_PURCHASE]),
    ("POST /brands/licenses/{refunded}/override",            [OK,      OK,      DENIED,  DENIED,  NO_KEY,  NO_LICENSE]),
    ("GET /audit/events",                                    [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /audit/report",                                    [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /audit/license-keys/{key}",                        [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_LICENSE]),
    ("GET /audit/license-keys/{key}/events",                 [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_LICENSE]),
    ("GET /audit/license-keys/{key}/disclosure",             [OK,      OK,      OK,      DENIED,  NO_KEY,  NO_LICENSE]),
    ("GET /licenses/{key}/status",                           [OK,      OK,      DENIED,  OK,      OK,      NO_LICENSE]),
    ("POST /products/activations",                           [CREATED, CREATED, DENIED,  CREATED, CREATED, NO_LICENSE]),
    ("POST /products/tokens",                                [OK,      OK,      DENIED,  OK,      OK,      NO_LICENSE]),
    ("POST /products/offline-activations",                   [OK,      OK,      DENIED,  OK,      OK,      NO_LICENSE]),
    ("POST /products/offline-returns",                       [OK,      OK,      DENIED,  OK,      OK,      NO_LICENSE]),
    ("POST /products/deactivations",                         [OK,      OK,      DENIED,  OK,      OK,      NO_LICENSE]),
    ("DELETE /products/activations/{activation}",            [OK,      OK,      DENIED,  OK,      OK,      NO_SEAT]),
    ("GET /audit/checkpoint",                                [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /audit/proofs/inclusion",                          [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
    ("GET /audit/proofs/consistency",                        [OK,      OK,      OK,      DENIED,  NO_KEY,  OK]),
];

/// A shop with one of each object that a route can name.
struct Fixture {
    shop: Shop,
    license: License,
    activation_id: String,
    api_key_id: String,
    organization_id: String,
    webhook_id: String,
    /// Its id, and its one code.
    batch: (String, Vec<String>),
    /// Spare keys for rotation and transfer, which invalidate the key that they are given.
    spare_keys: [String; 2],
    refunded_license_id: String,
    unapplied_event_id: String,
    note_id: String,
    job_id: String,
    staff_id: String,
}

impl Fixture {
    async fn new() -> Fixture {
        let shop = Shop::open_with(&[
            ("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true"),
            ("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET),
        ])
        .await;
        let license = shop.brand.provision(json!({"expires_at": "2090-01-01"})).await;
        shop.ledger.use_shared_key().await;
        let activation = shop.public.activate(&license.key, &site(1)).await.expect(201);
        let api_key = shop.brand.post("/brands/api-keys", json!({"scope": "brand"})).await.expect(201);
        let webhook = shop.brand.post("/brands/webhooks", idle_webhook(&shop)).await.expect(201);
        let spare_key = async |email| shop.brand.provision(json!({"customer_email": email})).await.key;
        let spare_keys = [spare_key("one@example.com").await, spare_key("two@example.com").await];
        shop.brand.change_product("editor", json!({"trial_days": 7})).await.expect(200);
        let (sale, unapplied) = (Deal::new("refunded"), Deal::new("stranger").refund(true));
        shop.hear(&[sale.sale("editor", "paid"), sale.refund(true), unapplied.clone()]).await;
        let (notes, note) =
            (format!("/brands/license-keys/{}/notes", license.key), json!({"text": "Called"}));
        let job = shop.brand.post("/brands/licenses/bulk", json!({"filter": {}, "action": "resume"})).await;
        Fixture {
            note_id: shop.brand.post(&notes, note).await.expect(201).text("id").into(),
            job_id: job.expect(200).text("id").into(),
            staff_id: shop.brand.add_staff("help@example.com", "support").await,
            refunded_license_id: shop.license_of(&sale).await.unwrap().text("id").into(),
            unapplied_event_id: unapplied.text("id").into(),
            batch: shop.brand.make_codes(1, json!({})).await,
            webhook_id: webhook.text("id").into(),
            spare_keys,
            organization_id: shop.brand.add_organization("Studio").await,
            shop,
            license,
            activation_id: activation.text("id").into(),
            api_key_id: api_key.text("id").into(),
        }
    }

    fn body(&self, route: &str) -> Option<Value> {
        Some(match route {
            "POST /brands/products" => json!({"slug": "suite", "name": "Suite"}),
            "PATCH /brands/products/{slug}" => json!({"name": "Renamed"}),
            "POST /brands/bundles" => json!({"slug": "all", "name": "All", "product_slugs": ["editor"]}),
            "POST /brands/license-keys/{sold}/transfer" => json!({"customer_email": "heir@example.com"}),
            "PATCH /brands/bundles/{bundle}" => json!({"prices": [{"price": 1}]}),
            "PATCH /brands/products/{slug}/releases/{version}" => json!({"rollout_percent": 50}),
            "POST /brands/batches" => json!({"product_slug": "editor", "name": "More", "count": 1}),
            "POST /products/trials" => {
                json!({"brand": "acme", "product_slug": "editor", "instance_identifier": site(3)})
            }
            "POST /products/redemptions" => {
                json!({"license_key": self.batch.1[0], "customer_email": "fan@example.com"})
            }
            "POST /brands/webhooks" => idle_webhook(&self.shop),
            "POST /brands/license-keys/{rotated}/rotate" | "POST /brands/webhooks/{webhook}/replay" => {
                json!({})
            }
            "PATCH /brands/settings" => json!({"mail_customers": true}),
            "POST /brands/api-keys" => json!({"scope": "product", "product_slug": "editor"}),
            "POST /brands/stripe-events/{event}/dismiss" | "POST /brands/purchases/{purchase}/dismiss" => {
                json!({"reason": "Seen"})
            }
            "POST /brands/licenses/{refunded}/override" => json!({"hold": "refund", "reason": "Goodwill"}),
            "PATCH /brands/license-keys/{key}" => json!({"customer_name": "The Customer"}),
            "POST /brands/license-keys/{key}/notes" => json!({"text": "Wrote"}),
            "POST /brands/licenses/bulk" => json!({"filter": {}, "action": "resume"}),
            "POST /brands/staff" => json!({"email": "audit@example.com", "role": "auditor"}),
            "PATCH /brands/staff/{staff}" => json!({"role": "auditor"}),
            "POST /brands/organizations" => json!({"name": "Agency"}),
            "POST /brands/organizations/{org}/members" | "POST /brands/tokens" => json!({"email": CUSTOMER}),
            "POST /licenses/validate" => json!({"key_string": self.license.key}),
            "POST /brands/license-keys" => json!({"customer_email": CUSTOMER}),
            "POST /brands/customers/erase" => json!({"customer_email": "stranger@example.com"}),
            "POST /brands/licenses" => json!({"customer_email": CUSTOMER, "product_slug": "editor"}),
            "PATCH /brands/licenses/{license}" => json!({"seat_limit": 9}),
            "POST /brands/licenses/{license}/renew" => json!({"days": 30}),
            "POST /products/offline-activations" => Machine::new(&self.license, "lathe").request_file(),
            "POST /products/offline-returns" => Machine::new(&self.license, "lathe").return_file(),
            "POST /products/activations"
            | "POST /products/updates"
            | "POST /products/tokens"
            | "POST /products/deactivations" => {
                json!({"license_key": self.license.key, "instance_identifier": site(2)})
            }
            _ => return None,
        })
    }

    async fn call(&self, client: &Client, route: &str, path_ending: &str) -> Answer {
        let (method, template) = route.split_once(' ').unwrap();
        let mut path = template
            .replace("{slug}", "editor")
            .replace("{bundle}", "all")
            .replace("{batch}", &self.batch.0)
            .replace("{version}", "1.0")
            .replace("{webhook}", &self.webhook_id)
            .replace("{rotated}", &self.spare_keys[0])
            .replace("{sold}", &self.spare_keys[1])
            .replace("{api_key}", &self.api_key_id)
            .replace("{org}", &self.organization_id)
            .replace("{event}", &self.unapplied_event_id)
            .replace("{purchase}", "cs_refunded")
            .replace("{refunded}", &self.refunded_license_id)
            .replace("{note}", &self.note_id)
            .replace("{job}", &self.job_id)
            .replace("{staff}", &self.staff_id)
            .replace("{member}", MEMBER)
            .replace("{license}", &self.license.id)
            .replace("{activation}", &self.activation_id)
            .replace("{key}", &self.license.key)
            + path_ending;
        if route == "POST /brands/products/{slug}/releases" {
            let zip = zip_of(&[("editor/editor.php", b"<?php")]);
            return client.upload(&path, &[("version", "1.0")], &[("file", &zip)]).await;
        }
        if template.ends_with("/search") || template.ends_with("/customers/export") {
            path += &format!("?customer_email={CUSTOMER}");
        }
        match template {
            "/audit/proofs/inclusion" => path += "?position=0",
            "/audit/proofs/consistency" => path += "?from=1",
            _ => {}
        }
        client.send(method, &path, self.body(route).map(|body| body.to_string().into())).await
    }

    async fn assert_column(&self, caller: Caller, client: &Client, path_ending: &str) -> Vec<Answer> {
        let mut answers = Vec::new();
        for (route, outcomes) in ROUTES {
            let answer = self.call(client, route, path_ending).await;
            assert_eq!(answer.outcome(), outcomes[caller as usize], "{answer}");
            answers.push(answer);
        }
        answers
    }

    /// The size of the owner's log, less the searches, which a reader may add to it.
    async fn changes(&self) -> usize {
        let owner = format!("SELECT brand FROM read.licenses WHERE id = '{}'", self.license.id);
        self.shop
            .db()
            .count(&format!("events WHERE brand = ({owner}) AND event_type <> 'CustomerSearched'"))
            .await
    }
}

/// No route of the table suspends a license, so nothing is sent.
fn idle_webhook(shop: &Shop) -> Value {
    json!({"url": format!("http://{}/hook", shop.node.address()), "types": ["LicenseSuspended"]})
}

fn assert_never_shown(answers: &[Answer], secrets: &[&str]) {
    for answer in answers {
        for secret in secrets {
            assert!(!answer.text.contains(secret), "{secret} is shown: {answer}");
        }
    }
}

#[tokio::test]
async fn the_table_has_every_route_that_takes_an_api_key() {
    fn without_parameter_names(route: &str) -> String {
        route
            .split('/')
            .map(|part| if part.starts_with('{') { "{}" } else { part })
            .collect::<Vec<_>>()
            .join("/")
    }
    let shop = Shop::open().await;
    let document = shop.node.root().get("/openapi.json").await.expect(200);

    let mut described = BTreeSet::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in ["get", "post", "put", "patch", "delete"] {
            if operations[method]["security"].to_string().contains("api_key") {
                let route = format!("{} {}", method.to_uppercase(), path.trim_start_matches("/api/v1"));
                described.insert(without_parameter_names(&route));
            }
        }
    }

    assert_eq!(described, ROUTES.iter().map(|(route, _)| without_parameter_names(route)).collect());
}

#[tokio::test]
async fn the_owner_may_call_every_route_with_or_without_a_trailing_slash() {
    for path_ending in ["", "/"] {
        let fixture = Fixture::new().await;

        fixture.assert_column(Caller::Owner, &fixture.shop.brand, path_ending).await;
    }
}

#[tokio::test]
async fn support_helps_single_customers_and_manages_nothing() {
    let fixture = Fixture::new().await;
    let Shop { brand, public, .. } = &fixture.shop;
    let support = public.with_api_key(&brand.issue_api_key(json!({"scope": "support"})).await);

    fixture.assert_column(Caller::Support, &support, "").await;
}

#[tokio::test]
async fn an_auditor_changes_nothing_and_is_shown_no_credential() {
    let fixture = Fixture::new().await;
    let auditor = fixture.shop.auditor().await;
    let changes_before = fixture.changes().await;

    let answers = fixture.assert_column(Caller::Auditor, &auditor, "").await;

    assert_never_shown(&answers, &[&fixture.license.key, &fixture.activation_id, &fixture.shop.api_key]);
    assert_eq!(fixture.changes().await, changes_before);
}

#[tokio::test]
async fn a_product_key_opens_the_product_routes_only() {
    let fixture = Fixture::new().await;

    fixture.assert_column(Caller::Product, &fixture.shop.product_client("editor").await, "").await;
}

#[tokio::test]
async fn without_an_api_key_only_the_product_routes_are_open() {
    let fixture = Fixture::new().await;

    fixture.assert_column(Caller::Anonymous, &fixture.shop.public, "").await;
}

#[tokio::test]
async fn a_wrong_or_revoked_api_key_opens_nothing() {
    let fixture = Fixture::new().await;
    let Shop { brand, public, api_key, .. } = &fixture.shop;
    let revoked = brand.post("/brands/api-keys", json!({"scope": "brand"})).await.expect(201);
    brand.delete(&format!("/brands/api-keys/{}", revoked.text("id"))).await.expect(200);

    for wrong_key in [revoked.text("api_key"), &api_key[..api_key.len() - 1], &fixture.license.key] {
        for (route, _) in ROUTES {
            fixture.call(&public.with_api_key(wrong_key), route, "").await.refused(401, "UNAUTHORIZED");
        }
    }
}

#[tokio::test]
async fn another_brand_finds_nothing_and_changes_nothing() {
    let fixture = Fixture::new().await;
    let rival = fixture.shop.add_rival().await;
    let changes_before = fixture.changes().await;

    let answers = fixture.assert_column(Caller::Rival, &rival, "").await;

    assert_never_shown(&answers, &[&fixture.license.key, &site(1)]);
    assert_eq!(fixture.changes().await, changes_before);
}

#[tokio::test]
async fn another_brand_with_the_same_product_slug_shares_nothing() {
    let fixture = Fixture::new().await;
    let rival = fixture.shop.add_brand(&["rival", "--name", "Rival"]).await;
    let product = rival.add_product("editor", json!({})).await;
    let license = rival.provision(json!({})).await;
    let changes_before = fixture.changes().await;

    rival.try_provision(json!({"license_key": fixture.license.key})).await.refused(404, "LICENSE_NOT_FOUND");
    let changes = json!({"default_seat_limit": 9, "apply_to_existing": true});
    rival.patch("/brands/products/editor", changes).await.expect(200);
    let product_key = rival.issue_api_key(json!({"scope": "product", "product_slug": "editor"})).await;
    let holder = rival.with_api_key(&product_key);
    holder.activate(&fixture.license.key, &site(2)).await.refused(404, "LICENSE_NOT_FOUND");

    assert_eq!(fixture.changes().await, changes_before);
    assert_eq!(rival.get("/brands/products").await.expect(200).each("products", "id"), [product.text("id")]);
    assert!(
        !rival
            .get("/brands/api-keys")
            .await
            .expect(200)
            .each("api_keys", "id")
            .contains(&&*fixture.api_key_id)
    );
    for path in ["/brands/licenses", "/brands/licenses?product_slug=editor"] {
        assert_eq!(rival.get(path).await.expect(200).each("licenses", "id"), [&license.id]);
    }
}

/// Any route that is not listed here takes an API key, and is in [`ROUTES`], or takes a login.
#[tokio::test]
async fn customers_routes_need_a_login_and_no_route_is_public_by_accident() {
    let fixture = Fixture::new().await;
    let document = fixture.shop.node.root().get("/openapi.json").await.expect(200);

    let mut public = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            if operation["security"].is_null() {
                public.push(path.as_str());
            } else if operation["security"].to_string().contains("bearer") {
                let route = format!("{} {}", method.to_uppercase(), path.trim_start_matches("/api/v1"));
                fixture.call(&fixture.shop.brand, &route, "").await.refused(401, "UNAUTHORIZED");
            }
        }
    }
    // These take Stripe's signature.
    public.retain(|path| !path.starts_with("/api/v1/subscriptions/webhook"));
    // A download's link is signed.
    public.retain(|path| !path.starts_with("/api/v1/products/downloads/{token}"));
    public.retain(|path| !path.starts_with("/api/v1/auth/") && !path.starts_with("/.well-known/"));
    assert_eq!(public, ["/api/v1/subscriptions/plans", "/healthz", "/metrics", "/readyz"]);
}
