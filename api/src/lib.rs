//! The HTTP interface. A handler reads the request, makes one call to the ledger and builds the response.

mod cors;
mod csv_file;
mod download;
mod error;
mod extract;
mod fast_path;
mod idempotency;
mod key_lookup;
mod limits;
mod monitoring;
mod offline_file;
mod openapi;
mod pages;
mod protocols;
mod publishing;
mod routes;
mod server;
mod signing;
mod signing_keys;
mod telemetry;
mod updates;
mod upload;
mod zip_check;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use axum::{Router, middleware};
use futures::future::BoxFuture;
use ipnet::IpNet;
use ledger_app::Services;
use ledger_app::identity::CodePurpose;
use ledger_audit::{Proofs, Verifier};
use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, Email};
use ledger_importer::Importer;
use ledger_integrations::mail::{Mail, Mailer, Outbox};
use ledger_integrations::oidc::{IdentityProvider, StaffProviders};
use ledger_integrations::signing::Signer;
use ledger_integrations::stripe::{Billing, Inbox};
use ledger_integrations::webhooks::Guard;
use ledger_store::{Budget, Clock};
use tokio::net::TcpListener;
use uuid::Uuid;

use self::limits::{BodyLimiter, GuessLimiter, ValidationLimiter};

pub use axum::http::HeaderName;
pub use telemetry::Metrics;

/// Requests a minute that redeem a code or a refresh token, for each IP address.
const SIGN_IN_BUDGET: Option<NonZeroU32> = NonZeroU32::new(600);
/// Forms an hour that are kept for someone whose session has ended, for each IP address.
/// Each keeps its files in the database for an hour.
const DRY_RUN_BUDGET: Option<NonZeroU32> = NonZeroU32::new(30);
const DRAFT_BUDGET: Option<NonZeroU32> = NonZeroU32::new(60);

/// What the handlers call. It has no connection to the database, so no handler can run SQL.
pub struct Backend {
    pub services: Services,
    pub clock: Clock,
    pub proofs: Proofs,
    pub verifier: Verifier,
    pub importer: Importer,
}

pub struct Settings {
    /// Connections beyond this number wait to be accepted.
    pub connections_max: usize,
    /// How long a client may stay idle, take to send a request's headers, or leave a response unread.
    pub client_timeout: Duration,
    /// The base of generated links, without a trailing slash.
    pub public_url: String,
    /// The slug of the brand for routes that name none; `None` for the first brand made.
    pub default_brand: Option<String>,
    /// `X-Forwarded-For` is trusted only from these addresses.
    pub trusted_proxies: Vec<IpNet>,
    /// The header in which a trusted proxy names the client's country.
    pub country_header: HeaderName,
    pub webhook_guard: Guard,
    pub limits_guessing: bool,
    /// Requests a minute for each API key and each member of staff; `None` for no limit.
    pub request_budget: Option<NonZeroU32>,
    /// How many organizations and members customers may add in an hour, for each IP address.
    pub sign_up_budget: Option<NonZeroU32>,
    /// Requests a minute for each signed-in customer.
    pub customer_budget: Option<NonZeroU32>,
    /// Requests an hour for a mailed code, for each IP address.
    pub code_request_budget: Option<NonZeroU32>,
    pub stripe_inbox: Inbox,
    pub metrics_token: Option<String>,
    pub sign_in: SignIn,
    pub billing: Billing,
}

pub struct SignIn {
    /// That of customers.
    pub provider: Option<IdentityProvider>,
    pub staff_providers: StaffProviders,
    pub mailer: Mailer,
    pub outbox: Outbox,
    /// The limit on mailed codes, for each email address, brand and purpose.
    pub codes_per_day: NonZeroU32,
}

type App = Arc<AppState>;

struct AppState {
    services: Services,
    clock: Clock,
    proofs: Proofs,
    verifier: Verifier,
    importer: Importer,
    signer: Signer,
    metrics: Metrics,
    status_latency: metrics::Histogram,
    settings: Settings,
    body_limiter: BodyLimiter,
    guess_limiter: GuessLimiter,
    validation_limiter: ValidationLimiter,
    sign_up_budget: Budget<IpAddr>,
    log_downloads: download::Downloads,
    release_downloads: download::Downloads,
    uploads: upload::Uploads,
    request_budget: Budget<(Uuid, Option<IpAddr>)>,
    customer_budget: Budget<(BrandId, String)>,
    code_request_budget: Budget<IpAddr>,
    sign_in_budget: Budget<IpAddr>,
    draft_budget: Budget<IpAddr>,
    dry_run_budget: Budget<ledger_domain::BrandId>,
}

/// Lets a handler name a service directly, as in `app.seats`.
impl Deref for AppState {
    type Target = Services;

    fn deref(&self) -> &Services {
        &self.services
    }
}

impl AppState {
    /// The brand of a request that names none.
    async fn default_brand(&self) -> ledger_store::Result<Arc<Brand>> {
        self.brand_or_default(None).await
    }

    async fn brand_or_default(&self, slug: Option<&str>) -> ledger_store::Result<Arc<Brand>> {
        self.brands.named(slug.or(self.settings.default_brand.as_deref())).await
    }

    /// `action` completes the mail's sentence "Enter this code to …", as in "sign in".
    async fn mail_code(
        &self,
        address: IpAddr,
        brand: &Brand,
        to: &Email,
        purpose: CodePurpose,
        action: &str,
    ) -> error::Result<()> {
        self.code_request_budget.spend(&address)?;
        let slot = self.settings.sign_in.outbox.reserve()?;
        let code = self.codes.issue(brand.id, to, purpose, self.settings.sign_in.codes_per_day).await?;
        slot.send(Mail::with_code(brand, code, action));
        Ok(())
    }
}

/// Serves until `stop` resolves, then finishes the requests in flight.
pub fn serve(
    listener: TcpListener,
    backend: Backend,
    signer: Signer,
    metrics: Metrics,
    settings: Settings,
    stop: BoxFuture<'static, ()>,
) -> BoxFuture<'static, ()> {
    let Backend { services, clock, proofs, verifier, importer } = backend;
    let app = Arc::new(AppState {
        services,
        clock,
        proofs,
        verifier,
        importer,
        signer,
        metrics: metrics.clone(),
        status_latency: fast_path::status_latency(),
        body_limiter: BodyLimiter::new(settings.client_timeout),
        guess_limiter: GuessLimiter::new(settings.limits_guessing),
        log_downloads: download::Downloads::new(download::CONCURRENT_LOGS_MAX),
        release_downloads: download::Downloads::new(download::CONCURRENT_RELEASES_MAX),
        uploads: upload::Uploads::new(),
        validation_limiter: ValidationLimiter::new(settings.limits_guessing),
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
        sign_in_budget: Budget::per_minute(
            SIGN_IN_BUDGET.filter(|_| settings.limits_guessing),
            "sign-ins from this address",
        ),
        dry_run_budget: Budget::per_hour(
            DRY_RUN_BUDGET.filter(|_| settings.limits_guessing),
            "files uploaded for a dry run",
        ),
        draft_budget: Budget::per_hour(
            DRAFT_BUDGET.filter(|_| settings.limits_guessing),
            "forms sent from this address without a session",
        ),
        settings,
    });
    Box::pin(async move {
        tokio::select! {
            () = server::run(listener, app.clone(), router(app), stop) => {}
            () = metrics.run_upkeep() => {}
        }
    })
}

fn router(app: App) -> Router {
    let (router, description) = openapi::base_router()
        .nest("/api/v1", routes::all())
        .merge(monitoring::routes())
        .merge(signing_keys::routes())
        .split_for_parts();
    router
        .merge(openapi::routes(description))
        .merge(pages::routes(&app))
        .merge(protocols::routes())
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::no_such_method)
        .layer(tower_http::catch_panic::CatchPanicLayer::custom(error::panic_response))
        .layer(middleware::from_fn_with_state(app.clone(), telemetry::observe))
        .with_state(app)
}
