//! The one place where an error becomes an HTTP response.

use std::any::Any;
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use ledger_domain::Refusal;
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

pub type Result<T, E = ApiError> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
    details: Vec<(String, Value)>,
    retry_after_seconds: Option<u64>,
    has_bearer_challenge: bool,
}

/// How a route writes its errors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ErrorFormat {
    /// `{"error": {"code", "message"}}`.
    Nested,
    /// `{"error": "message", "code": "CODE"}`, which the clients of the customers' routes and of Lemon Squeezy expect.
    /// Composer's feed has it too, since Composer prints a `warning` only from the top of the body.
    Flat,
}

impl ErrorFormat {
    /// Takes a request's path or a route's pattern.
    pub fn for_path(path: &str) -> Self {
        if ["/v1/licenses/", "/wp-json/lsq/", "/api/v1/feeds/composer/"]
            .iter()
            .any(|start| path.starts_with(start))
        {
            return Self::Flat;
        }
        let mut segments = path.strip_prefix("/api/v1/").unwrap_or_default().split('/');
        match (segments.next(), segments.nth(1)) {
            (Some("licenses"), Some("status")) => Self::Nested,
            (Some("auth" | "license" | "licenses" | "organizations" | "subscriptions"), _) => Self::Flat,
            _ => Self::Nested,
        }
    }

    /// Rewrites an error response in this format. An `ApiError` does not know its route, so it is always written nested
    /// first.
    pub fn apply(self, response: &mut Response) {
        if self == Self::Flat
            && let Some(ApiError { code, message, details, .. }) = response.extensions_mut().remove()
        {
            let body = FlatErrorBody { error: message, code, details: Map::from_iter(details) };
            *response.body_mut() = Json(body).into_response().into_body();
            response.headers_mut().remove(header::CONTENT_LENGTH);
        }
    }
}

/// A response extension that gives the error's code to the metrics and the access log.
#[derive(Clone, Copy)]
pub struct ErrorCode(pub &'static str);

#[derive(Serialize, ToSchema)]
#[schema(as = Error)]
pub struct ErrorBody {
    #[schema(inline)]
    error: ErrorDetail,
}

#[derive(Serialize, ToSchema)]
struct ErrorDetail {
    /// Stable, for programs.
    #[schema(example = "SEAT_LIMIT_REACHED")]
    code: &'static str,
    /// For people; it may change.
    message: String,
    #[serde(flatten)]
    #[schema(ignore)]
    details: Map<String, Value>,
}

/// Some errors have further fields.
#[derive(Serialize, ToSchema)]
#[schema(as = FlatError)]
pub struct FlatErrorBody {
    /// For people; it may change.
    error: String,
    /// Stable, for programs.
    #[schema(example = "UNAUTHORIZED")]
    code: &'static str,
    #[serde(flatten)]
    #[schema(ignore)]
    details: Map<String, Value>,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Into<String>) -> Self {
        Self {
            status,
            code,
            message: message.into(),
            details: Vec::new(),
            retry_after_seconds: None,
            has_bearer_challenge: false,
        }
    }

    /// Adds a field beside `code`.
    pub fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.details.push((name.to_owned(), value.into()));
        self
    }

    /// Makes a 401 carry `WWW-Authenticate: Bearer`, as RFC 6750 requires.
    pub fn with_bearer_challenge(self) -> Self {
        Self { has_bearer_challenge: self.status == StatusCode::UNAUTHORIZED, ..self }
    }

    pub fn with_retry_after(self, wait: Duration) -> Self {
        Self { retry_after_seconds: Some(wait.as_secs() + u64::from(wait.subsec_nanos() > 0)), ..self }
    }

    pub fn invalid(field: &str, problem: impl Into<String>) -> Self {
        Refusal::invalid(field)(problem.into()).into()
    }

    /// The reverse of [`Refusal::within`], for a form that shows one item of a list.
    pub fn of_item(self, list: &str, index: usize) -> Self {
        let own = self.message.strip_prefix(&format!("{list}[{index}].")).map(str::to_owned);
        Self { message: own.unwrap_or(self.message), ..self }
    }

    /// Logs the cause, and hides it from the caller.
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        tracing::error!(%cause, "a request failed");
        let message = "The server failed; its log has the cause under this answer's X-Request-Id";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "INTERNAL_ERROR", message)
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::InvalidRequest { .. } | Refusal::LicenseExpired { .. } => StatusCode::BAD_REQUEST,
            Refusal::Unauthorized { .. } => StatusCode::UNAUTHORIZED,
            Refusal::Forbidden { .. }
            | Refusal::LicenseCancelled
            | Refusal::LicenseSuspended
            | Refusal::NotActivated
            | Refusal::RegionNotAllowed { .. }
            | Refusal::ConfirmationRequired
            | Refusal::InvalidCode
            | Refusal::VersionNotAllowed { .. }
            | Refusal::UpdatesEnded { .. }
            | Refusal::TrialNotOffered
            | Refusal::OfflineNotOffered
            | Refusal::CodeWithdrawn
            | Refusal::MemberRequired => StatusCode::FORBIDDEN,
            Refusal::BrandNotFound { .. }
            | Refusal::ProductNotFound
            | Refusal::ListedProductNotFound { .. }
            | Refusal::ApiKeyNotFound
            | Refusal::BundleNotFound
            | Refusal::BatchNotFound
            | Refusal::ReleaseNotFound
            | Refusal::WebhookNotFound
            | Refusal::OrganizationNotFound
            | Refusal::MemberNotFound
            | Refusal::StaffNotFound
            | Refusal::NoteNotFound
            | Refusal::BulkJobNotFound
            | Refusal::SubscriptionNotFound
            | Refusal::PurchaseNotFound
            | Refusal::StripeEventNotFound
            | Refusal::LicenseNotFound
            | Refusal::ActivationNotFound => StatusCode::NOT_FOUND,
            Refusal::BrandAlreadyExists { .. }
            | Refusal::ProductAlreadyExists { .. }
            | Refusal::PriceAlreadyAssigned { .. }
            | Refusal::OrganizationAlreadyExists
            | Refusal::StaffAlreadyExists
            | Refusal::SubscriptionStillBills
            | Refusal::SubscriptionAlreadyExists
            | Refusal::SubscriptionAlreadyPending
            | Refusal::FirstPaymentPending
            | Refusal::InvoiceUnpaid
            | Refusal::SubscriptionScheduled
            | Refusal::NothingWithheld
            | Refusal::StripeEventClosed { .. }
            | Refusal::LicenseOnHold { .. }
            | Refusal::LastOwner
            | Refusal::ReleaseAlreadyExists { .. }
            | Refusal::ReleaseFileAlreadyExists { .. }
            | Refusal::BundleAlreadyExists { .. }
            | Refusal::LicenseAlreadyExists { .. }
            | Refusal::EditionAlreadyHeld { .. }
            | Refusal::LicenseNotRenewable { .. }
            | Refusal::ProductArchived { .. }
            | Refusal::TrialAlreadyUsed
            | Refusal::CodeAlreadyRedeemed
            | Refusal::CodeNotRedeemed
            | Refusal::SeatOffline { .. }
            | Refusal::EarlierAnswerValid { .. }
            | Refusal::RequestReturned
            | Refusal::ReturnOutdated
            | Refusal::SeatLimitReached { .. } => StatusCode::CONFLICT,
            Refusal::PaymentFailed { .. } => StatusCode::PAYMENT_REQUIRED,
            Refusal::Erased { .. } => StatusCode::GONE,
        };
        Self::new(status, refusal.code(), refusal.to_string())
    }
}

impl From<ledger_store::Error> for ApiError {
    fn from(error: ledger_store::Error) -> Self {
        use ledger_store::Error;
        let status = match error {
            Error::Refused(refusal) => return refusal.into(),
            Error::Taken(_) | Error::Internal(_) => return Self::internal(error),
            Error::RateLimited { .. } => StatusCode::TOO_MANY_REQUESTS,
            Error::IdempotencyKeyReused | Error::Changed => StatusCode::CONFLICT,
            Error::UpstreamFailed { .. } => StatusCode::BAD_GATEWAY,
            Error::Unavailable(_) | Error::Halted(_) | Error::UpstreamNotConfigured { .. } => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        };
        let message = error.public_message();
        if message != error.to_string() {
            tracing::warn!(cause = %error, "a request failed");
        }
        Self { retry_after_seconds: error.retry_after_seconds(), ..Self::new(status, error.code(), message) }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self { status, code, message, details, retry_after_seconds, has_bearer_challenge } = self.clone();
        let error = ErrorDetail { code, message, details: Map::from_iter(details) };
        let mut response = (status, Json(ErrorBody { error })).into_response();
        let headers = response.headers_mut();
        headers.extend(retry_after_seconds.map(|seconds| (header::RETRY_AFTER, seconds.into())));
        headers.extend(
            has_bearer_challenge.then(|| (header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
        );
        response.extensions_mut().insert(ErrorCode(code));
        response.extensions_mut().insert(self);
        response
    }
}

pub async fn no_such_route() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "NOT_FOUND", "There is no such route; /docs lists them")
}

pub async fn no_such_method() -> ApiError {
    ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "METHOD_NOT_ALLOWED",
        "This route does not take that method",
    )
}

pub fn panic_response(_: Box<dyn Any + Send>) -> Response {
    ApiError::internal("a handler panicked").into_response()
}
