//! Tries the hosts and their addresses in turn, each with or without TLS as `sslmode` says.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Error, Result, anyhow};
use rand::seq::SliceRandom;
use tokio::net::{UnixStream, lookup_host};
use tokio::time::timeout;

use crate::config::{Address, Config, Host, SessionKind, socket_in};
use crate::login::Session;
use crate::primary::Primary;
use crate::tls::{self, Negotiated, SslMode};
use crate::wire::ServerError;

/// How long a host that did not answer is tried last. Otherwise every new connection would wait for it, for longer than
/// a request may take.
const SILENT_HOST_PAUSE: Duration = Duration::from_secs(60);
/// The server is stopping, has crashed, or is starting.
const NOT_RUNNING: [&str; 3] = ["57P01", "57P02", "57P03"];

pub struct Hosts {
    config: Config,
    /// When each silent host, by its index, was last tried.
    silent: Mutex<HashMap<usize, Instant>>,
    /// Stays unknown unless the URL [asks for a primary](Config::seeks_primary).
    pub primary: Primary,
}

enum Failure {
    Silent,
    /// Another address may do.
    Unavailable(Error),
    /// The same address may do with TLS turned on or off. As in libpq, no other is tried.
    Rejected(Error),
    Final(Error),
}

impl Hosts {
    pub fn new(config: Config) -> Self {
        Self { config, silent: Mutex::default(), primary: Primary::default() }
    }

    /// Returns a session, and the index of its host.
    pub async fn connect(&self) -> Result<(Session, usize)> {
        let kinds = match self.config.session_kind {
            SessionKind::PreferStandby => vec![SessionKind::Standby, SessionKind::Any],
            kind => vec![kind],
        };
        let (mut reasons, primary) = (Vec::new(), self.primary.host());
        'search: for kind in kinds {
            for index in self.order(primary) {
                let host = &self.config.hosts[index];
                let outcome = self.try_host(host, kind).await;
                self.record(index, matches!(outcome, Err(Failure::Silent)));
                match outcome {
                    Ok(session) => {
                        if self.config.seeks_primary()
                            && self.primary.record(primary, index)
                            && primary.is_some()
                        {
                            tracing::warn!("the database's primary is now {host}");
                        }
                        return Ok((session, index));
                    }
                    Err(Failure::Silent) => reasons.push(format!(
                        "{host}: no answer within the connect_timeout of {} s",
                        self.config.timeout().as_secs()
                    )),
                    Err(Failure::Unavailable(error)) => reasons.push(format!("{host}: {error:#}")),
                    Err(Failure::Rejected(error) | Failure::Final(error)) => {
                        reasons.push(format!("{host}: {error:#}"));
                        break 'search;
                    }
                }
            }
        }
        Err(anyhow!(reasons.join("; ")))
    }

    fn order(&self, primary: Option<usize>) -> Vec<usize> {
        let mut order = Vec::from_iter(0..self.config.hosts.len());
        if self.config.shuffles_hosts {
            order.shuffle(&mut rand::rng());
        }
        let mut silent = self.silent.lock().unwrap_or_else(PoisonError::into_inner);
        let is_paused = |index| silent.get(&index).is_some_and(|tried| tried.elapsed() < SILENT_HOST_PAUSE);
        order.sort_by_cached_key(|&index| (is_paused(index), Some(index) != primary));
        // Only this connection waits for a host whose pause is over.
        for tried in silent.values_mut().filter(|tried| tried.elapsed() >= SILENT_HOST_PAUSE) {
            *tried = Instant::now();
        }
        order
    }

    fn record(&self, index: usize, is_silent: bool) {
        let mut silent = self.silent.lock().unwrap_or_else(PoisonError::into_inner);
        if is_silent {
            silent.insert(index, Instant::now());
        } else {
            silent.remove(&index);
        }
    }

    async fn try_host(&self, host: &Host, kind: SessionKind) -> Result<Session, Failure> {
        let name = match &host.address {
            Address::Folder(folder) => return self.attempt(self.over_socket(host, folder), kind).await,
            Address::Tcp(name) => name.as_str(),
        };
        let found = timeout(self.config.timeout(), lookup_host((name, host.port))).await;
        let mut addresses = Vec::from_iter(found.map_err(|_| Failure::Silent)?.map_err(unavailable)?);
        if self.config.shuffles_hosts {
            addresses.shuffle(&mut rand::rng());
        }
        let mut outcome = Err(unavailable(anyhow!("the name has no address")));
        for address in addresses {
            outcome = self.attempt(self.over_tcp(host, address), kind).await;
            if !matches!(outcome, Err(Failure::Silent | Failure::Unavailable(_))) {
                break;
            }
        }
        outcome
    }

    async fn attempt(
        &self,
        start: impl Future<Output = Result<Session, Failure>>,
        kind: SessionKind,
    ) -> Result<Session, Failure> {
        let checked = async {
            let mut session = start.await?;
            if !session.is(kind).await.map_err(unavailable)? {
                return Err(unavailable(anyhow!("the server is not what target_session_attrs asks for")));
            }
            Ok(session)
        };
        timeout(self.config.timeout(), checked).await.unwrap_or(Err(Failure::Silent))
    }

    /// Postgres has no TLS on a Unix socket, so libpq ignores `sslmode` there.
    async fn over_socket(&self, host: &Host, folder: &str) -> Result<Session, Failure> {
        let stream = UnixStream::connect(socket_in(folder, host.port)).await.map_err(unavailable)?;
        Session::start(Box::new(stream), None, &self.config, host).await.map_err(failed_login)
    }

    async fn over_tcp(&self, host: &Host, address: SocketAddr) -> Result<Session, Failure> {
        let mode = self.config.tls.mode;
        let mut is_encrypted = mode >= SslMode::Prefer;
        let first = match self.start(host, address, &mut is_encrypted).await {
            Err(Failure::Rejected(error)) if mode == SslMode::Allow => error,
            Err(Failure::Rejected(error)) if mode == SslMode::Prefer && is_encrypted => error,
            outcome => return outcome,
        };
        match self.start(host, address, &mut !is_encrypted).await {
            Ok(session) if mode == SslMode::Prefer => {
                tracing::warn!("the connection to {host} has no TLS, as sslmode=prefer allows: {first:#}");
                Ok(session)
            }
            Err(Failure::Rejected(second) | Failure::Final(second)) => {
                let tls = if is_encrypted { "without" } else { "with" };
                Err(Failure::Final(anyhow!("{first:#}; and {tls} TLS: {second:#}")))
            }
            outcome => outcome,
        }
    }

    /// Clears `is_encrypted` if the server has no TLS and the mode allows that.
    async fn start(
        &self,
        host: &Host,
        address: SocketAddr,
        is_encrypted: &mut bool,
    ) -> Result<Session, Failure> {
        let config = &self.config;
        let mut stream = config.tcp.connect(address).await.map_err(unavailable)?;
        if *is_encrypted {
            match tls::negotiate(stream, &config.tls, host).await.map_err(failed_login)? {
                Negotiated::Encrypted { stream, certificate_hash } => {
                    return Session::start(stream, certificate_hash, config, host)
                        .await
                        .map_err(failed_login);
                }
                Negotiated::Failed(error) => return Err(Failure::Rejected(error)),
                Negotiated::Declined(plain) => {
                    let allowed = Some(plain).filter(|_| config.tls.mode <= SslMode::Prefer);
                    stream = allowed
                        .context("the server has no TLS, which sslmode requires")
                        .map_err(Failure::Final)?;
                    *is_encrypted = false;
                }
            }
        }
        Session::start(Box::new(stream), None, config, host).await.map_err(failed_login)
    }
}

fn unavailable(error: impl Into<Error>) -> Failure {
    Failure::Unavailable(error.into())
}

fn failed_login(error: Error) -> Failure {
    match error.downcast_ref::<ServerError>().map(|refusal| refusal.code.as_str()) {
        Some(code) if NOT_RUNNING.contains(&code) => Failure::Unavailable(error),
        None if is_hang_up(&error) => Failure::Unavailable(error),
        // The class of errors in authentication, which pg_hba.conf decides separately for TLS. PgBouncer reports them
        // as violations of the protocol.
        Some(code) if code.starts_with("28") || code == "08P01" => Failure::Rejected(error),
        _ => Failure::Final(error),
    }
}

/// A server that dies during the login hangs up, and so does a proxy or a forwarded port in front of a dead one.
fn is_hang_up(error: &Error) -> bool {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    matches!(kind, Some(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe))
}
