//! The part of Stripe's API that the server calls.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use url::form_urlencoded;

use super::SECRET_KEY;
use super::account::{Account, unit_amount};
use crate::harness::{Fields, merged};

#[derive(Clone, Debug, PartialEq)]
pub struct Request {
    /// Such as `POST /v1/checkout/sessions`.
    pub route: String,
    pub parameters: BTreeMap<String, String>,
    pub idempotency_key: Option<String>,
}

pub(super) type Reply = (u16, Value);

#[derive(Clone)]
pub enum Fault {
    /// Lets one request through, so that the next fault meets a later one.
    None,
    /// Answers with this status and type of error, and does nothing.
    Error(u16, &'static str),
    /// Carries out the request, but answers 502 as a gateway would.
    LostAnswer,
}

pub(super) async fn answer(
    State(account): State<Arc<Mutex<Account>>>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let mut account = account.lock().unwrap();
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap().to_owned());
    let query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let request = Request {
        route: format!("{method} {}", uri.path()),
        parameters: query.chain(form_urlencoded::parse(&body)).map(|(k, v)| (k.into(), v.into())).collect(),
        idempotency_key: header("idempotency-key"),
    };
    assert_eq!(header("authorization"), Some(format!("Bearer {SECRET_KEY}")));
    assert!(header("stripe-version").is_some(), "no version: {request:?}");
    assert!(method != Method::POST || request.idempotency_key.is_some(), "no idempotency key: {request:?}");
    account.requests.push(request.clone());

    let (status, body) = match account.faults.pop_front().unwrap_or(Fault::None) {
        Fault::None => account.serve_idempotently(request),
        Fault::Error(status, kind) => {
            (status, json!({"error": {"type": kind, "message": format!("It failed for {SECRET_KEY}")}}))
        }
        Fault::LostAnswer => {
            account.serve_idempotently(request);
            return (StatusCode::BAD_GATEWAY, "<h1>Bad gateway</h1>").into_response();
        }
    };
    (StatusCode::from_u16(status).unwrap(), Json(body)).into_response()
}

impl Request {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    fn required(&self, name: &str) -> &str {
        self.get(name).unwrap_or_else(|| panic!("{name} is missing: {self:?}"))
    }

    /// Fails on a parameter that is not among the space-separated `known`. A name that ends in `[` is a prefix.
    fn allow_only(&self, known: &str) {
        for name in self.parameters.keys() {
            let is_known = |known: &str| name == known || known.ends_with('[') && name.starts_with(known);
            assert!(known.split_whitespace().any(is_known), "{name} is unknown: {self:?}");
        }
    }

    /// The parameters named `prefix[key]`, by key.
    fn map(&self, prefix: &str) -> BTreeMap<&str, &str> {
        let entries = self.parameters.iter().filter_map(|(name, value)| {
            Some((name.strip_prefix(prefix)?.strip_prefix('[')?.strip_suffix(']')?, value.as_str()))
        });
        entries.collect()
    }
}

fn missing(parameter: &str) -> Reply {
    (400, json!({"error": {"type": "invalid_request_error", "code": "resource_missing", "param": parameter}}))
}

impl Account {
    /// Replays the stored answer to a repeated idempotency key. Like Stripe, it stores answers to POSTs only.
    fn serve_idempotently(&mut self, request: Request) -> Reply {
        let key = request.idempotency_key.clone().filter(|_| request.route.starts_with("POST"));
        match key.as_ref().and_then(|key| self.replies.get(key)) {
            Some((first, reply)) if *first == request => return reply.clone(),
            Some(_) => return (400, json!({"error": {"type": "idempotency_error"}})),
            None => {}
        }
        let reply = self.serve(&request);
        self.replies.extend(key.map(|key| (key, (request, reply.clone()))));
        reply
    }

    fn serve(&mut self, request: &Request) -> Reply {
        let (method, path) = request.route.split_once(" /v1/").unwrap();
        let newest = |kind| Vec::from_iter(self.all(kind).into_iter().rev());
        match (method, Vec::from_iter(path.split('/')).as_slice()) {
            ("POST", ["checkout", "sessions"]) => self.create_session(request),
            ("POST", ["billing_portal", "sessions"]) => {
                request.allow_only("customer return_url");
                let customer = self.object(request.required("customer"));
                let url = format!("https://billing.example.com/{}", customer.text("id"));
                (200, self.create("billing_portal.session", "bps", json!({"url": url})))
            }
            ("POST" | "DELETE", ["subscriptions", id]) if self.object(id)["status"] == "canceled" => {
                missing("id")
            }
            ("POST", ["subscriptions", id]) => self.change_subscription(id, request),
            ("DELETE", ["subscriptions", id]) => {
                request.allow_only("");
                (200, self.update(id, json!({"status": "canceled", "cancel_at_period_end": false})))
            }
            ("GET", ["subscriptions" | "charges", id]) => (200, self.object(id)),
            ("GET", ["subscriptions"]) => {
                let mut found = newest("subscription");
                found.retain(|each| each["status"] != "canceled" || request.get("status") == Some("all"));
                self.list(found, request, "status")
            }
            ("GET", ["checkout", "sessions"]) => {
                let mut found = newest("checkout.session");
                found.retain(|each| request.get("status").is_none_or(|status| each["status"] == status));
                self.list(found, request, "status")
            }
            ("GET", ["invoice_payments"]) => {
                let mut found = newest("invoice_payment");
                found.retain(|each| each["payment"] == json!(request.map("payment")));
                self.list(found, request, "payment[")
            }
            ("GET", [kinds @ ("invoices" | "refunds" | "disputes")]) => {
                self.list(newest(kinds.trim_end_matches('s')), request, "")
            }
            (
                "GET",
                ["checkout", "sessions", id, parts @ "line_items"] | ["invoices", id, parts @ "lines"],
            ) => self.list(self.object(id)[*parts].list("data").to_vec(), request, ""),
            _ => panic!("no such route: {request:?}"),
        }
    }

    fn list(&self, objects: Vec<Value>, request: &Request, filters: &str) -> Reply {
        request.allow_only(&format!("limit starting_after expand[ {filters}"));
        let limit = request.get("limit").map_or(10, |limit| limit.parse().unwrap());
        assert!((1..=100).contains(&limit), "{request:?}");
        let size = self.page_size.unwrap_or(limit).min(limit);
        let after = |id| objects.iter().position(|object| object["id"] == id).unwrap() + 1;
        let rest = &objects[request.get("starting_after").map_or(0, after)..];
        let expanded = Vec::from_iter(
            request.map("expand").into_values().map(|path| path.strip_prefix("data.").unwrap()),
        );
        let page = Vec::from_iter(rest.iter().take(size).map(|object| self.shown(object, &expanded)));
        (200, json!({"object": "list", "data": page, "has_more": rest.len() > size}))
    }

    fn create_session(&mut self, request: &Request) -> Reply {
        let (mode, price_id) = (request.required("mode"), request.required("line_items[0][price]"));
        request.allow_only(&format!(
            "mode line_items[0][price] line_items[0][quantity] success_url cancel_url client_reference_id metadata[ {} {}",
            if request.get("customer").is_some() { "customer" } else { "customer_email" },
            if mode == "payment" { "customer_creation" } else { "subscription_data[metadata][" },
        ));
        request.required("success_url");
        if unit_amount(price_id).is_none() {
            return missing("line_items[0][price]");
        }
        assert_eq!(
            mode,
            if price_id == "price_lifetime" || price_id.ends_with("_once") {
                "payment"
            } else {
                "subscription"
            }
        );
        if request.get("customer").is_some_and(|id| self.find(id).is_none()) {
            return missing("customer");
        }
        let fields = json!({
            "mode": mode, "customer": request.get("customer"), "customer_email": request.get("customer_email"),
            "metadata": request.map("metadata"), "subscription_metadata": request.map("subscription_data[metadata]"),
        });
        let quantity = request.required("line_items[0][quantity]").parse().unwrap();
        let session = self.open_session(fields, price_id, quantity);
        let url = format!("https://checkout.example.com/{}", session.text("id"));
        (200, merged(self.shown(&session, &[]), json!({"url": url})))
    }

    fn change_subscription(&mut self, id: &str, request: &Request) -> Reply {
        if let Some(is_ending) = request.get("cancel_at_period_end") {
            request.allow_only("cancel_at_period_end");
            return (200, self.update(id, json!({"cancel_at_period_end": is_ending == "true"})));
        }
        request.allow_only(
            "items[0][id] items[0][price] items[0][quantity] proration_behavior payment_behavior expand[",
        );
        let before = self.object(id);
        let item = &before["items"]["data"][0];
        assert_eq!(request.required("items[0][id]"), item.text("id"));
        assert_eq!(request.required("proration_behavior"), "always_invoice");
        let quantity: u32 = request.required("items[0][quantity]").parse().unwrap();
        let changed = merged(
            item.clone(),
            json!({"price": {"id": request.required("items[0][price]")}, "quantity": quantity}),
        );
        let mut after = before.clone();
        if changed != *item {
            let invoice = self.prorate(&before, &changed);
            let mut changes = json!({"latest_invoice": invoice["id"], "pending_update": null});
            if invoice["status"] != "paid" && request.get("payment_behavior") == Some("pending_if_incomplete")
            {
                changes["pending_update"] = json!({"subscription_items": [changed]});
            } else {
                changes["items"] = json!({"data": [changed]});
            }
            after = self.update(id, changes);
        }
        (200, self.shown(&after, &Vec::from_iter(request.map("expand").into_values())))
    }
}
