//! The HTTP interface. A handler reads the request, makes one call to the ledger and shapes the answer.

mod download;
mod error;
mod extract;
mod guessing;
mod intake;
mod operations;
mod reference;
mod routes;
mod server;
mod signing_keys;
mod telemetry;
mod window;

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::{Router, middleware};
use ipnet::IpNet;
use ledger::{Budget, Ledger};
use ledger_domain::BrandId;
use ledger_domain::brand::Brand;
use ledger_integrations::signing::Signer;
use tokio::net::TcpListener;
use uuid::Uuid;

pub use telemetry::Metrics;

pub struct Settings {
    /// Further callers wait to be accepted.
    pub connections_max: usize,
    /// For links, without a trailing slash.
    pub public_url: String,
    /// The slug of the brand for routes that name none; `None` for the first brand made.
    pub default_brand: Option<String>,
    /// Only these addresses' `X-Forwarded-For` is believed.
    pub trusted_proxies: Vec<IpNet>,
    pub limits_guessing: bool,
    /// Requests a minute for each API key; `None` for no limit.
    pub request_budget: Option<NonZeroU32>,
    /// Organizations and members that customers add, an hour, for each address.
    pub sign_up_budget: Option<NonZeroU32>,
    /// Requests a minute for each signed-in customer.
    pub customer_budget: Option<NonZeroU32>,
    pub metrics_token: Option<String>,
}

/// What the handlers share.
type App = Arc<Shared>;

struct Shared {
    ledger: Ledger,
    signer: Signer,
    metrics: Metrics,
    settings: Settings,
    guesses: guessing::Guesses,
    validations: window::Validations,
    sign_up_budget: Budget<IpAddr>,
    downloads: download::Downloads,
    request_budget: Budget<(Uuid, Option<IpAddr>)>,
    customer_budget: Budget<(BrandId, String)>,
}

impl Shared {
    /// The brand of a request that names none.
    #[allow(dead_code)]
    async fn default_brand(&self) -> ledger::Result<Arc<Brand>> {
        self.ledger.brand_named(self.settings.default_brand.as_deref()).await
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
    let connections_max = settings.connections_max;
    let app = Arc::new(Shared {
        ledger,
        signer,
        metrics: metrics.clone(),
        guesses: guessing::Guesses::new(settings.limits_guessing),
        downloads: download::Downloads::new(),
        validations: window::Validations(window::Recent::new(settings.limits_guessing)),
        sign_up_budget: Budget::per_hour(
            settings.sign_up_budget,
            "new organizations and members from this address",
        ),
        request_budget: Budget::per_minute(settings.request_budget, "requests with this API key"),
        customer_budget: Budget::per_minute(settings.customer_budget, "requests by this customer"),
        settings,
    });
    tokio::select! {
        () = server::run(listener, connections_max, router(app), stop) => {}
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
        .fallback(error::no_such_route)
        .method_not_allowed_fallback(error::no_such_method)
        .layer(tower_http::catch_panic::CatchPanicLayer::custom(error::panicked))
        .layer(middleware::from_fn(telemetry::observe))
        .with_state(app)
}
