//! Which routes a page of another origin may call, as a real browser judges it.

use axum::Router;
use axum::response::Html;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::harness::{Browser, CUSTOMER, Shop, UNKNOWN_ID, UNKNOWN_KEY, wait_until};

/// Takes `[method, url, body]`. The headers force a preflight. It gives the status and the headers that the page may
/// read, or `"blocked"`.
const FETCH: &str = "async ([method, url, body]) => {
    const headers = {'content-type': 'application/json', 'idempotency-key': crypto.randomUUID(), traceparent: '1'};
    if (url.endsWith('/license/validate')) headers.authorization = 'Bearer ' + token;
    const answer = await fetch(url, {method, headers, body: body && JSON.stringify(body)}).catch(() => null);
    return answer ? [answer.status, ...['x-request-id', 'retry-after'].filter(name => answer.headers.has(name))].join(' ') : 'blocked';
}";

#[tokio::test]
async fn a_page_of_another_origin_reads_every_answer_of_the_product_routes_and_no_other() {
    let shop = Shop::open().await;
    shop.ledger.use_shared_key().await;
    let key = shop.brand.provision(json!({})).await.key;
    let token = shop.brand.token_for(CUSTOMER).await;

    let (listener, mut serving) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), JoinSet::new());
    let page = format!("http://{}/", listener.local_addr().unwrap());
    let web_app = Router::new().fallback(async || Html("<title>A web app</title>"));
    serving.spawn(async { axum::serve(listener, web_app).await.unwrap() });
    let browser = Browser::open(&shop.node).await;
    browser.evaluate(&format!("location.href = '{page}'")).await;
    wait_until("the page has loaded", async || browser.evaluate("document.title").await == "A web app").await;
    let fetch = async |method: &str, path: &str, body: Value| {
        let call = json!([method, format!("http://{}{path}", shop.node.address()), body]);
        browser.evaluate(&format!("(token => ({FETCH})({call}))({})", json!(token))).await
    };

    let (status, seat) =
        (format!("/api/v1/licenses/{key}/status"), json!({"license_key": key, "instance_identifier": "a"}));
    for (method, path, body, expected) in [
        ("POST", "/api/v1/products/activations", seat.clone(), 201),
        ("POST", "/api/v1/products/tokens/", seat, 200),
        ("POST", "/api/v1/products/activations", json!({}), 400),
        ("DELETE", &format!("/api/v1/products/activations/{UNKNOWN_ID}"), Value::Null, 404),
        ("GET", "/api/v1/products/activations", Value::Null, 405),
        ("GET", "/api/v1/products/misspelt", Value::Null, 404),
        ("GET", &status, Value::Null, 200),
        ("GET", &format!("{status}/"), Value::Null, 200),
        ("GET", &format!("/api/v1/licenses/{UNKNOWN_KEY}/status"), Value::Null, 404),
        ("POST", "/api/v1/licenses/validate", json!({"key_string": key}), 200),
        ("POST", "/api/v1/license/validate", json!({}), 400),
        ("GET", "/.well-known/license-keys.json", Value::Null, 200),
    ] {
        assert_eq!(fetch(method, path, body).await, format!("{expected} x-request-id"), "{method} {path}");
    }
    for path in
        ["/api/v1/brands/products", "/api/v1/licenses", "/api/v1/audit/events", "/console", "/portal/acme"]
    {
        assert_eq!(fetch("GET", path, Value::Null).await, "blocked", "{path}");
        let plain =
            format!("fetch('http://{}{path}').then(() => 'read', () => 'blocked')", shop.node.address());
        assert_eq!(browser.evaluate(&plain).await, "blocked", "{path} without a preflight");
    }
    let with_cookies = format!(
        "fetch('http://{}{status}', {{credentials: 'include'}}).then(() => 'read', () => 'blocked')",
        shop.node.address()
    );
    assert_eq!(browser.evaluate(&with_cookies).await, "blocked");

    let oversized = shop.public.send("POST", "/products/activations", Some(vec![b' '; 3 << 20])).await;
    assert_eq!((oversized.status, oversized.header("access-control-allow-origin")), (413, "*"));
    for guess in 0..60 {
        let _ = shop.public.status(&format!("ACME-GUESS-{guess}")).await;
    }
    assert_eq!(fetch("GET", &status, Value::Null).await, "429 x-request-id retry-after");
}
