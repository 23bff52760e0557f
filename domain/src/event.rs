//! What all aggregates share, and their bridge to cqrs-es.

use std::fmt::Debug;

use cqrs_es::{Aggregate, DomainEvent};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use crate::{LicenseId, Refusal, Sealed, Timestamp, VaultId};

/// A command or an event with its instant. As JSON, a dated event is exactly what the log stores.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Dated<T> {
    #[serde(serialize_with = "sortable")]
    pub at: Timestamp,
    #[serde(flatten)]
    pub what: T,
}

impl<T: Change> Dated<T> {
    /// The one way to read a stored event. An upcaster is an arm here, for the type and version that it reads.
    pub fn read(version: &str, payload: &str) -> Result<Self, Unreadable> {
        match version {
            "1" => Ok(serde_json::from_str(payload)?),
            _ => Err(Unreadable::Version(version.to_owned())),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it has version {0:?}, which this binary does not know; run a newer license-ledger")]
    Version(String),
    #[error(transparent)]
    Payload(#[from] serde_json::Error),
}

fn sortable<S: Serializer>(at: &Timestamp, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&at.to_sortable_string())
}

/// What happened to an aggregate. Its JSON is hashed into the log, so a released form never changes:
/// a new form gets a new version, and the old one is upcast when read.
pub trait Change: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync + 'static {
    fn name(&self) -> &'static str;

    fn version(&self) -> &'static str {
        "1"
    }

    /// The vault records that this event vouches for.
    fn sealed(&self) -> Vec<Sealed>;

    /// Whether it is an imported activation, which the limits on seats do not apply to. The audit counts those.
    fn is_exempt(&self) -> bool {
        false
    }

    /// The vault records that are deleted with this event. It is how the audit tells erased from stolen.
    fn erases(&self) -> Erases<'_> {
        Erases::Records(&[])
    }
}

/// Records of the event's own stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Erases<'event> {
    Records(&'event [VaultId]),
    /// All that earlier events vouched for.
    Everything,
}

impl<T: Change> DomainEvent for Dated<T> {
    fn event_type(&self) -> String {
        self.what.name().to_owned()
    }

    fn event_version(&self) -> String {
        self.what.version().to_owned()
    }
}

/// An aggregate whose commands and events are dated, and whose state is cheap to clone.
pub trait Rules:
    Aggregate<Command = Dated<Self::Request>, Event = Dated<Self::Change>, Error = Refusal, Services = ()>
    + Clone
    + PartialEq
    + 'static
{
    type Request;
    type Change: Change;

    /// Roughly the memory that this state holds, for caches that are bounded in bytes.
    fn size_bytes(&self) -> usize;

    /// The invariant that an event would break, were it the next.
    fn breach(&self, event: &Self::Event) -> Option<Breach>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Breach {
    pub license_id: Option<LicenseId>,
    /// What happened, in words.
    pub rule: String,
}

/// Implements `cqrs_es::Aggregate` by a module's plain `decide` and `evolve`, and [`Rules`] by its invariants.
macro_rules! aggregate {
    ($state:ty, $name:literal, $command:ty, $event:ty, $breach:expr) => {
        impl cqrs_es::Aggregate for $state {
            const TYPE: &'static str = $name;
            type Command = $crate::Dated<$command>;
            type Event = $crate::Dated<$event>;
            type Error = $crate::Refusal;
            type Services = ();

            async fn handle(
                &mut self,
                command: Self::Command,
                _: &(),
                sink: &cqrs_es::event_sink::EventSink<Self>,
            ) -> Result<(), Self::Error> {
                let at = command.at;
                for what in decide(self, command.what, at)? {
                    sink.write($crate::Dated { at, what }, self).await;
                }
                Ok(())
            }

            fn apply(&mut self, event: Self::Event) {
                evolve(self, event.what, event.at);
            }
        }

        impl $crate::Rules for $state {
            type Request = $command;
            type Change = $event;

            fn size_bytes(&self) -> usize {
                size_of::<Self>() + self.heap_bytes()
            }

            fn breach(&self, event: &Self::Event) -> Option<$crate::Breach> {
                $breach(self, &event.what, event.at)
            }
        }
    };
}
pub(crate) use aggregate;
