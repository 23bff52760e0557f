//! A request in a form that can be stored and sent again years later, with its answer.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;

use super::comparison::differences;
use crate::harness::{Answer, Client, WEBHOOK_SECRET};

#[derive(Clone, Serialize, Deserialize)]
pub struct Exchange {
    pub request: Request,
    pub status: u16,
    pub answer: Value,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    method: String,
    path: String,
    caller: Caller,
    #[serde(skip_serializing_if = "Option::is_none")]
    idempotency_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<Body>,
    /// A JSON pointer to a link in the answer. What that link serves is then the answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    follow: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Caller {
    Anyone,
    ApiKey(String),
    Cookie(String),
    /// Login tokens last an hour, so the API key fetches a new one for each request.
    Customer {
        email: String,
        api_key: String,
    },
    /// Stripe's signatures expire too, so the body is signed when it is sent.
    Stripe,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Body {
    /// As text, because a retry must repeat the same bytes.
    Json(String),
    Form(String),
    Upload {
        fields: Vec<(String, String)>,
        file_hex: String,
    },
}

impl Caller {
    /// A request to a path at the root.
    pub fn request(&self, method: &str, path: &str, body: Option<Body>) -> Request {
        let (method, path) = (method.to_owned(), path.to_owned());
        Request { method, path, caller: self.clone(), idempotency_key: None, body, follow: None }
    }

    pub fn get(&self, api_path: &str) -> Request {
        self.request("GET", &format!("/api/v1{api_path}"), None)
    }

    pub fn post(&self, api_path: &str, body: Value) -> Request {
        self.request("POST", &format!("/api/v1{api_path}"), Some(Body::Json(body.to_string())))
    }

    pub fn patch(&self, api_path: &str, body: Value) -> Request {
        self.request("PATCH", &format!("/api/v1{api_path}"), Some(Body::Json(body.to_string())))
    }

    pub fn delete(&self, api_path: &str) -> Request {
        self.request("DELETE", &format!("/api/v1{api_path}"), None)
    }
}

impl Request {
    pub fn with_idempotency_key(self, key: &str) -> Request {
        Request { idempotency_key: Some(key.to_owned()), ..self }
    }

    pub fn following(self, pointer: &str) -> Request {
        Request { follow: Some(pointer.to_owned()), ..self }
    }

    /// `root` calls a node's root.
    pub async fn send(&self, root: &Client) -> Exchange {
        let mut answer = self.send_once(root).await;
        if let Some(pointer) = &self.follow {
            let document = answer.expect(200);
            let link = document.pointer(pointer).and_then(Value::as_str);
            let link = Url::parse(link.unwrap_or_else(|| panic!("no link at {pointer}: {answer}"))).unwrap();
            answer = root.get(link.path()).await;
        }
        Exchange { request: self.clone(), status: answer.status, answer: as_json(&answer) }
    }

    async fn send_once(&self, root: &Client) -> Answer {
        let Request { method, path, .. } = self;
        let mut client = match &self.caller {
            Caller::Anyone | Caller::Stripe => root.clone(),
            Caller::ApiKey(api_key) => root.with_api_key(api_key),
            Caller::Cookie(cookie) => root.with_header("cookie", cookie),
            Caller::Customer { email, api_key } => {
                root.with_token(&root.under("/api/v1").with_api_key(api_key).token_for(email).await)
            }
        };
        if let Some(key) = &self.idempotency_key {
            client = client.with_idempotency_key(key);
        }
        match &self.body {
            None => client.send(method, path, None).await,
            Some(Body::Json(text)) if matches!(self.caller, Caller::Stripe) => {
                client.post_signed(path, WEBHOOK_SECRET, text).await
            }
            Some(Body::Json(text)) => client.send(method, path, Some(text.clone().into())).await,
            Some(Body::Form(text)) => {
                let client = client.with_header("content-type", "application/x-www-form-urlencoded");
                client.send(method, path, Some(text.clone().into())).await
            }
            Some(Body::Upload { fields, file_hex }) => {
                let fields = Vec::from_iter(fields.iter().map(|(name, text)| (name.as_str(), text.as_str())));
                client.upload(path, &fields, &[("file", &hex::decode(file_hex).unwrap())]).await
            }
        }
    }
}

impl Exchange {
    /// One line for each place where `actual` departs from this exchange.
    pub fn differences(&self, actual: &Exchange) -> Vec<String> {
        let Request { method, path, .. } = &self.request;
        if actual.status != self.status {
            let Exchange { status, answer, .. } = actual;
            return vec![format!(
                "{method} {path}: the status was {} and is {status}: {answer}",
                self.status
            )];
        }
        differences(&format!("{method} {path}: answer"), &self.answer, &actual.answer)
    }
}

/// A page's markup is free to change, and a CSV file may gain columns.
fn as_json(answer: &Answer) -> Value {
    if answer.bytes.is_empty() {
        return Value::Null;
    }
    match answer.header("content-type").split(';').next().unwrap() {
        "application/json" => serde_json::from_str(&answer.text).unwrap(),
        "text/html" => json!("a page"),
        "text/csv" => {
            let rows = csv::Reader::from_reader(answer.text.as_bytes()).into_deserialize();
            rows.map(|row: csv::Result<BTreeMap<String, String>>| json!(row.unwrap())).collect()
        }
        content_type => json!({"content_type": content_type, "hex": hex::encode(&answer.bytes)}),
    }
}
