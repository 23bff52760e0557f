//! The traits that all aggregates and events share, and their bridge to cqrs-es.

use std::fmt::Debug;

use cqrs_es::{Aggregate, DomainEvent};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use crate::{EncodingError, LicenseId, Refusal, Timestamp, VaultId, VaultRef};

/// A command or an event with the time at which it happened. The JSON of a timestamped event is exactly what the log
/// stores.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timestamped<T> {
    #[serde(serialize_with = "sortable")]
    pub at: Timestamp,
    #[serde(flatten)]
    pub value: T,
}

/// The columns of a stored event from which it is read.
#[derive(Clone, Copy, Debug)]
pub struct StoredEvent<'row> {
    pub version: &'row str,
    pub payload: &'row str,
    pub metadata: &'row str,
}

impl StoredEvent<'_> {
    /// Who caused the event, in the [stored form](crate::Actor::parse).
    pub fn actor(self) -> serde_json::Result<String> {
        #[derive(Deserialize)]
        struct Metadata {
            actor: String,
        }
        serde_json::from_str(self.metadata).map(|Metadata { actor }| actor)
    }
}

impl<T: Event> Timestamped<T> {
    /// Reads a stored event. Every reader goes through here, so that an old version is always upcast.
    pub fn read(stored: StoredEvent<'_>) -> Result<Self, UnreadableEvent> {
        let parsed = serde_json::from_str::<Self>(stored.payload);
        if stored.version == "1" {
            let Self { at, value } = parsed?;
            return Ok(Self { at, value: value.upcast(stored)? });
        }
        let known = parsed.ok().filter(|event| event.value.version() == stored.version);
        known.ok_or_else(|| UnreadableEvent::Version(stored.version.to_owned()))
    }
}

/// Why a stored event cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum UnreadableEvent {
    #[error("it has version {0:?}, which this binary does not know; run a newer license-ledger")]
    Version(String),
    #[error(transparent)]
    Payload(#[from] serde_json::Error),
}

fn sortable<S: Serializer>(at: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&at.to_sortable_string())
}

/// Something that happened to an aggregate. Its JSON is hashed into the log, so a released form never changes: a new
/// form gets a new version, and the old one is upcast when read.
///
/// Implementations name every variant, so that a new event does not compile until it says what it stores in the vault
/// and what it erases.
pub trait Event: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn name(&self) -> &'static str;

    fn version(&self) -> &'static str {
        "1"
    }

    /// Adds what a later version records to an event that was stored as version 1.
    fn upcast(self, _: StoredEvent<'_>) -> serde_json::Result<Self> {
        Ok(self)
    }

    /// The vault records that are stored with this event. The audit checks each against its digest.
    fn vault_refs(&self) -> Vec<VaultRef>;

    /// Whether this is an activation that came with an import. Seat limits do not apply to those, so the audit counts
    /// them.
    fn is_imported_activation(&self) -> bool;

    /// The vault records that this event deletes. The audit reports a missing record unless an event erased it.
    fn erases(&self) -> Erases<'_>;
}

/// The vault records that an event deletes, all of which belong to its own stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erases<'event> {
    Records(&'event [VaultId]),
    /// Every record that an earlier event of the stream refers to.
    Everything,
}

impl Erases<'_> {
    pub const NOTHING: Self = Self::Records(&[]);
}

impl<T: Event> DomainEvent for Timestamped<T> {
    fn event_type(&self) -> String {
        self.value.name().to_owned()
    }

    fn event_version(&self) -> String {
        self.value.version().to_owned()
    }
}

/// An aggregate whose commands and events are timestamped, and whose state is cheap to clone.
pub trait Rules:
    Aggregate<
        Command = Timestamped<Self::CommandValue>,
        Event = Timestamped<Self::EventValue>,
        Error = Refusal,
        Services = (),
    > + Clone
    + PartialEq
    + 'static
{
    /// The command without its timestamp. `Self::Command`, which cqrs-es defines, is the timestamped one.
    type CommandValue;
    /// The event without its timestamp. `Self::Event` is the timestamped one.
    type EventValue: Event;

    /// Roughly the memory that this state holds, for caches that are bounded in bytes.
    fn size_bytes(&self) -> usize;

    /// The invariant that `event` would break if it were applied to this state.
    fn violation(&self, event: &Self::Event) -> Option<Violation>;

    // Other crates encode and decode through these, so that serde's code for each type is compiled only once.

    /// See [`Timestamped::read`].
    fn read_event(stored: StoredEvent<'_>) -> Result<Self::Event, UnreadableEvent>;
    fn payload_of(event: &Self::Event) -> serde_json::Result<String>;
    fn encode(&self) -> Result<Vec<u8>, EncodingError>;
    fn decode(bytes: &[u8]) -> Result<Self, EncodingError>;
}

/// A broken invariant, as the audit reports it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub license_id: Option<LicenseId>,
    /// What happened, in words.
    pub rule: String,
}

/// Implements `cqrs_es::Aggregate` with the calling module's `decide` and `evolve`, and [`Rules`] with the state's
/// `find_violation` and `heap_bytes`.
macro_rules! aggregate {
    ($state:ty, $name:literal, $command:ty, $event:ty) => {
        impl cqrs_es::Aggregate for $state {
            const TYPE: &'static str = $name;
            type Command = $crate::Timestamped<$command>;
            type Event = $crate::Timestamped<$event>;
            type Error = $crate::Refusal;
            type Services = ();

            async fn handle(
                &mut self,
                command: Self::Command,
                _: &(),
                sink: &cqrs_es::event_sink::EventSink<Self>,
            ) -> Result<(), Self::Error> {
                let at = command.at;
                for value in decide(self, command.value, at)? {
                    sink.write($crate::Timestamped { at, value }, self).await;
                }
                Ok(())
            }

            fn apply(&mut self, event: Self::Event) {
                evolve(self, event.value, event.at);
            }
        }

        impl $crate::Rules for $state {
            type CommandValue = $command;
            type EventValue = $event;

            fn read_event(stored: $crate::StoredEvent<'_>) -> Result<Self::Event, $crate::UnreadableEvent> {
                $crate::Timestamped::read(stored)
            }

            fn payload_of(event: &Self::Event) -> serde_json::Result<String> {
                serde_json::to_string(event)
            }

            fn encode(&self) -> Result<Vec<u8>, $crate::EncodingError> {
                $crate::encoding::encode(self)
            }

            fn decode(bytes: &[u8]) -> Result<Self, $crate::EncodingError> {
                $crate::encoding::decode(bytes)
            }

            fn size_bytes(&self) -> usize {
                size_of::<Self>() + self.heap_bytes()
            }

            fn violation(&self, event: &Self::Event) -> Option<$crate::Violation> {
                self.find_violation(&event.value, event.at)
            }
        }
    };
}
pub(crate) use aggregate;
