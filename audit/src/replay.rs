//! Replays entries of any type of stream, for verification and rebuild.

use ledger_domain::brand::Brand;
use ledger_domain::bulk::BulkJob;
use ledger_domain::key_batch::KeyBatch;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::organization::Organization;
use ledger_domain::purchase::Purchase;
use ledger_domain::search::Search;
use ledger_domain::{Erases, Event, Timestamp, VaultId, VaultRef, Violation};
use ledger_projections::{Project, Rows};
use ledger_store::{Entry, Result, Stream};
use uuid::Uuid;

const STREAM_TYPES: [StreamType; 7] = [
    StreamType::of::<Organization>(),
    StreamType::of::<Purchase>(),
    StreamType::of::<Brand>(),
    StreamType::of::<LicenseKey>(),
    StreamType::of::<KeyBatch>(),
    StreamType::of::<BulkJob>(),
    StreamType::of::<Search>(),
];

/// A type's name in the log, and the functions of its aggregate.
struct StreamType {
    name: &'static str,
    empty: fn(Uuid) -> Stream,
    replay: fn(&mut Stream, &Entry, &mut Rows) -> Result<ReplayedEvent>,
}

impl StreamType {
    const fn of<A: Project>() -> Self {
        Self { name: A::TYPE, empty: Stream::empty::<A>, replay: replay_as::<A> }
    }

    fn named(name: &str) -> Option<Self> {
        STREAM_TYPES.into_iter().find(|known| known.name == name)
    }
}

/// What verification needs to know of an event.
pub(crate) struct ReplayedEvent {
    pub at: Timestamp,
    pub name: &'static str,
    pub vault_refs: Vec<VaultRef>,
    /// The vault records that it erases; `None` for all of the stream's records so far.
    pub erased: Option<Vec<VaultId>>,
    pub violation: Option<Violation>,
    pub is_imported_activation: bool,
}

pub(crate) fn stream_types() -> Vec<&'static str> {
    STREAM_TYPES.iter().map(|known| known.name).collect()
}

/// The stream that an entry belongs to, before its first event.
pub(crate) fn stream_of(entry: &Entry) -> Result<Stream> {
    let known = StreamType::named(&entry.stream_type).ok_or_else(|| entry.unknown_stream_type())?;
    Ok((known.empty)(entry.stream_id()?))
}

/// Applies a stream's next entry, and adds the read-model rows that it changes.
pub(crate) fn replay_entry(stream: &mut Stream, entry: &Entry, rows: &mut Rows) -> Result<ReplayedEvent> {
    let known = StreamType::named(stream.aggregate_type()).ok_or_else(|| entry.unknown_stream_type())?;
    (known.replay)(stream, entry, rows)
}

fn replay_as<A: Project>(stream: &mut Stream, entry: &Entry, rows: &mut Rows) -> Result<ReplayedEvent> {
    let event = stream.decode_next::<A>(entry)?;
    let violation = stream.state::<A>()?.violation(&event);
    stream.apply::<A>(entry.brand, &event, rows)?;
    let erased = match event.value.erases() {
        Erases::Records(ids) => Some(ids.to_vec()),
        Erases::Everything => None,
    };
    Ok(ReplayedEvent {
        at: event.at,
        name: event.value.name(),
        vault_refs: event.value.vault_refs(),
        erased,
        violation,
        is_imported_activation: event.value.is_imported_activation(),
    })
}
