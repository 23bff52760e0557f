use std::collections::HashMap;

use ledger_domain::Timestamp;
use ledger_projections::Rows;
use uuid::Uuid;

use super::erased::Erased;
use crate::idempotency::IdempotencyRecord;
use crate::{Record, Stream};

/// What a group of commands looked at, and what they would write.
pub(super) struct Batch {
    pub streams: HashMap<Uuid, Tentative>,
    pub writes: Writes,
    pub idempotency_records: Vec<IdempotencyRecord>,
    /// A command depends on a stream that it left unchanged, or its idempotency record may repeat that stream's secrets.
    pub relies_on_unchanged_stream: bool,
}

pub(super) struct Tentative {
    /// The version that the database must still have.
    pub expected_version: i64,
    /// Tells that version from one with the same number in another history, as after a restore or a failover.
    pub expected_last_at: Option<Timestamp>,
    /// With the batch's events applied.
    pub stream: Stream,
}

#[derive(Default)]
pub(super) struct Writes {
    pub events: Vec<NewEvent>,
    pub vault_records: Vec<Record>,
    pub erased: Erased,
    pub rows: Rows,
}

pub(super) struct NewEvent {
    pub aggregate_type: &'static str,
    pub stream: Uuid,
    pub sequence: i64,
    pub name: &'static str,
    pub version: &'static str,
    pub payload: String,
    pub metadata: String,
}

impl Batch {
    pub fn on(streams: impl Iterator<Item = Stream>) -> Self {
        let streams = streams.map(|stream| (stream.id, Tentative::of(stream))).collect();
        Self {
            streams,
            writes: Writes::default(),
            idempotency_records: Vec::new(),
            relies_on_unchanged_stream: false,
        }
    }

    pub fn writes_nothing(&self) -> bool {
        self.writes.events.is_empty() && self.idempotency_records.is_empty()
    }

    /// An erasure and an idempotency record without an event share no row of `events` to collide on. If neither saw the
    /// other, the idempotency record would outlive the erasure.
    pub fn must_see_every_commit(&self) -> bool {
        self.relies_on_unchanged_stream || !self.writes.erased.is_empty()
    }
}

impl Tentative {
    pub fn of(stream: Stream) -> Self {
        Self { expected_version: stream.version, expected_last_at: stream.last_at, stream }
    }

    pub fn is_changed(&self) -> bool {
        self.stream.version != self.expected_version
    }
}

impl Writes {
    pub fn extend(&mut self, later: Self) {
        self.events.extend(later.events);
        later.erased.withdraw(&mut self.vault_records);
        self.vault_records.extend(later.vault_records);
        self.erased.extend(later.erased);
        self.rows.extend(later.rows);
    }
}
