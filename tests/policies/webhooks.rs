//! Sending a brand's events to its own server.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::harness::{CUSTOMER, Fields, Shop, assert_includes, python, site, wait_until};

const ALLOW_PRIVATE: (&str, &str) = ("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true");

/// A vendor's server on loopback. `/hang` never answers; any other path answers with `status`.
#[derive(Clone)]
struct Receiver {
    url: String,
    status: Arc<Mutex<u16>>,
    requests: Arc<Mutex<Vec<Value>>>,
}

impl Receiver {
    async fn start(status: u16) -> Receiver {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let receiver = Receiver { url, status: Arc::new(Mutex::new(status)), requests: Arc::default() };
        let receive = async |State(own): State<Receiver>,
                             Path(path): Path<String>,
                             headers: HeaderMap,
                             body: String| {
            let headers = Value::from_iter(
                headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())),
            );
            let status = *own.status.lock().unwrap();
            own.requests
                .lock()
                .unwrap()
                .push(json!({"path": path, "headers": headers, "body": body, "status": status}));
            if path == "hang" {
                std::future::pending::<()>().await;
            }
            (StatusCode::from_u16(status).unwrap(), [("location", "/elsewhere")])
        };
        let router = Router::new().route("/{path}", post(receive)).with_state(receiver.clone());
        tokio::spawn(async { axum::serve(listener, router).await });
        receiver
    }

    async fn register(&self, shop: &Shop, path: &str, types: Value) -> Value {
        shop.brand
            .post("/brands/webhooks", json!({"url": format!("{}/{path}", self.url), "types": types}))
            .await
            .expect(201)
    }

    fn so_far(&self, path: &str) -> Vec<Value> {
        self.requests.lock().unwrap().iter().filter(|request| request["path"] == path).cloned().collect()
    }

    async fn got(&self, path: &str, count: usize) -> Vec<Value> {
        wait_until("the requests have come", async || self.so_far(path).len() >= count).await;
        self.so_far(path)
    }
}

fn path_of(webhook: &Value) -> String {
    format!("/brands/webhooks/{}", webhook.text("id"))
}

async fn once_it(shop: &Shop, webhook: &Value, holds: impl Fn(&Value) -> bool) -> Value {
    // Another node may have added it less than a second ago.
    wait_until("the webhook is known", async || shop.brand.get(&path_of(webhook)).await.status == 200).await;
    let shown = async || shop.brand.get(&path_of(webhook)).await.expect(200);
    wait_until("the webhook is so", async || holds(&shown().await)).await;
    shown().await
}

#[tokio::test]
async fn the_standards_own_library_verifies_what_is_sent() {
    let (shop, receiver) = (Shop::open_with(&[ALLOW_PRIVATE]).await, Receiver::start(204).await);
    shop.brand.provision(json!({})).await;
    let (all, rival) = (receiver.register(&shop, "all", Value::Null).await, shop.add_rival().await);
    let some = receiver.register(&shop, "some", json!(["license.activated", "LicenseDeactivated"])).await;
    rival.provision(json!({"product_slug": "theme"})).await;
    let license = shop.brand.provision(json!({})).await;
    shop.public.activate(&license.key, &site(1)).await.expect(201);

    let requests = receiver.got("all", 4).await;
    let script = "from standardwebhooks import Webhook, WebhookVerificationError
def read(secret, request):
    try: return Webhook(secret).verify(request['body'], request['headers'])
    except WebhookVerificationError: return None
result = [[read(secret, request) for request in given['requests']] for secret in given['secrets']]";
    let read =
        python(script, &json!({"requests": requests, "secrets": [all["secret"], some["secret"]]})).await;

    let activated = json!({"type": "license.activated", "data": {"type": "LicenseActivated", "license_id": license.id,
        "license_key_id": license.answer["license_key_id"], "brand": "acme"}});
    let expected = json!([{"type": "webhook.added"}, {"type": "license.key_issued"}, {"type": "license.provisioned"}, activated]);
    assert_includes(&read, json!([expected, [null, null, null, null]]));
    assert_eq!(receiver.got("some", 1).await[0]["body"], requests[3]["body"]);
    assert!(
        ![CUSTOMER, &license.key, &site(1), "whsec_"]
            .iter()
            .any(|secret| json!(requests).to_string().contains(secret))
    );
    rival.get(&path_of(&all)).await.refused(404, "WEBHOOK_NOT_FOUND");
    let audited = shop.auditor().await.get("/brands/webhooks").await.expect(200);
    assert_eq!(audited["webhooks"][0]["url"], format!("{}/****", receiver.url));

    shop.brand.delete(&path_of(&all)).await.expect(200);
    shop.public.deactivate(&license.key, &site(1)).await.expect(200);
    receiver.got("some", 2).await;
    assert!(!json!(receiver.so_far("all")).to_string().contains("license.deactivated"));
    assert!(!shop.db().dump(&[]).await.contains(all.text("secret")));
    shop.assert_consistent().await;
}

#[tokio::test]
async fn a_delivery_is_retried_across_a_restart_and_can_be_replayed() {
    let (mut shop, receiver) = (Shop::open_with(&[ALLOW_PRIVATE]).await, Receiver::start(500).await);
    let webhook = receiver.register(&shop, "hook", json!(["LicenseProvisioned"])).await;
    let licenses = [shop.brand.provision(json!({})).await, shop.brand.provision(json!({})).await];
    let failing = once_it(&shop, &webhook, |shown| shown["failures"].as_u64() >= Some(2)).await;
    assert_eq!(failing["state"], "retrying");
    assert_includes(
        &failing["attempts"][0],
        json!({"status": 500, "delivered": false, "type": "LicenseProvisioned"}),
    );

    shop.node.kill();
    *receiver.status.lock().unwrap() = 200;
    shop.replace_node().await;

    once_it(&shop, &webhook, |shown| shown["position"] == shown["log_size"]).await;
    let requests = receiver.so_far("hook");
    let [.., first, second] = &requests[..] else { unreachable!() };
    assert!(first.text("body").contains(&licenses[0].id) && second.text("body").contains(&licenses[1].id));
    assert_eq!(first["headers"]["webhook-id"], requests[0]["headers"]["webhook-id"]);

    let replay = format!("{}/replay", path_of(&webhook));
    shop.brand.post(&replay, json!({"from": 999})).await.invalid("from");
    shop.brand.post(&replay, json!({"from": 0})).await.expect(200);
    let again = receiver.got("hook", requests.len() + 2).await;
    assert_eq!(again.last().unwrap()["headers"]["webhook-id"], second["headers"]["webhook-id"]);
}

#[tokio::test]
async fn an_endpoint_that_hangs_redirects_or_is_gone_delays_no_other() {
    let shop = Shop::open_with(&[ALLOW_PRIVATE]).await;
    let [healthy, moved, gone] =
        futures::future::join_all([200, 307, 410].map(Receiver::start)).await.try_into().ok().unwrap();
    let types = json!(["LicenseProvisioned"]);
    let hanging = healthy.register(&shop, "hang", types.clone()).await;
    let (redirecting, left) = (
        moved.register(&shop, "hook", types.clone()).await,
        gone.register(&shop, "hook", types.clone()).await,
    );
    healthy.register(&shop, "hook", types).await;

    shop.brand.provision(json!({})).await;
    healthy.got("hang", 1).await;
    shop.brand.provision(json!({})).await;
    healthy.got("hook", 2).await;

    assert_eq!(shop.brand.get(&path_of(&hanging)).await.expect(200)["attempts"], json!([]));
    once_it(&shop, &redirecting, |shown| {
        shown["attempts"][0]["status"] == 307 && shown["state"] == "retrying"
    })
    .await;
    assert_eq!(moved.so_far("elsewhere"), [] as [Value; 0]);
    once_it(&shop, &left, |shown| shown["state"] == "disabled").await;
    *gone.status.lock().unwrap() = 200;
    shop.brand.post(&format!("{}/replay", path_of(&left)), json!({})).await.expect(200);
    gone.got("hook", 3).await;
}

#[tokio::test]
async fn loopback_is_refused_unless_it_is_allowed_when_adding_and_when_sending() {
    let (shop, receiver) = (Shop::open().await, Receiver::start(200).await);
    let lenient = shop
        .ledger
        .with(ALLOW_PRIVATE.0, ALLOW_PRIVATE.1)
        .with("LEDGER_BACKGROUND_WORK", "off")
        .serve()
        .await;
    let request = json!({"url": format!("{}/hook", receiver.url)});
    shop.brand.post("/brands/webhooks", request.clone()).await.invalid("url");
    let unknown_type = json!({"url": request["url"], "types": ["LicenseSold"]});
    shop.brand_on(&lenient).post("/brands/webhooks", unknown_type).await.invalid("types");

    let webhook = shop.brand_on(&lenient).post("/brands/webhooks", request).await.expect(201);
    shop.brand.provision(json!({})).await;

    let shown = once_it(&shop, &webhook, |shown| shown["state"] == "retrying").await;
    assert!(shown["attempts"][0].text("error").contains("internal address"));
    assert_eq!(receiver.so_far("hook"), [] as [Value; 0]);
}
