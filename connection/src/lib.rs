//! Connects to the Postgres that a URL names, as libpq would.
//!
//! sqlx cannot: it has no say over which certificates are trusted, no channel binding and only one host, and it cannot
//! be handed a socket. So this crate connects and logs in by itself, and sqlx reaches that session through a relay on
//! loopback. Only a plain connection to one host, which sqlx gets right, goes without the relay.

mod config;
mod hosts;
mod login;
mod parameters;
mod password_file;
mod primary;
mod relay;
mod socket;
mod tls;
mod wire;

use std::fmt::{self, Display};
use std::time::Duration;

use anyhow::{Context, Result};
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use self::config::{Address, ChannelBinding, Config, Host, SessionKind};
use self::parameters::Parameters;
use self::tls::SslMode;

/// A database, and how to reach it. It prints without its secrets.
pub struct Endpoint(Config);

impl Endpoint {
    /// Fills what the URL leaves out from the `PG…` variables. An error names a parameter, never its value.
    pub fn parse(url: &str) -> Result<Self> {
        Config::new(Parameters::from_url(url)?.or_environment()?).map(Self)
    }

    /// For a server of our own, which the `PG…` variables are not meant for.
    pub fn parse_alone(url: &str) -> Result<Self> {
        Config::new(Parameters::from_url(url)?).map(Self)
    }

    /// Long enough to try each host at an IPv6 and an IPv4 address.
    pub fn connect_deadline(&self) -> Duration {
        self.0.timeout() * 2 * self.0.hosts.len() as u32
    }

    /// What sqlx connects with. A relay that this starts runs until the program ends.
    pub async fn open(self) -> Result<PgConnectOptions> {
        let config = self.0;
        let options = PgConnectOptions::new_without_pgpass()
            .ssl_mode(PgSslMode::Disable)
            .database(&config.database)
            .application_name(&config.application_name)
            .statement_cache_capacity(config.statement_cache_capacity)
            // PgBouncer refuses a client that sends this, and it has changed nothing since Postgres 12.
            .extra_float_digits(None);
        if let Some(host) = direct_host(&config) {
            let password = host.password.as_deref().unwrap_or_default();
            let options = options.port(host.port).username(&config.user).password(password);
            return Ok(match &host.address {
                Address::Folder(folder) => options.socket(folder),
                Address::Tcp(name) => options.host(name),
            });
        }
        let (address, token) = relay::start(config).await.context("cannot listen on loopback")?;
        Ok(options.host(&address.ip().to_string()).port(address.port()).username(&token))
    }
}

/// The host, if sqlx can do all that is asked.
fn direct_host(config: &Config) -> Option<&Host> {
    let [host] = &config.hosts[..] else { return None };
    let is_plain = matches!(host.address, Address::Folder(_)) || config.tls.mode == SslMode::Disable;
    // sqlx does not normalize a password, and panics on some names.
    let is_ascii = config.user.is_ascii() && host.password.as_deref().is_none_or(str::is_ascii);
    let asks_for_more = config.channel_binding == ChannelBinding::Require
        || config.session_kind != SessionKind::Any
        || config.connect_timeout.is_some()
        || config.options.is_some()
        || config.tcp != socket::TcpSettings::default();
    (is_plain && is_ascii && !asks_for_more).then_some(host)
}

impl Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts = Vec::from_iter(self.0.hosts.iter().map(Host::to_string));
        write!(f, "the database {} at {}", self.0.database, hosts.join(", "))
    }
}
