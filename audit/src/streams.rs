//! The aggregate that replays each type of stream.

use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::organization::Organization;
use ledger_domain::purchase::Purchase;
use ledger_domain::search::Search;
use ledger_projections::Project;
use ledger_store::{Entry, Result, Stream};
use uuid::Uuid;

const AGGREGATES: [StreamType; 5] =
    [of::<Organization>(), of::<Purchase>(), of::<Brand>(), of::<LicenseKey>(), of::<Search>()];

/// A type's name in the log, and what makes an empty stream of it.
type StreamType = (&'static str, fn(Uuid) -> Stream);

const fn of<A: Project>() -> StreamType {
    (A::TYPE, Stream::empty::<A>)
}

/// The stream that an entry belongs to, before its first event.
pub(crate) fn stream_of(entry: &Entry) -> Result<Stream> {
    let known = AGGREGATES.iter().find(|(name, _)| *name == entry.stream_type);
    let (_, empty) = known.ok_or_else(|| entry.of_unknown_stream())?;
    Ok(empty(entry.stream_id()?))
}

pub(crate) fn stream_types() -> Vec<&'static str> {
    AGGREGATES.iter().map(|(name, _)| *name).collect()
}
