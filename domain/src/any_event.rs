//! The events of all aggregates as one type, for those who follow a whole log.

use cqrs_es::Aggregate;
use strum::VariantArray;

use crate::brand::{Brand, BrandEvent, BrandEventType};
use crate::bulk::{BulkEvent, BulkEventType, BulkJob};
use crate::key_batch::{BatchEvent, BatchEventType, KeyBatch};
use crate::license_key::{KeyEvent, KeyEventType, LicenseKey};
use crate::organization::{Organization, OrganizationEvent, OrganizationEventType};
use crate::purchase::{Purchase, PurchaseEvent, PurchaseEventType};
use crate::search::{Search, SearchEvent, SearchEventType};
use crate::{Event, StoredEvent, Timestamped, UnreadableEvent};

#[derive(Clone, Debug, PartialEq)]
pub enum AnyEvent {
    Brand(BrandEvent),
    Key(KeyEvent),
    Batch(BatchEvent),
    Bulk(BulkEvent),
    Organization(OrganizationEvent),
    Purchase(PurchaseEvent),
    Search(SearchEvent),
}

impl AnyEvent {
    /// `None` if no aggregate has streams of this type.
    pub fn read(
        stream_type: &str,
        stored: StoredEvent<'_>,
    ) -> Result<Option<Timestamped<Self>>, UnreadableEvent> {
        let event = match stream_type {
            Brand::TYPE => read_as(Self::Brand, stored),
            LicenseKey::TYPE => read_as(Self::Key, stored),
            KeyBatch::TYPE => read_as(Self::Batch, stored),
            BulkJob::TYPE => read_as(Self::Bulk, stored),
            Organization::TYPE => read_as(Self::Organization, stored),
            Purchase::TYPE => read_as(Self::Purchase, stored),
            Search::TYPE => read_as(Self::Search, stored),
            _ => return Ok(None),
        };
        event.map(Some)
    }
}

fn read_as<E: Event>(
    wrap: fn(E) -> AnyEvent,
    stored: StoredEvent<'_>,
) -> Result<Timestamped<AnyEvent>, UnreadableEvent> {
    let Timestamped { at, value } = Timestamped::read(stored)?;
    Ok(Timestamped { at, value: wrap(value) })
}

/// An [`AnyEvent`] without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventType {
    Brand(BrandEventType),
    Key(KeyEventType),
    Batch(BatchEventType),
    Bulk(BulkEventType),
    Organization(OrganizationEventType),
    Purchase(PurchaseEventType),
    Search(SearchEventType),
}

impl EventType {
    pub fn all() -> impl Iterator<Item = Self> {
        fn each<T: VariantArray + Copy>(wrap: fn(T) -> EventType) -> impl Iterator<Item = EventType> {
            T::VARIANTS.iter().copied().map(wrap)
        }
        each(Self::Brand)
            .chain(each(Self::Key))
            .chain(each(Self::Batch))
            .chain(each(Self::Bulk))
            .chain(each(Self::Organization))
            .chain(each(Self::Purchase))
            .chain(each(Self::Search))
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::all().find(|known| known.name() == name)
    }

    /// As the log has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Brand(kind) => kind.into(),
            Self::Key(kind) => kind.into(),
            Self::Batch(kind) => kind.into(),
            Self::Bulk(kind) => kind.into(),
            Self::Organization(kind) => kind.into(),
            Self::Purchase(kind) => kind.into(),
            Self::Search(kind) => kind.into(),
        }
    }
}
