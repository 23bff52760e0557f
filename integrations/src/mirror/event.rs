//! An entry as an event in EventStoreDB. Subscribers and resuming both rely on this form, so it never changes.

use eventstore::{EventData, RecordedEvent};
use ledger_audit::{Frontier, leaf_hash};
use ledger_domain::BrandId;
use ledger_store::Entry;
use serde_json::value::RawValue;
use uuid::Uuid;

use super::MirrorError;

/// The text before the first `-` is the stream's category.
pub fn stream_name(brand: BrandId) -> String {
    format!("license_ledger-{brand}")
}

pub struct Event {
    id: Uuid,
    event_type: String,
    line: String,
    metadata: String,
}

impl Event {
    /// Adds the entry to `tree`, which must hold all that precede it.
    pub fn next(tree: &mut Frontier, entry: &Entry) -> Self {
        let line = entry.line();
        let leaf = leaf_hash(line.as_bytes());
        tree.push(leaf);
        let head = tree.head();
        Self {
            // EventStoreDB recognizes a retried append by its event ids alone. The leaf hash covers brand, position
            // and content, so an entry of a forked log is not mistaken for a retry.
            id: uuid::Builder::from_custom_bytes(std::array::from_fn(|index| leaf.0[index])).into_uuid(),
            event_type: entry.event_type.clone(),
            line,
            metadata: format!(r#"{{"tree_size":{},"root":"{}"}}"#, head.size, head.root),
        }
    }

    /// The size that EventStoreDB counts against its limit on an append.
    pub fn bytes(&self) -> usize {
        self.line.len() + self.metadata.len() + 2 * self.event_type.len()
    }

    /// The metadata holds the Merkle root, so a match proves that all earlier entries match too.
    pub fn matches(&self, recorded: &RecordedEvent) -> bool {
        recorded.id == self.id && recorded.data == self.line && recorded.custom_metadata == self.metadata
    }

    pub fn into_data(self) -> Result<EventData, MirrorError> {
        // As a raw value the line keeps its bytes, and is still marked as JSON.
        let data = RawValue::from_string(self.line).and_then(|line| EventData::json(self.event_type, &line));
        Ok(data.map_err(ledger_store::Error::from)?.id(self.id).metadata(self.metadata.into()))
    }
}
