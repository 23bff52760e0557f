//! Calls to Stripe's API: async-stripe builds and sends them, and [`super::read`] reads the answers, since that
//! crate's types refuse an object that lacks any field.

use std::time::{Duration, Instant};

use ledger::{Error, Notice};
use ledger_domain::{Refusal, Timestamp};
use serde_json::Value;
use stripe::{ApiErrors, ClientBuilder, IdempotencyKey, RequestStrategy, StripeError, StripeRequest};
use stripe_client_core::{RequestBuilder, StripeMethod};

use super::Account;
use super::read::{Reading, read_object};

const ATTEMPT_DEADLINE: Duration = Duration::from_secs(10);
const PAUSES: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(1)];
/// No further attempt begins after this, since someone may be waiting.
const PATIENCE: Duration = Duration::from_secs(15);
const PAGE_SIZE: &str = "100";
/// An invoice has at most 250 lines, and a checkout 100.
const PAGES_OF_PARTS_MAX: usize = 10;

pub(super) struct Client(stripe::Client);

pub(super) enum Failure {
    /// The request may or may not have taken effect.
    NoAnswer(String),
    Refused {
        status: u16,
        error: Box<ApiErrors>,
    },
}

pub(super) struct Page {
    pub objects: Vec<Value>,
    /// What the next page starts after; `None` on the last.
    pub next: Option<String>,
}

/// A read. Typed builders for these would add three large crates, to spell a path.
struct Get<'request> {
    path: &'request str,
    query: &'request [(&'request str, &'request str)],
}

impl StripeRequest for Get<'_> {
    type Output = ();

    fn build(&self) -> RequestBuilder {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(self.query).finish();
        let query = Some(query).filter(|query| !query.is_empty());
        RequestBuilder { query, ..RequestBuilder::new(StripeMethod::Get, self.path) }
    }
}

impl Client {
    /// `None` for an account without a secret key.
    pub fn of(account: &Account) -> Result<Option<Self>, Error> {
        let Some(key) = &account.secret_key else { return Ok(None) };
        let client =
            ClientBuilder::new(key.expose()).url(&account.api_base).timeout(ATTEMPT_DEADLINE).build();
        Ok(Some(Self(client.map_err(|error| Error::Internal(format!("no client for Stripe: {error}")))?)))
    }

    /// Every attempt carries `key`, so Stripe acts once.
    pub async fn change(&self, request: &(impl StripeRequest + Sync), key: &str) -> Result<Value, Failure> {
        let key = IdempotencyKey::new(key).map_err(|error| Failure::NoAnswer(error.to_string()))?;
        self.send(request, RequestStrategy::Idempotent(key)).await
    }

    pub async fn get(&self, path: &str, query: &[(&str, &str)]) -> Result<Value, Failure> {
        self.send(&Get { path, query }, RequestStrategy::Once).await
    }

    pub async fn page(&self, path: &str, query: &[(&str, &str)], after: Option<&str>) -> Result<Page, Error> {
        let mut query = [query, &[("limit", PAGE_SIZE)]].concat();
        query.extend(after.map(|id| ("starting_after", id)));
        let mut list = self.get(path, &query).await?;
        let Some(Value::Array(objects)) = list.get_mut("data").map(Value::take) else {
            return Err(unreadable("data is not a list"));
        };
        if list["has_more"] != true {
            return Ok(Page { objects, next: None });
        }
        let last = objects.last().and_then(|object| object["id"].as_str()).filter(|id| Some(*id) != after);
        let next = Some(last.ok_or_else(|| unreadable("the list does not advance"))?.to_owned());
        Ok(Page { objects, next })
    }

    /// All of a short list, such as an invoice's lines.
    pub async fn parts(&self, path: &str, query: &[(&str, &str)]) -> Result<Vec<Value>, Error> {
        let (mut parts, mut after) = (Vec::new(), None::<String>);
        for _ in 0..PAGES_OF_PARTS_MAX {
            let Page { objects, next } = self.page(path, query, after.as_deref()).await?;
            parts.extend(objects);
            if next.is_none() {
                return Ok(parts);
            }
            after = next;
        }
        Err(unreadable("the list is too long"))
    }

    async fn send(
        &self,
        request: &(impl StripeRequest + Sync),
        strategy: RequestStrategy,
    ) -> Result<Value, Failure> {
        let (began, mut pauses) = (Instant::now(), PAUSES.into_iter());
        loop {
            let attempt = request.build().customize::<miniserde::json::Value>();
            let failure = match attempt.request_strategy(strategy.clone()).send(&self.0).await {
                Ok(answer) => {
                    let answer = serde_json::from_str(&miniserde::json::to_string(&answer));
                    return answer.map_err(|error| Failure::NoAnswer(error.to_string()));
                }
                Err(StripeError::Stripe(error, status)) => Failure::Refused { status, error },
                Err(other) => Failure::NoAnswer(other.to_string()),
            };
            match pauses.next() {
                Some(pause) if failure.may_pass() && began.elapsed() < PATIENCE => {
                    tokio::time::sleep(pause).await;
                }
                _ => return Err(failure),
            }
        }
    }
}

impl Failure {
    fn may_pass(&self) -> bool {
        matches!(self, Self::NoAnswer(_) | Self::Refused { status: 409 | 424 | 429 | 500.., .. })
    }

    pub fn is_refusal(&self) -> bool {
        !self.may_pass()
    }

    /// Whether Stripe has no object with the id that was sent in this parameter.
    pub fn misses(&self, parameter: &str) -> bool {
        matches!(self, Self::Refused { error, .. }
            if code(error) == "resource_missing" && error.param.as_deref() == Some(parameter))
    }
}

fn code(error: &ApiErrors) -> &str {
    error.code.as_ref().map_or(error.type_.as_str(), |code| code.as_str())
}

/// Stripe's own messages are left out, since they quote addresses and parts of the secret key.
impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        let may_pass = failure.may_pass();
        let (status, error) = match failure {
            Failure::NoAnswer(cause) => return Self::StripeFailed(format!("Stripe is unavailable: {cause}")),
            Failure::Refused { status, error } => (status, error),
        };
        Self::StripeFailed(match status {
            _ if may_pass => format!("Stripe is unavailable: it answered {status}"),
            _ if error.type_.as_str() == "idempotency_error" => return Self::IdempotencyKeyReused,
            401 | 403 => format!("Stripe refused this server's secret key: it answered {status}"),
            402 => {
                let reason = error.decline_code.as_deref().unwrap_or(code(&error));
                return Refusal::PaymentFailed { message: format!("The payment was declined ({reason})") }
                    .into();
            }
            _ => {
                let place = error.param.as_ref().map(|param| format!(" in {param}")).unwrap_or_default();
                format!("Stripe refused the request ({}{place}): it answered {status}", code(&error))
            }
        })
    }
}

pub(super) fn unreadable(problem: impl std::fmt::Display) -> Error {
    Error::StripeFailed(format!("Stripe's answer cannot be read: {problem}"))
}

pub(super) fn notices_in(object: &Value, fetched_at: Timestamp) -> Result<Vec<Notice>, Error> {
    match read_object(object, fetched_at) {
        Reading::Notices(notices) => Ok(notices),
        Reading::Ignored(_) => Ok(Vec::new()),
        Reading::Unreadable(problem) => Err(unreadable(problem)),
    }
}
