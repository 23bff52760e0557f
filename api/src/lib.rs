//! The HTTP interface. A handler reads the request, makes one call to the ledger and shapes the answer.

mod download;
mod error;
mod extract;
mod guessing;
mod intake;
mod operations;
mod pages;
mod protocols;
mod reference;
mod routes;
mod server;
mod shortcut;
mod signing_keys;
mod stall;
mod telemetry;
mod upload;
mod window;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use axum::{Router, middleware};
use ipnet::IpNet;
use ledger::{Budget, Ledger, Purpose};
use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, Email};
use ledger_integrations::mail::{Mail, Mailer, Outbox};
use ledger_integrations::oidc::IdentityProvider;
use ledger_integrations::signing::Signer;
use ledger_integrations::stripe::{Billing, Inbox};
use ledger_integrations::webhooks::Guard;
use tokio::net::TcpListener;
use uuid::Uuid;

pub use axum::http::HeaderName;
pub use telemetry::Metrics;

/// Calls a minute that redeem a code or a refresh token, for each address.
const SESSION_BUDGET: Option<NonZeroU32> = NonZeroU32::new(600);

pub struct Settings {
    /// Further callers wait to be accepted.
    pub connections_max: usize,
    /// How long a client may stay idle, take over a request's head, or leave its answer unread.
    pub client_timeout: Duration,
    /// For links, without a trailing slash.
    pub public_url: String,
    /// The slug of the brand for routes that name none; `None` for the first brand made.
    pub default_brand: Option<String>,
    /// Only these addresses' `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<IpNet>,
    /// Believed from those addresses too.
    pub country_header: HeaderName,
    pub webhook_guard: Guard,
    pub limits_guessing: bool,
    /// Requests a minute for each API key; `None` for no limit.
    pub request_budget: Option<NonZeroU32>,
    /// Organizations and members that customers add, an hour, for each address.
    pub sign_up_budget: Option<NonZeroU32>,
    /// Requests a minute for each signed-in customer.
    pub customer_budget: Option<NonZeroU32>,
    /// Requests for a mailed code an hour, for each address.
    pub code_request_budget: Option<NonZeroU32>,
    pub stripe_inbox: Inbox,
    pub metrics_token: Option<String>,
    pub sign_in: SignIn,
    pub billing: Billing,
}

pub struct SignIn {
    pub provider: Option<IdentityProvider>,
    pub mailer: Mailer,
    pub outbox: Outbox,
    /// For each email address, brand and purpose.
    pub codes_per_day: NonZeroU32,
}

/// What the handlers share.
type App = Arc<Shared>;

struct Shared {
    ledger: Ledger,
    signer: Signer,
    metrics: Metrics,
    status_latency: metrics::Histogram,
    settings: Settings,
    intake: intake::Intake,
    guesses: guessing::Guesses,
    validations: window::Validations,
    sign_up_budget: Budget<IpAddr>,
    downloads: download::Downloads,
    release_downloads: download::Downloads,
    uploads: upload::Uploads,
    request_budget: Budget<(Uuid, Option<IpAddr>)>,
    customer_budget: Budget<(BrandId, String)>,
    code_request_budget: Budget<IpAddr>,
    session_budget: Budget<IpAddr>,
}

impl Shared {
    /// The brand of a request that names none.
    async fn default_brand(&self) -> ledger::Result<Arc<Brand>> {
        self.brand_or_default(None).await
    }

    async fn brand_or_default(&self, slug: Option<&str>) -> ledger::Result<Arc<Brand>> {
        self.ledger.brand_named(slug.or(self.settings.default_brand.as_deref())).await
    }

    /// `deed` says what the code is for, as in "sign in".
    async fn mail_code(
        &self,
        asker: IpAddr,
        brand: &Brand,
        to: &Email,
        purpose: Purpose,
        deed: &str,
    ) -> error::Result<()> {
        self.code_request_budget.spend(&asker)?;
        let slot = self.settings.sign_in.outbox.reserve()?;
        let code = self.ledger.new_code(brand.id, to, purpose, self.settings.sign_in.codes_per_day).await?;
        slot.send(Mail::with_code(brand, code, deed));
        Ok(())
    }
}

/// Serves until `stop` resolves, then finishes the requests in flight.
pub async fn serve(
    listener: TcpListener,
    ledger: Ledger,
    signer: Signer,
    metrics: Metrics,
    settings: Settings,
    stop: impl Future<Output = ()>,
) {
    let app = Arc::new(Shared {
        ledger,
        signer,
        metrics: metrics.clone(),
        status_latency: shortcut::status_latency(),
        intake: intake::Intake::new(settings.client_timeout),
        guesses: guessing::Guesses::new(settings.limits_guessing),
        downloads: download::Downloads::new(download::LOGS_AT_ONCE_MAX),
        release_downloads: download::Downloads::new(download::RELEASES_AT_ONCE_MAX),
        uploads: upload::Uploads::new(),
        validations: window::Validations(window::Recent::new(settings.limits_guessing)),
        sign_up_budget: Budget::per_hour(
            settings.sign_up_budget,
            "new organizations and members from this address",
        ),
        request_budget: Budget::per_minute(settings.request_budget, "requests with this API key"),
        customer_budget: Budget::per_minute(settings.customer_budget, "requests by this customer"),
        code_request_budget: Budget::per_hour(
            settings.code_request_budget,
            "requests for a code from this address",
        ),
        session_budget: Budget::per_minute(
            SESSION_BUDGET.filter(|_| settings.limits_guessing),
            "sign-ins from this address",
        ),
        settings,
    });
    tokio::select! {
        () = server::run(listener, app.clone(), router(app), stop) => {}
        () = metrics.keep_up() => {}
    }
}

fn router(app: App) -> Router {
    let (router, description) = reference::described()
        .nest("/api/v1", routes::all())
        .merge(operations::routes())
        .merge(signing_keys::routes())
        .split_for_parts();
    router
        .merge(reference::routes(description))
        .merge(pages::routes())
        .merge(protocols::routes())
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::no_such_method)
        .layer(tower_http::catch_panic::CatchPanicLayer::custom(error::panicked))
        .layer(middleware::from_fn_with_state(app.clone(), telemetry::observe))
        .with_state(app)
}
