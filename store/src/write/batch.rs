//! The commands of one group commit, after they have decided and before they are appended.

use std::collections::HashMap;

use ledger_domain::{BrandId, Timestamp};
use ledger_projections::Rows;
use uuid::Uuid;

use super::erasure::Erasure;
use super::snapshots::{self, Snapshot};
use crate::idempotency::IdempotencyRecord;
use crate::{Record, Result, Stream};

/// What a group of commands looked at, and what they would write.
pub(super) struct Batch {
    pub streams: HashMap<Uuid, StagedStream>,
    pub writes: Writes,
    pub idempotency_records: Vec<IdempotencyRecord>,
    pub snapshots: Vec<Snapshot>,
    /// A command depends on a stream that it left unchanged, or its idempotency record may repeat that stream's secrets.
    pub relies_on_unchanged_stream: bool,
}

/// A stream with the batch's uncommitted changes, and the version that those are based on.
pub(super) struct StagedStream {
    /// The version that the database must still have.
    pub expected_version: i64,
    /// The instant of that version's event. It distinguishes two histories that reach the same version, as after a
    /// restore or a failover.
    pub expected_last_at: Option<Timestamp>,
    /// The stream with the batch's events applied.
    pub stream: Stream,
}

#[derive(Default)]
pub(super) struct Writes {
    pub events: Vec<NewEvent>,
    pub vault_records: Vec<Record>,
    pub erased: Erasure,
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
        let streams = streams.map(|stream| (stream.id, StagedStream::of(stream))).collect();
        Self {
            streams,
            writes: Writes::default(),
            idempotency_records: Vec::new(),
            snapshots: Vec::new(),
            relies_on_unchanged_stream: false,
        }
    }

    /// Call it once all commands have decided.
    pub fn take_snapshots(&mut self, brand: BrandId) -> Result<()> {
        for StagedStream { stream, expected_version, .. } in self.streams.values_mut() {
            if snapshots::goes_with_events(stream, *expected_version) {
                self.snapshots.push(Snapshot::of(brand, stream)?);
                stream.snapshot_version = stream.version;
            }
        }
        Ok(())
    }

    pub fn writes_nothing(&self) -> bool {
        self.writes.events.is_empty() && self.idempotency_records.is_empty()
    }

    /// Whether the append must fail if any other commit to the log comes between its check of versions and its lock.
    ///
    /// The primary key of `events` catches only commits to the streams that the batch appends to. An erasure and an
    /// idempotency record without an event, for example, do not collide there, and the record would outlive the
    /// erasure.
    pub fn must_see_every_commit(&self) -> bool {
        self.relies_on_unchanged_stream || !self.writes.erased.is_empty()
    }
}

impl StagedStream {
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
        later.erased.remove_from(&mut self.vault_records);
        self.vault_records.extend(later.vault_records);
        self.erased.extend(later.erased);
        self.rows.extend(later.rows);
    }
}
