use std::time::Duration;

use ledger_domain::Refusal;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("Too many {what}; try again in {} s", whole_seconds(*retry_after))]
    RateLimited { what: &'static str, retry_after: Duration },
    #[error("This Idempotency-Key was used with another request")]
    IdempotencyKeyReused,
    /// Another request got there first. The operations turn this into an answer.
    #[error("the {0:?} claim is already taken")]
    Taken(Claim),
    /// Worth trying again. A write that ends so may or may not have been committed.
    ///
    /// Write it as `what failed: why`. Callers over HTTP are told only what precedes the colon.
    #[error("{0}")]
    Unavailable(String),
    /// The log is not signed until the operator acts; the message says how.
    #[error("{0}")]
    Halted(String),
    /// An outside service gave no answer, or refused what the set-up asks of it. Written like [`Error::Unavailable`].
    #[error("{message}")]
    UpstreamFailed { code: &'static str, message: String },
    /// An outside service cannot be called; the message names the setting that is missing.
    #[error("{message}")]
    UpstreamNotConfigured { code: &'static str, message: String },
    /// A fault of ours, or of the stored data or set-up.
    #[error("{0}")]
    Internal(String),
}

/// What Postgres lets exist only once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Sequence,
    BrandSlug,
    /// A value that only one vault record may hold, such as a key's text.
    Vault,
    IdempotencyKey,
}

impl Error {
    /// Its public name, in the API and on the command line.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Refused(refusal) => refusal.code(),
            Self::RateLimited { .. } => "RATE_LIMITED",
            Self::IdempotencyKeyReused => "IDEMPOTENCY_KEY_REUSED",
            Self::Unavailable(_) => "UNAVAILABLE",
            Self::Halted(_) => "SEALING_HALTED",
            Self::UpstreamFailed { code, .. } | Self::UpstreamNotConfigured { code, .. } => code,
            Self::Taken(_) | Self::Internal(_) => "INTERNAL_ERROR",
        }
    }

    /// For a caller who is not the operator. Why a service failed can name its hosts, roles and databases.
    pub fn public_message(&self) -> String {
        match self {
            Self::Unavailable(text) | Self::UpstreamFailed { message: text, .. } => {
                text.split_once(": ").map_or(&**text, |(what, _)| what).to_owned()
            }
            _ => self.to_string(),
        }
    }

    /// For a `Retry-After` header.
    pub fn retry_after_seconds(&self) -> Option<u64> {
        match self {
            Self::RateLimited { retry_after, .. } => Some(whole_seconds(*retry_after)),
            Self::Unavailable(_) => Some(1),
            _ => None,
        }
    }
}

fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs() + u64::from(wait.subsec_nanos() > 0 || wait.is_zero())
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        let is_transient = match &error {
            sqlx::Error::Database(database) => {
                let code = database.code().unwrap_or_default();
                match (&*code, database.constraint()) {
                    ("23505", Some("events_pkey")) | ("40001" | "40P01", _) => {
                        return Self::Taken(Claim::Sequence);
                    }
                    ("23505", Some("brands_slug")) => return Self::Taken(Claim::BrandSlug),
                    ("23505", Some("records_claim")) => return Self::Taken(Claim::Vault),
                    ("23505", Some("idempotency_records_pkey")) => return Self::Taken(Claim::IdempotencyKey),
                    // Connection, transaction state (a standby, a timeout), login, missing database,
                    // resources, locks, shutdown and I/O; and a prepared statement whose table has changed.
                    _ => ["08", "0A", "25", "28", "3D", "53", "55", "57", "58"]
                        .iter()
                        .any(|class| code.starts_with(class)),
                }
            }
            sqlx::Error::Io(_)
            | sqlx::Error::Tls(_)
            | sqlx::Error::Protocol(_)
            | sqlx::Error::PoolTimedOut
            | sqlx::Error::PoolClosed => true,
            _ => false,
        };
        if is_transient {
            Self::Unavailable(format!("The database is unavailable: {error}"))
        } else {
            Self::Internal(format!("a database statement failed: {error}"))
        }
    }
}

impl From<serde_json::Error> for Error {
    /// Without serde's message, which quotes values that may be secret.
    fn from(error: serde_json::Error) -> Self {
        Self::Internal(format!(
            "stored JSON is damaged ({:?} error at column {})",
            error.classify(),
            error.column()
        ))
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Internal(error.to_string())
    }
}

impl From<ledger_migrations::Error> for Error {
    fn from(error: ledger_migrations::Error) -> Self {
        Self::Internal(error.to_string())
    }
}
