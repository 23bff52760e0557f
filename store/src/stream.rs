//! A stream's state at some version, whatever its aggregate.

use std::any::Any;

use ledger_domain::brand::Brand;
use ledger_domain::{BrandId, EncodingError, StoredEvent, Timestamp, UnreadableEvent};
use ledger_projections::{EncodedState, Origin, Project, Rows};
use uuid::Uuid;

use crate::{Entry, Error, Result};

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

#[derive(Clone)]
pub struct Stream {
    pub id: Uuid,
    /// The sequence of the last event; 0 for a stream that does not exist.
    pub version: i64,
    /// The instant of the last event.
    pub last_at: Option<Timestamp>,
    /// The stream's version at its newest known snapshot.
    pub snapshot_version: i64,
    state: Box<dyn State>,
}

impl Stream {
    pub fn empty<A: Project>(id: impl Into<Uuid>) -> Self {
        Self { id: id.into(), version: 0, last_at: None, snapshot_version: 0, state: Box::new(A::default()) }
    }

    pub(crate) fn emptied(&self) -> Self {
        Self { id: self.id, version: 0, last_at: None, snapshot_version: 0, state: self.state.empty() }
    }

    /// Decodes and applies the next stored event, whatever the aggregate.
    pub(crate) fn apply_stored(&mut self, sequence: i64, stored: StoredEvent<'_>) -> Result<()> {
        self.require_next(sequence)?;
        let at = self.state.apply_json(stored).map_err(|error| self.unreadable(sequence, &error))?;
        (self.version, self.last_at) = (sequence, Some(at));
        Ok(())
    }

    /// Decodes the stream's next entry, for a caller that examines the event before it [applies](Stream::apply) it.
    pub fn decode_next<A: Project>(&self, entry: &Entry) -> Result<A::Event> {
        self.require_next(entry.sequence)?;
        A::read_event(entry.stored()).map_err(|error| self.unreadable(entry.sequence, &error))
    }

    /// Applies the stream's next event, and adds the rows that it changes.
    pub fn apply<A: Project>(&mut self, brand: BrandId, event: &A::Event, rows: &mut Rows) -> Result<()> {
        let (stream, sequence) = (self.id, self.version + 1);
        let state = self.state_mut::<A>()?;
        let before = state.clone();
        state.apply(event.clone());
        state.project(Origin { brand, stream, sequence, before: &before }, event, rows);
        (self.version, self.last_at) = (sequence, Some(event.at));
        Ok(())
    }

    fn require_next(&self, sequence: i64) -> Result<()> {
        let (id, expected) = (self.id, self.version + 1);
        if sequence != expected {
            return Err(Error::Internal(format!("stream {id} lacks its event {expected}")));
        }
        Ok(())
    }

    fn unreadable(&self, sequence: i64, error: &UnreadableEvent) -> Error {
        Error::Internal(format!("event {sequence} of stream {}: {error}", self.id))
    }

    pub fn aggregate_type(&self) -> &'static str {
        self.state.aggregate_type()
    }

    /// An estimate of the state's size in memory.
    pub fn size_bytes(&self) -> usize {
        self.state.size_bytes()
    }

    /// See [`Project::IS_SAVED_WITH_EVENTS`].
    pub fn is_saved_with_events(&self) -> bool {
        self.state.is_saved_with_events()
    }

    pub fn encode(&self) -> Result<EncodedState> {
        self.state
            .encode(self.version)
            .map_err(|error| Error::Internal(format!("stream {}: {error}", self.id)))
    }

    /// Takes on a snapshot's state and place. Logs why, and changes nothing, if the snapshot cannot be read.
    pub(crate) fn restore(
        &mut self,
        sequence: i64,
        last_at: Timestamp,
        state: &[u8],
        seats: Option<&[u8]>,
    ) -> bool {
        if let Err(error) = self.state.restore(state, seats) {
            tracing::warn!(stream = %self.id, %error, "a snapshot is damaged; replaying its stream");
            return false;
        }
        (self.version, self.snapshot_version, self.last_at) = (sequence, sequence, Some(last_at));
        true
    }

    pub fn state<A: Project>(&self) -> Result<&A> {
        (&*self.state as &dyn Any).downcast_ref().ok_or_else(|| not_a::<A>(self.id))
    }

    pub(crate) fn state_mut<A: Project>(&mut self) -> Result<&mut A> {
        (&mut *self.state as &mut dyn Any).downcast_mut().ok_or_else(|| not_a::<A>(self.id))
    }
}

fn not_a<A: Project>(id: Uuid) -> Error {
    Error::Internal(format!("stream {id} is not a {}", A::TYPE))
}

/// An aggregate with its type erased, so that one batch can hold streams of several kinds.
trait State: Any + Send + Sync {
    fn aggregate_type(&self) -> &'static str;
    fn empty(&self) -> Box<dyn State>;
    fn duplicate(&self) -> Box<dyn State>;
    fn size_bytes(&self) -> usize;
    fn apply_json(&mut self, stored: StoredEvent<'_>) -> Result<Timestamp, UnreadableEvent>;
    fn is_saved_with_events(&self) -> bool;
    fn encode(&self, version: i64) -> Result<EncodedState, EncodingError>;
    fn restore(&mut self, state: &[u8], seats: Option<&[u8]>) -> Result<(), EncodingError>;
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

    fn apply_json(&mut self, stored: StoredEvent<'_>) -> Result<Timestamp, UnreadableEvent> {
        let event = A::read_event(stored)?;
        let at = event.at;
        self.apply(event);
        Ok(at)
    }

    fn is_saved_with_events(&self) -> bool {
        A::IS_SAVED_WITH_EVENTS
    }

    fn encode(&self, version: i64) -> Result<EncodedState, EncodingError> {
        let encoded = self.to_snapshot(version)?;
        // The encoding cannot carry every type. This way any test that meets such a state finds that out.
        debug_assert!(
            A::from_snapshot(&encoded.state, encoded.seats.as_deref())? == *self,
            "a {} changed",
            A::TYPE
        );
        Ok(encoded)
    }

    fn restore(&mut self, state: &[u8], seats: Option<&[u8]>) -> Result<(), EncodingError> {
        *self = A::from_snapshot(state, seats)?;
        Ok(())
    }
}

impl Clone for Box<dyn State> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}
