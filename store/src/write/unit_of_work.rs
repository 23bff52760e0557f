//! One command's view of the ledger. All that it does is committed, or nothing.

use cqrs_es::event_sink::EventSink;
use futures::FutureExt;
use ledger_domain::brand::Brand;
use ledger_domain::vault::Kind;
use ledger_domain::{BrandId, Event, Timestamp, Timestamped, VaultId, VaultRef};
use ledger_projections::{Origin, Project};
use serde::Serialize;
use uuid::Uuid;

use super::batch::{Batch, NewEvent, StagedStream, Writes};
use super::erasure::Erasure;
use crate::idempotency::IdempotencyRecord;
use crate::{Error, Record, Result, Stream, Vault, WriteContext};

/// Far above what valid input can reach, and small enough for every reader of the log to hold.
const PAYLOAD_BYTES_MAX: usize = 384 * 1024;

#[derive(Serialize)]
struct Metadata<'work> {
    actor: &'work str,
    request_id: Uuid,
}

/// What a command reads and writes through while it decides.
pub struct UnitOfWork<'batch> {
    batch: &'batch mut Batch,
    pub(super) context: WriteContext,
    /// The actor, as it is written in the events' metadata.
    actor: String,
    now: Timestamp,
    /// Private copies of the streams that the command has used, each with the instant that its new events get.
    opened: Vec<(Stream, Timestamp)>,
    /// Vault records that no event refers to yet. They are written only if one comes to.
    unreferenced: Vec<Record>,
    /// Records of the brand's own stream that the outcome repeats.
    personal_records: Vec<Uuid>,
    writes: Writes,
}

impl<'batch> UnitOfWork<'batch> {
    pub(super) fn new(batch: &'batch mut Batch, context: WriteContext, now: Timestamp) -> Self {
        Self {
            batch,
            actor: context.actor.to_string(),
            context,
            now,
            opened: Vec::new(),
            unreferenced: Vec::new(),
            personal_records: Vec::new(),
            writes: Writes::default(),
        }
    }

    pub fn state<A: Project>(&mut self, id: impl Into<Uuid>) -> Result<&A> {
        let index = self.open::<A>(id.into());
        self.opened[index].0.state()
    }

    pub fn brand(&mut self) -> Result<&Brand> {
        self.state(self.context.brand)
    }

    pub fn brand_id(&self) -> BrandId {
        self.context.brand
    }

    pub fn actor(&self) -> &str {
        &self.actor
    }

    /// Appends a cause to the actor of the events that follow, so that an auditor can trace them back to it.
    pub fn caused_by(&mut self, cause: &str) {
        self.actor = format!("{}:{cause}", self.context.actor);
    }

    /// Makes the commit fail, and the command decide again, if a stream that it only read changes before the commit.
    /// Without this, such a stream is checked only when the append begins.
    pub fn require_reads_unchanged(&mut self) {
        self.batch.relies_on_unchanged_stream = true;
    }

    /// Stores no idempotency record, since this outcome is not yet the request's answer. A later write stores that.
    pub fn defer_answer(&mut self) {
        self.context = self.context.without_idempotency();
    }

    /// Says that the outcome repeats a vault record of the brand's stream, so that erasing the record blanks it.
    pub fn mark_personal(&mut self, record: VaultId) {
        self.personal_records.push(record.0);
    }

    pub fn has_appended(&self) -> bool {
        !self.writes.events.is_empty()
    }

    /// The instant that this command's events get in a stream: now, or just after the stream's last event if that is
    /// later.
    pub fn instant<A: Project>(&mut self, id: impl Into<Uuid>) -> Timestamp {
        let index = self.open::<A>(id.into());
        self.opened[index].1
    }

    /// Puts a value in the vault, for an event of the stream `subject` to refer to.
    pub fn put_in_vault(&mut self, subject: impl Into<Uuid>, kind: Kind, value: String) -> Result<VaultRef> {
        self.put_in_vault_as(Vault::new_id(), subject, kind, value)
    }

    /// For a value that depends on its record's id, which must come from [`Vault::new_id`].
    pub fn put_in_vault_as(
        &mut self,
        id: VaultId,
        subject: impl Into<Uuid>,
        kind: Kind,
        value: String,
    ) -> Result<VaultRef> {
        let record = Record::new(id, subject.into(), kind, value)?;
        let vault_ref = record.vault_ref();
        self.unreferenced.push(record);
        Ok(vault_ref)
    }

    /// Has the aggregate handle a command, and says whether anything changed.
    pub fn execute<A: Project>(&mut self, id: impl Into<Uuid>, command: A::CommandValue) -> Result<bool> {
        let index = self.open::<A>(id.into());
        let (stream, at) = &mut self.opened[index];
        let (id, at, version) = (stream.id, *at, stream.version);
        let precondition = self.context.request.precondition.take_if(|seen| seen.stream == id);
        if precondition.is_some_and(|seen| seen.version != version) {
            return Err(Error::Changed);
        }
        let state = stream.state_mut::<A>()?;

        let mut before = state.clone();
        let sink = EventSink::default();
        let handled = async {
            state.handle(Timestamped { at, value: command }, &(), &sink).await?;
            Ok::<_, Error>(sink.collect().await)
        };
        // Aggregates never await, so one poll completes this. `unconstrained` keeps tokio's cooperative scheduling
        // from making the sink's lock yield.
        let handled = tokio::task::coop::unconstrained(handled).now_or_never();
        let events =
            handled.ok_or_else(|| Error::Internal(format!("the rules of a {} waited", A::TYPE)))??;

        let last_sequence = version + events.len() as i64;
        for (sequence, event) in (version + 1..).zip(&events) {
            let payload = A::payload_of(event)?;
            if payload.len() > PAYLOAD_BYTES_MAX {
                return Err(Error::Internal(format!("a {} is too large to store", event.value.name())));
            }
            // Each event is projected with the states just before and after it, as in a replay.
            let between = (sequence < last_sequence).then(|| {
                let mut between = before.clone();
                between.apply(event.clone());
                between
            });
            let origin = Origin { brand: self.context.brand, stream: id, sequence, before: &before };
            between.as_ref().unwrap_or(state).project(origin, event, &mut self.writes.rows);
            before = between.unwrap_or(before);

            let erased = Erasure::by(id, event.value.erases());
            erased.remove_from(&mut self.writes.vault_records);
            self.writes.erased.extend(erased);
            let vault_refs = event.value.vault_refs();
            let is_referred_to =
                |record: &mut Record| vault_refs.iter().any(|vault_ref| vault_ref.id == record.id);
            self.writes.vault_records.extend(self.unreferenced.extract_if(.., is_referred_to));
            self.writes.events.push(NewEvent {
                aggregate_type: A::TYPE,
                stream: id,
                sequence,
                name: event.value.name(),
                version: event.value.version(),
                payload,
                metadata: serde_json::to_string(&Metadata {
                    actor: &self.actor,
                    request_id: self.context.request.request_id,
                })?,
            });
        }
        if !events.is_empty() {
            stream.version = last_sequence;
            stream.last_at = Some(at);
        }
        Ok(!events.is_empty())
    }

    fn open<A: Project>(&mut self, id: Uuid) -> usize {
        self.opened.iter().position(|(stream, _)| stream.id == id).unwrap_or_else(|| {
            let staged =
                self.batch.streams.entry(id).or_insert_with(|| StagedStream::of(Stream::empty::<A>(id)));
            let stream = staged.stream.clone();
            let at = stream.last_at.map_or(self.now, |last| self.now.max(last.saturating_add_micros(1)));
            self.opened.push((stream, at));
            self.opened.len() - 1
        })
    }

    /// What may hold personal data: any stream but the brand's, which nearly every command reads, and the records that
    /// are [marked](Self::mark_personal).
    pub(super) fn subjects(&self) -> impl Iterator<Item = Uuid> {
        self.opened
            .iter()
            .map(|(stream, _)| stream.id)
            .filter(|id| *id != self.context.brand.0)
            .chain(self.personal_records.iter().copied())
    }

    /// Merges the command's work into the batch. A refused command, or a dry run, leaves only its idempotency record, and the
    /// versions that it relied on.
    pub(super) fn finish(self, is_accepted: bool, record: Option<IdempotencyRecord>) {
        if is_accepted {
            let is_unchanged = |id: &Uuid| self.writes.events.iter().all(|event| event.stream != *id);
            self.batch.relies_on_unchanged_stream |=
                record.iter().flat_map(|record| &record.subjects).any(is_unchanged);
            self.writes.erased.blank(&mut self.batch.idempotency_records);
            self.batch.writes.extend(self.writes);
            for (stream, _) in self.opened {
                self.batch.streams.entry(stream.id).and_modify(|staged| staged.stream = stream);
            }
        }
        self.batch.idempotency_records.extend(record);
    }
}
