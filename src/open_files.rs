//! Each connection is an open file, and a process may have only so many: by default 256 on macOS, 1,024 on Linux.

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const CONNECTIONS_MAX: u64 = 10_000;
const CONNECTIONS_MIN: u64 = 16;
/// For the runtime, key files, outward calls and connections to Postgres outside the pool.
const OTHER_FILES: u64 = 96;

/// Raises the limit as far as is needed and allowed, and returns how many clients may then be connected at once.
pub fn raise_open_file_limit(db_connections: u16) -> Result<usize> {
    let reserved = OTHER_FILES + u64::from(db_connections);
    let (mut limit, hard_limit) =
        getrlimit(Resource::RLIMIT_NOFILE).context("cannot read the open-file limit")?;
    let wanted = hard_limit.min(CONNECTIONS_MAX + reserved);
    if limit < wanted {
        match setrlimit(Resource::RLIMIT_NOFILE, wanted, hard_limit) {
            Ok(()) => limit = wanted,
            Err(error) => tracing::warn!(%error, "cannot raise the open-file limit"),
        }
    }
    let connections = limit.saturating_sub(reserved).min(CONNECTIONS_MAX);
    ensure!(
        connections >= CONNECTIONS_MIN,
        "the open-file limit is {limit}; raise `ulimit -n` to {} or more, or lower LEDGER_DB_CONNECTIONS",
        reserved + CONNECTIONS_MIN
    );
    if connections < CONNECTIONS_MAX {
        tracing::warn!(
            "the open-file limit of {limit} leaves room for {connections} callers at once; raise `ulimit -n`"
        );
    }
    Ok(usize::try_from(connections)?)
}
