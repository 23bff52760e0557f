//! Reads one stream's present state outside the write path: its snapshot, and through postgres-es the events after it.

use chrono::{DateTime, Utc};
use cqrs_es::persist::SerializedEvent;
use ledger_domain::{PlainDate, STATE_FORMAT, StoredEvent, Timestamp};
use ledger_projections::Project;
use sqlx::PgConnection;
use uuid::Uuid;

use crate::{Database, Result, Stream};

impl Database {
    pub async fn replay<A: Project>(&self, id: Uuid) -> Result<A> {
        let mut stream = Stream::empty::<A>(id);
        self.restore(&mut stream).await?;
        // The snapshot's own event is read too, since a snapshot can be of a history that a restore has undone.
        let mut events = Box::pin(self.events_after::<A>(id, (stream.version - 1).max(0))).await?.into_iter();
        if stream.version > 0 && events.next().as_ref().and_then(instant_of) != stream.last_at {
            (stream, events) = (stream.emptied(), Box::pin(self.events_after::<A>(id, 0)).await?.into_iter());
        }
        for event in events {
            let (payload, metadata) = (&event.payload.to_string(), &event.metadata.to_string());
            let stored = StoredEvent { version: &event.event_version, payload, metadata };
            stream.apply_stored(event.sequence as i64, stored)?;
        }
        Ok(std::mem::take(stream.state_mut()?))
    }

    async fn restore(&self, stream: &mut Stream) -> Result<()> {
        let sql =
            "SELECT sequence, last_at, state, seats FROM read.snapshots WHERE stream = $1 AND format = $2";
        let read = sqlx::query_as::<_, (i64, DateTime<Utc>, Vec<u8>, Option<Vec<u8>>)>(sql)
            .bind(stream.id)
            .bind(STATE_FORMAT);
        let found =
            self.run("read_snapshot", async |db: &mut PgConnection| read.fetch_optional(db).await).await?;
        if let Some((sequence @ 1.., last_at, state, seats)) = found {
            stream.restore(sequence, last_at.into(), &state, seats.as_deref());
        }
        Ok(())
    }
}

fn instant_of(event: &SerializedEvent) -> Option<Timestamp> {
    Timestamp::parse(event.payload["at"].as_str()?, PlainDate::Start).ok()
}
