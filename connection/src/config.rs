//! What the parameters mean, with libpq's defaults.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::unistd::{Uid, User};

use crate::parameters::Parameters;
use crate::password_file::PasswordFile;
use crate::socket::TcpSettings;
use crate::tls::TlsSettings;

const DEFAULT_PORT: u16 = 5432;
/// libpq has one of these compiled in.
const DEFAULT_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
/// libpq would wait for ever.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_STATEMENT_CACHE_CAPACITY: usize = 100;

pub struct Config {
    pub hosts: Vec<Host>,
    pub shuffles_hosts: bool,
    pub user: String,
    pub database: String,
    pub application_name: String,
    /// Empty if the URL overrides `PGOPTIONS` with nothing.
    pub options: Option<String>,
    pub connect_timeout: Option<Duration>,
    pub session_kind: SessionKind,
    pub channel_binding: ChannelBinding,
    pub tls: TlsSettings,
    pub tcp: TcpSettings,
    pub statement_cache_capacity: usize,
}

pub struct Host {
    pub address: Address,
    pub port: u16,
    /// What the certificate must name. With `hostaddr`, it is not where the connection goes.
    pub name: Option<String>,
    pub password: Option<String>,
}

pub enum Address {
    /// The folder of a Unix socket.
    Folder(String),
    Tcp(String),
}

/// `target_session_attrs`.
#[derive(Clone, Copy, PartialEq)]
pub enum SessionKind {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ChannelBinding {
    Disable,
    Prefer,
    Require,
}

const SESSION_KINDS: &[(&str, SessionKind)] = &[
    ("any", SessionKind::Any),
    ("read-write", SessionKind::ReadWrite),
    ("read-only", SessionKind::ReadOnly),
    ("primary", SessionKind::Primary),
    ("standby", SessionKind::Standby),
    ("prefer-standby", SessionKind::PreferStandby),
];
const CHANNEL_BINDINGS: &[(&str, ChannelBinding)] = &[
    ("disable", ChannelBinding::Disable),
    ("prefer", ChannelBinding::Prefer),
    ("require", ChannelBinding::Require),
];

impl Config {
    pub fn new(mut given: Parameters) -> Result<Self> {
        let user = given.text("user").map_or_else(system_user, Ok)?;
        let database = given.text("dbname").unwrap_or_else(|| user.clone());
        let fallback_name = given.text("fallback_application_name").unwrap_or("license-ledger".to_owned());
        let timeout = given.number::<i32>("connect_timeout")?.filter(|seconds| *seconds > 0);
        let config = Self {
            hosts: hosts(&mut given, &user, &database)?,
            shuffles_hosts: given.choice("load_balance_hosts", &[("disable", false), ("random", true)])?
                == Some(true),
            user,
            database,
            application_name: given.text("application_name").unwrap_or(fallback_name),
            options: given.contains("options").then(|| given.text("options").unwrap_or_default()),
            connect_timeout: timeout.map(|seconds| Duration::from_secs(seconds.unsigned_abs().into())),
            session_kind: given.choice("target_session_attrs", SESSION_KINDS)?.unwrap_or(SessionKind::Any),
            channel_binding: given
                .choice("channel_binding", CHANNEL_BINDINGS)?
                .unwrap_or(ChannelBinding::Prefer),
            tls: TlsSettings::new(&mut given)?,
            tcp: TcpSettings::new(&mut given)?,
            statement_cache_capacity: given
                .number("statement-cache-capacity")?
                .unwrap_or(DEFAULT_STATEMENT_CACHE_CAPACITY),
        };
        given.allow_only("client_encoding", &["UTF8", "UTF-8", "auto"])?;
        given.allow_only("gssencmode", &["disable", "prefer"])?;
        given.allow_only("min_protocol_version", &["3.0"])?;
        given.allow_only("max_protocol_version", &["3.0", "3.2", "latest"])?;
        given.refuse_the_rest()?;
        Ok(config)
    }

    /// Whether only one of the hosts is expected to qualify at a time.
    pub fn seeks_primary(&self) -> bool {
        matches!(self.session_kind, SessionKind::ReadWrite | SessionKind::Primary) && !self.shuffles_hosts
    }

    /// The time allowed for connecting to one address and logging in.
    pub fn timeout(&self) -> Duration {
        self.connect_timeout.unwrap_or(DEFAULT_TIMEOUT)
    }
}

fn system_user() -> Result<String> {
    Ok(User::from_uid(Uid::effective())?.context("needs a user, since this process's has no name")?.name)
}

fn hosts(given: &mut Parameters, user: &str, database: &str) -> Result<Vec<Host>> {
    let names = given.list::<String>("host", "a list of names")?;
    let addresses = given.list::<IpAddr>("hostaddr", "an IP address")?;
    let ports = given.list::<NonZeroU16>("port", "a number from 1 to 65535")?;
    let count = names.len().max(addresses.len()).max(1);
    ensure!(
        names.is_empty() || addresses.is_empty() || names.len() == addresses.len(),
        "must have one hostaddr for each host"
    );
    ensure!(ports.len() <= 1 || ports.len() == count, "must have one port, or one for each host");
    ensure!(
        !names.iter().flatten().any(|name| name.starts_with('@')),
        "has an abstract socket for its host, which is not supported"
    );

    let (password, path) = (given.text("password"), given.text("passfile").map(PathBuf::from));
    let file = if password.is_some() { PasswordFile::default() } else { PasswordFile::read(path) };
    let host = |index: usize| {
        let name = names.get(index).cloned().flatten();
        let port = ports.get(index).or(ports.first()).copied().flatten().map_or(DEFAULT_PORT, u16::from);
        let place = match addresses.get(index).copied().flatten() {
            Some(address) => address.to_string(),
            None => name.clone().unwrap_or_else(|| default_host(port)),
        };
        let listed_as = name.as_deref().unwrap_or(&place);
        let listed_as = if DEFAULT_FOLDERS.contains(&listed_as) { "localhost" } else { listed_as };
        let password = password.clone().or_else(|| file.find([listed_as, &port.to_string(), database, user]));
        let address = if place.starts_with('/') { Address::Folder(place) } else { Address::Tcp(place) };
        Host { address, port, name, password }
    };
    Ok((0..count).map(host).collect())
}

fn default_host(port: u16) -> String {
    let folder = DEFAULT_FOLDERS.into_iter().find(|folder| socket_in(folder, port).exists());
    folder.unwrap_or("localhost").to_owned()
}

pub fn socket_in(folder: &str, port: u16) -> PathBuf {
    Path::new(folder).join(format!(".s.PGSQL.{port}"))
}

impl Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Address::Tcp(address) if address.contains(':') => write!(f, "[{address}]:{}", self.port),
            Address::Tcp(place) | Address::Folder(place) => write!(f, "{place}:{}", self.port),
        }
    }
}
