//! A stream's state at some version, whatever its aggregate.

use std::any::Any;

use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, Erases, Event, Timestamp, UnreadableEvent, VaultId, VaultRef, Violation};
use ledger_projections::{Project, Rows};
use uuid::Uuid;

use crate::{Database, Entry, Error, Result};

/// Names a stream that a command reads, and its aggregate.
#[derive(Clone, Copy)]
pub struct StreamId {
    /// `None` for the brand's.
    id: Option<Uuid>,
    empty: fn(Uuid) -> Stream,
}

impl StreamId {
    /// The stream of the brand whose log is written.
    pub const BRAND: Self = Self { id: None, empty: Stream::empty::<Brand> };

    pub fn of<A: Project>(id: impl Into<Uuid>) -> Self {
        Self { id: Some(id.into()), empty: Stream::empty::<A> }
    }

    pub(crate) fn empty_stream(self, brand: BrandId) -> Stream {
        (self.empty)(self.id.unwrap_or(brand.0))
    }
}

/// What the audit needs to know of an event.
pub struct Replayed {
    pub at: Timestamp,
    pub name: &'static str,
    pub vault_refs: Vec<VaultRef>,
    /// `None` for all of the stream's records so far.
    pub erased: Option<Vec<VaultId>>,
    pub breach: Option<Violation>,
    pub is_exempt: bool,
}

#[derive(Clone)]
pub struct Stream {
    pub id: Uuid,
    /// The sequence of the last event; 0 for a stream that does not exist.
    pub version: i64,
    pub last_at: Option<Timestamp>,
    /// The version of the newest snapshot known.
    pub snapshot_version: i64,
    pub state: Box<dyn State>,
}

impl Stream {
    pub fn empty<A: Project>(id: impl Into<Uuid>) -> Self {
        Self { id: id.into(), version: 0, last_at: None, snapshot_version: 0, state: Box::new(A::default()) }
    }

    pub fn emptied(&self) -> Self {
        Self { id: self.id, version: 0, last_at: None, snapshot_version: 0, state: self.state.empty() }
    }

    /// Applies the next stored event.
    pub fn fold(&mut self, sequence: i64, version: &str, payload: &str) -> Result<()> {
        self.last_at = Some(self.advance(sequence, |state| state.fold(version, payload))?);
        Ok(())
    }

    /// Applies the next entry, and adds the read-model rows that it changes.
    pub fn replay(&mut self, entry: &Entry, rows: &mut Rows) -> Result<Replayed> {
        let id = self.id;
        let replayed = self.advance(entry.sequence, |state| state.replay(id, entry, rows))?;
        self.last_at = Some(replayed.at);
        Ok(replayed)
    }

    fn advance<T>(
        &mut self,
        sequence: i64,
        apply: impl FnOnce(&mut dyn State) -> Result<T, UnreadableEvent>,
    ) -> Result<T> {
        let (id, expected) = (self.id, self.version + 1);
        if sequence != expected {
            return Err(Error::Internal(format!("stream {id} lacks its event {expected}")));
        }
        let applied = apply(&mut *self.state);
        let applied =
            applied.map_err(|error| Error::Internal(format!("event {sequence} of stream {id}: {error}")))?;
        self.version = sequence;
        Ok(applied)
    }

    pub fn state<A: Project>(&self) -> Result<&A> {
        (&*self.state as &dyn Any).downcast_ref().ok_or_else(|| not_a::<A>(self.id))
    }

    pub fn state_mut<A: Project>(&mut self) -> Result<&mut A> {
        (&mut *self.state as &mut dyn Any).downcast_mut().ok_or_else(|| not_a::<A>(self.id))
    }
}

impl Database {
    /// The state of a stream that is known to be short.
    pub async fn replay<A: Project>(&self, id: Uuid) -> Result<A> {
        let mut stream = Stream::empty::<A>(id);
        for event in Box::pin(self.whole_stream::<A>(id)).await? {
            stream.fold(event.sequence as i64, &event.event_version, &event.payload.to_string())?;
        }
        Ok(std::mem::take(stream.state_mut()?))
    }
}

fn not_a<A: Project>(id: Uuid) -> Error {
    Error::Internal(format!("stream {id} is not a {}", A::TYPE))
}

/// An aggregate with its type erased, so that one batch can hold streams of several kinds.
pub trait State: Any + Send + Sync {
    fn aggregate_type(&self) -> &'static str;
    fn empty(&self) -> Box<dyn State>;
    fn duplicate(&self) -> Box<dyn State>;
    fn size_bytes(&self) -> usize;
    fn fold(&mut self, version: &str, payload: &str) -> Result<Timestamp, UnreadableEvent>;
    fn replay(&mut self, id: Uuid, entry: &Entry, rows: &mut Rows) -> Result<Replayed, UnreadableEvent>;
    fn to_snapshot(&self) -> serde_json::Result<String>;
    fn restore(&mut self, snapshot: &str) -> serde_json::Result<()>;
}

impl<A: Project> State for A {
    fn aggregate_type(&self) -> &'static str {
        A::TYPE
    }

    fn empty(&self) -> Box<dyn State> {
        Box::new(A::default())
    }

    fn duplicate(&self) -> Box<dyn State> {
        Box::new(self.clone())
    }

    fn size_bytes(&self) -> usize {
        ledger_domain::Rules::size_bytes(self)
    }

    fn fold(&mut self, version: &str, payload: &str) -> Result<Timestamp, UnreadableEvent> {
        let event = A::Event::read(version, payload)?;
        let at = event.at;
        self.apply(event);
        Ok(at)
    }

    fn replay(&mut self, id: Uuid, entry: &Entry, rows: &mut Rows) -> Result<Replayed, UnreadableEvent> {
        let event = A::Event::read(&entry.version, &entry.payload)?;
        let breach = self.violation(&event);
        self.apply(event.clone());
        self.project(entry.brand, id, &event, rows);
        let erased = match event.value.erases() {
            Erases::Records(ids) => Some(ids.to_vec()),
            Erases::Everything => None,
        };
        Ok(Replayed {
            at: event.at,
            name: event.value.name(),
            is_exempt: event.value.is_imported_activation(),
            vault_refs: event.value.vault_refs(),
            erased,
            breach,
        })
    }

    fn to_snapshot(&self) -> serde_json::Result<String> {
        serde_json::to_string(self)
    }

    fn restore(&mut self, snapshot: &str) -> serde_json::Result<()> {
        *self = serde_json::from_str(snapshot)?;
        Ok(())
    }
}

impl Clone for Box<dyn State> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}
