//! Settings. Each is an environment variable and a flag; an empty variable counts as unset.

mod sign_in;
mod signing;

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use ipnet::IpNet;
use ledger_app::Budgets;
use ledger_integrations::stripe::{Billing, Inbox};
use ledger_integrations::webhooks::Guard;
use url::Url;

use sign_in::SignInSettings;
pub use signing::SigningSettings;

#[derive(Args)]
pub struct Settings {
    /// A postgres:// URL. Without one, a private Postgres runs in the data folder
    #[arg(long, env = "DATABASE_URL", global = true, hide_env_values = true, value_name = "URL")]
    pub database_url: Option<String>,
    /// Holds the secret keys and the private Postgres
    #[arg(long, env = "LEDGER_DATA_DIR", global = true, default_value = "./ledger-data", value_name = "DIR")]
    pub data_dir: PathBuf,
    /// What to log, such as `warn`, or `info,access=debug` for every request
    #[arg(long, env = "LEDGER_LOG", global = true, default_value = "info", value_name = "FILTER")]
    pub log: String,
    /// How to write the log
    #[arg(long, env = "LEDGER_LOG_FORMAT", global = true, default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct ServerSettings {
    /// The address and port to listen on
    #[arg(long, env = "LEDGER_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDRESS", value_parser = socket)]
    pub listen: SocketAddr,
    /// A streaming replica that serves searches and reports while it keeps up
    #[arg(long, env = "DATABASE_REPLICA_URL", hide_env_values = true, value_name = "URL")]
    pub database_replica_url: Option<String>,
    /// How others reach this server, for links [default: from --listen]
    #[arg(long, env = "LEDGER_PUBLIC_URL", value_name = "URL", value_parser = http_url)]
    pub public_url: Option<String>,
    /// The brand of routes that name none, and of an outside provider's tokens [default: the first brand made]
    #[arg(long, env = "LEDGER_DEFAULT_BRAND", value_name = "SLUG")]
    pub default_brand: Option<String>,
    /// Addresses and networks whose X-Forwarded-For is believed, separated by commas
    #[arg(long, env = "LEDGER_TRUSTED_PROXIES", value_delimiter = ',', value_name = "NETWORKS", value_parser = network)]
    pub trusted_proxies: Vec<IpNet>,
    /// The header in which a trusted proxy names the caller's country
    #[arg(long, env = "LEDGER_COUNTRY_HEADER", default_value = "CF-IPCountry", value_name = "NAME")]
    country_header: ledger_api::HeaderName,
    /// Where new releases' files go: `postgres`, a folder's absolute path, or s3://BUCKET/PREFIX
    #[arg(long, env = "LEDGER_RELEASE_FILES", default_value = "postgres", value_name = "PLACE")]
    pub release_files: String,
    /// Lets webhooks call loopback and private addresses
    #[arg(long, env = "LEDGER_WEBHOOKS_ALLOW_PRIVATE", value_parser = clap::builder::BoolishValueParser::new())]
    webhooks_allow_private: bool,
    /// `off` leaves mail, Stripe, webhooks, idle floating seats and the mirror to other nodes
    #[arg(long, env = "LEDGER_BACKGROUND_WORK", default_value = "on", value_name = "SWITCH")]
    pub background_work: Switch,
    /// `off` lifts every rate limit and budget but that of mailed codes: for benchmarks, or behind a gateway that limits
    #[arg(long, env = "LEDGER_RATE_LIMITS", default_value = "on", value_name = "SWITCH")]
    pub rate_limits: Switch,
    /// New activations an hour, for each license key
    #[arg(long, env = "LEDGER_BUDGET_ACTIVATIONS", default_value = "20000", value_name = "N")]
    budget_activations: NonZeroU32,
    /// Bytes of activation metadata an hour, for each license key; the first KiB of each activation is free
    #[arg(long, env = "LEDGER_BUDGET_METADATA_BYTES", default_value = "4194304", value_name = "N")]
    budget_metadata_bytes: NonZeroU32,
    /// Checkouts, changes of subscription and links to Stripe's portal an hour, for each customer
    #[arg(long, env = "LEDGER_BUDGET_CHECKOUTS", default_value = "100", value_name = "N")]
    budget_checkouts: NonZeroU32,
    /// Downloads of license files and releases an hour, for each license key
    #[arg(long, env = "LEDGER_BUDGET_DOWNLOADS", default_value = "1000", value_name = "N")]
    budget_downloads: NonZeroU32,
    /// Organizations and members that customers add, an hour, for each address
    #[arg(long, env = "LEDGER_BUDGET_SIGN_UPS", default_value = "1000", value_name = "N")]
    budget_sign_ups: NonZeroU32,
    /// New Idempotency-Keys an hour on requests that change nothing, for each license key
    #[arg(long, env = "LEDGER_BUDGET_IDEMPOTENCY_KEYS", default_value = "5000", value_name = "N")]
    budget_idempotency_keys: NonZeroU32,
    /// Searches by email an hour, for each API key
    #[arg(long, env = "LEDGER_BUDGET_SEARCHES", default_value = "20000", value_name = "N")]
    budget_searches: NonZeroU32,
    /// Signed tokens a minute, for each license key
    #[arg(long, env = "LEDGER_BUDGET_TOKENS", default_value = "6000", value_name = "N")]
    budget_tokens: NonZeroU32,
    /// New trials an hour, for each address
    #[arg(long, env = "LEDGER_BUDGET_TRIALS", default_value = "100", value_name = "N")]
    budget_trials: NonZeroU32,
    /// Requests a minute, for each API key
    #[arg(long, env = "LEDGER_BUDGET_REQUESTS", default_value = "60000", value_name = "N")]
    budget_requests: NonZeroU32,
    /// Requests a minute, for each signed-in customer
    #[arg(long, env = "LEDGER_BUDGET_CUSTOMER_REQUESTS", default_value = "6000", value_name = "N")]
    budget_customer_requests: NonZeroU32,
    /// Seconds between reads of Stripe's new events, for brands with a STRIPE_SECRET_KEY
    #[arg(long, env = "LEDGER_STRIPE_SYNC_SECONDS", default_value = "900", value_name = "N")]
    pub stripe_sync_seconds: NonZeroU32,
    /// Puts /metrics behind this bearer token
    #[arg(long, env = "LEDGER_METRICS_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    pub metrics_token: Option<String>,
    /// Memory for cached keys and streams, in MiB; 0 turns these caches off
    #[arg(long, env = "LEDGER_CACHE_MIB", default_value = "96", value_name = "MIB")]
    pub cache_mib: u32,
    /// Seconds that a client may stay idle, take to send a request's head, or leave its answer unread
    // Longer than a load balancer's usual 60, so that the load balancer closes an idle connection first.
    #[arg(long, env = "LEDGER_CLIENT_TIMEOUT", default_value = "75", value_name = "SECONDS")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    client_timeout: u16,
    /// The most pooled connections to Postgres
    #[arg(long, env = "LEDGER_DB_CONNECTIONS", default_value = "16", value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(2..))]
    pub db_connections: u16,
    /// An esdb:// URL to mirror the log to. Needs a binary built with the feature `eventstoredb`
    // Parsed later: clap's errors quote the value, which holds a password.
    #[arg(long, env = "LEDGER_EVENTSTOREDB_URL", hide_env_values = true, value_name = "URL")]
    pub eventstoredb_url: Option<String>,
    #[command(flatten, next_help_heading = "Mail and sign-in")]
    pub sign_in: SignInSettings,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

impl ServerSettings {
    pub fn budgets(&self) -> Budgets {
        Budgets {
            activations: self.limit(self.budget_activations),
            metadata_bytes: self.limit(self.budget_metadata_bytes),
            checkouts: self.limit(self.budget_checkouts),
            downloads: self.limit(self.budget_downloads),
            searches: self.limit(self.budget_searches),
            tokens: self.limit(self.budget_tokens),
            trials: self.limit(self.budget_trials),
        }
    }

    pub fn idempotency_key_budget(&self) -> Option<NonZeroU32> {
        self.limit(self.budget_idempotency_keys)
    }

    pub fn for_api(
        &self,
        connections_max: usize,
        public_url: &str,
        sign_in: ledger_api::SignIn,
        billing: Billing,
        stripe_inbox: Inbox,
    ) -> ledger_api::Settings {
        ledger_api::Settings {
            connections_max,
            client_timeout: Duration::from_secs(self.client_timeout.into()),
            public_url: public_url.to_owned(),
            default_brand: self.default_brand.clone(),
            trusted_proxies: self.trusted_proxies.clone(),
            country_header: self.country_header.clone(),
            webhook_guard: self.webhook_guard(),
            limits_guessing: self.rate_limits == Switch::On,
            sign_up_budget: self.limit(self.budget_sign_ups),
            request_budget: self.limit(self.budget_requests),
            customer_budget: self.limit(self.budget_customer_requests),
            code_request_budget: self.limit(self.sign_in.budget_code_requests),
            stripe_inbox,
            metrics_token: self.metrics_token.clone(),
            sign_in,
            billing,
        }
    }

    /// Without a trailing slash. `bound` is the real address, which differs from the setting for port 0.
    pub fn public_url(&self, bound: SocketAddr) -> String {
        match &self.public_url {
            Some(url) => url.clone(),
            None if bound.ip().is_unspecified() => format!("http://localhost:{}", bound.port()),
            None => format!("http://{bound}"),
        }
    }

    pub fn webhook_guard(&self) -> Guard {
        Guard { allows_private: self.webhooks_allow_private }
    }

    fn limit(&self, allowance: NonZeroU32) -> Option<NonZeroU32> {
        (self.rate_limits == Switch::On).then_some(allowance)
    }
}

/// Compose files and service units leave variables set but empty, which clap would take for a value.
pub fn ignore_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
    command
        .mut_args(|argument| {
            let is_empty = argument.get_env().map(ToOwned::to_owned).is_some_and(is_empty);
            if is_empty { argument.env(None) } else { argument }
        })
        .mut_subcommands(ignore_empty_variables)
}

fn socket(text: &str) -> Result<SocketAddr, &'static str> {
    let text =
        text.strip_prefix("localhost:").map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "LEDGER_LISTEN must be an address and a port, such as 0.0.0.0:8080")
}

pub fn http_url(text: &str) -> Result<String, &'static str> {
    let is_plain =
        |url: &Url| matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none();
    let url = Url::parse(text).ok().filter(is_plain);
    Ok(url
        .ok_or("LEDGER_PUBLIC_URL must be a URL such as https://licenses.example.com")?
        .as_str()
        .trim_end_matches('/')
        .to_owned())
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    network.map_err(|_| "LEDGER_TRUSTED_PROXIES must list addresses or networks, such as 10.0.0.0/8")
}
