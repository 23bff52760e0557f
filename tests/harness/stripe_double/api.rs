//! The part of Stripe's API that the server calls. Its changes are in [`super::changes`].

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axum::Json;
use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use url::form_urlencoded;

use super::account::Account;
use super::{RESTRICTED_KEY, SECRET_KEY};
use crate::harness::Fields;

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
    assert!(
        [SECRET_KEY, RESTRICTED_KEY]
            .iter()
            .any(|key| header("authorization") == Some(format!("Bearer {key}")))
    );
    assert!(header("stripe-version").is_some(), "no version: {request:?}");
    assert!(method != Method::POST || request.idempotency_key.is_some(), "no idempotency key: {request:?}");
    account.requests.push(request.clone());

    let (status, body) = match account.faults.pop_front().unwrap_or(Fault::None) {
        Fault::None if account.forbidden.contains(&request.route.as_str()) => (403, refusal().1),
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

    pub(super) fn required(&self, name: &str) -> &str {
        self.get(name).unwrap_or_else(|| panic!("{name} is missing: {self:?}"))
    }

    pub(super) fn expanded(&self) -> Vec<&str> {
        self.map("expand").into_values().collect()
    }

    /// The parameters named `prefix[key]`, by key.
    pub(super) fn map(&self, prefix: &str) -> BTreeMap<&str, &str> {
        let entries = self.parameters.iter().filter_map(|(name, value)| {
            Some((name.strip_prefix(prefix)?.strip_prefix('[')?.strip_suffix(']')?, value.as_str()))
        });
        entries.collect()
    }
}

pub(super) fn missing(parameter: &str) -> Reply {
    let status = if parameter == "id" { 404 } else { 400 };
    (
        status,
        json!({"error": {"type": "invalid_request_error", "code": "resource_missing", "param": parameter}}),
    )
}

pub(super) fn refusal() -> Reply {
    (400, json!({"error": {"type": "invalid_request_error"}}))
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
        self.served.push((request.clone(), reply.clone()));
        self.replies.extend(key.map(|key| (key, (request, reply.clone()))));
        reply
    }

    fn serve(&mut self, request: &Request) -> Reply {
        let (method, path) = request.route.split_once(" /").unwrap();
        match (method, &Vec::from_iter(path.split('/'))[1..]) {
            ("POST", _) if request.parameters.is_empty() && !path.ends_with("/release") => refusal(),
            ("POST", ["checkout", "sessions"]) => self.create_session(request),
            ("POST", ["billing_portal", "sessions"]) => {
                let customer = self.object(request.required("customer"));
                let url = format!("https://billing.example.com/{}", customer.text("id"));
                (200, self.create("billing_portal.session", "bps", json!({"url": url})))
            }
            ("POST" | "DELETE", ["subscriptions", id]) if self.object(id)["status"] == "canceled" => {
                missing("id")
            }
            ("POST", ["subscriptions", id]) => self.change_subscription(id, request),
            ("DELETE", ["subscriptions", id]) => {
                (200, self.update(id, json!({"status": "canceled", "cancel_at_period_end": false})))
            }
            ("POST", ["subscription_schedules", id, "release"]) => {
                self.update(self.object(id).text("subscription"), json!({"schedule": null}));
                (200, self.change(id, json!({"status": "released"})))
            }
            ("GET", ["checkout", "sessions"]) => self.list_of("checkout.session", request),
            ("GET", ["core", "event_destinations"]) => self.list_of("v2.core.event_destination", request),
            ("GET", ["tax", "settings"]) => (200, json!({"object": "tax.settings", "status": "pending"})),
            ("GET", [kinds]) => self.list_of(kinds.trim_end_matches('s'), request),
            (
                "GET",
                ["checkout", "sessions", id, parts @ "line_items"] | ["invoices", id, parts @ "lines"],
            ) => self.list(self.object(id)[*parts].list("data").to_vec(), request),
            ("GET", [_, id] | ["checkout", "sessions", id]) => self
                .find(id)
                .map_or_else(|| missing("id"), |object| (200, self.shown(object, &request.expanded()))),
            _ => panic!("no such route: {request:?}"),
        }
    }

    fn list_of(&self, kind: &str, request: &Request) -> Reply {
        let (types, payment) = (request.map("types"), request.map("payment"));
        assert!(types.len() <= 20, "{request:?}");
        let is_listed = |object: &Value| {
            let has = |name| request.get(name).is_none_or(|value| value == "all" || object[name] == value);
            ["status", "invoice", "payment_intent", "customer"].into_iter().all(has)
                && (object["status"] != "canceled"
                    || kind != "subscription"
                    || request.get("status").is_some())
                && (payment.is_empty() || object["payment"] == json!(payment))
                && (types.is_empty() || types.values().any(|kind| object["type"] == *kind))
                && object["created"].as_i64() >= request.get("created[gte]").map(|time| time.parse().unwrap())
        };
        self.list(self.all(kind).into_iter().rev().filter(is_listed).collect(), request)
    }

    fn list(&self, objects: Vec<Value>, request: &Request) -> Reply {
        let limit = request.get("limit").map_or(10, |limit| limit.parse().unwrap());
        assert!((1..=100).contains(&limit), "{request:?}");
        let size = self.page_size.unwrap_or(limit).min(limit);
        let after = |id| objects.iter().position(|object| object["id"] == id).unwrap() + 1;
        let rest = &objects[request.get("starting_after").map_or(0, after)..];
        let expanded =
            Vec::from_iter(request.expanded().into_iter().map(|path| path.strip_prefix("data.").unwrap()));
        let page = Vec::from_iter(rest.iter().take(size).map(|object| self.shown(object, &expanded)));
        (200, json!({"object": "list", "data": page, "has_more": rest.len() > size}))
    }
}
