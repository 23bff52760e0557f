//! The error type of the store and the crates above it, and how the database's errors map to it.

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
    /// The request's [`Precondition`](crate::Precondition) no longer holds.
    #[error("This was changed at the same moment, so nothing was done; try again")]
    Changed,
    /// Another write violated a unique constraint first. Callers retry, or turn this into a refusal.
    #[error("the {0:?} claim is already taken")]
    Taken(Constraint),
    /// A transient failure. A write that ends with it may or may not have been committed.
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

/// The unique constraint that a write ran into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Constraint {
    /// A stream's next sequence: the stream has changed since it was read. Deadlocks and serialization failures count
    /// as this too.
    Sequence,
    BrandSlug,
    /// A value that only one vault record may hold.
    Vault,
    IdempotencyKey,
}

impl Error {
    pub const CHANGED: &str = "CHANGED";

    /// The error's public name, in the API and on the command line.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Refused(refusal) => refusal.code(),
            Self::RateLimited { .. } => "RATE_LIMITED",
            Self::IdempotencyKeyReused => "IDEMPOTENCY_KEY_REUSED",
            Self::Changed => Self::CHANGED,
            Self::Unavailable(_) => "UNAVAILABLE",
            Self::Halted(_) => "SEALING_HALTED",
            Self::UpstreamFailed { code, .. } | Self::UpstreamNotConfigured { code, .. } => code,
            Self::Taken(_) | Self::Internal(_) => "INTERNAL_ERROR",
        }
    }

    /// The message for a caller who is not the operator. It omits why a service failed, which can name hosts, roles
    /// and databases.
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

/// Rounds up, to at least 1.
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
                        return Self::Taken(Constraint::Sequence);
                    }
                    ("23505", Some("brands_slug")) => return Self::Taken(Constraint::BrandSlug),
                    ("23505", Some("records_claim")) => return Self::Taken(Constraint::Vault),
                    ("23505", Some("idempotency_records_pkey")) => {
                        return Self::Taken(Constraint::IdempotencyKey);
                    }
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
    /// Omits serde's message, which quotes values that may be secret.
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
