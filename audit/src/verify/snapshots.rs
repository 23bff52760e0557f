//! Compares the stored snapshots with the replay. Commands start from them, so an edited one could oversell seats.

use std::collections::HashMap;

use ledger_store::{Stream, snapshots};
use sqlx::PgConnection;
use uuid::Uuid;

/// The sequence of each snapshot that commands would start from, by stream.
#[derive(Default)]
pub(super) struct Snapshots(HashMap<Uuid, i64>);

impl Snapshots {
    pub async fn list(db: &mut PgConnection) -> sqlx::Result<Self> {
        let query = sqlx::query_as("SELECT stream, sequence FROM read.snapshots WHERE format = $1");
        Ok(Self(query.bind(snapshots::FORMAT).fetch_all(db).await?.into_iter().collect()))
    }

    pub fn is_of(&self, stream: &Stream) -> bool {
        self.0.get(&stream.id) == Some(&stream.version)
    }

    pub fn is_ahead_of(&self, stream: &Stream) -> bool {
        self.0.get(&stream.id).is_some_and(|sequence| !(1..=stream.version).contains(sequence))
    }

    pub async fn matches(db: &mut PgConnection, stream: &Stream) -> sqlx::Result<bool> {
        let state = stream.to_snapshot().map_err(|error| sqlx::Error::Encode(error.into()))?;
        let query =
            sqlx::query_scalar("SELECT state = $2 AND last_at = $3 FROM read.snapshots WHERE stream = $1");
        query.bind(stream.id).bind(state).bind(stream.last_at.map(chrono::DateTime::from)).fetch_one(db).await
    }
}
