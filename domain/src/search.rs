//! The record of a search by email. Each search is a stream of one event, so searches contend with nothing.

use serde::{Deserialize, Serialize};

use crate::event::aggregate;
use crate::{Change, KeyId, Refusal, Sealed, Timestamp};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Search;

pub struct RecordSearch {
    pub found: Vec<KeyId>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(tag = "type")]
pub enum SearchEvent {
    /// Names the keys that were shown, not the address: one brand's searches must not keep an address that
    /// another brand has erased.
    CustomerSearched { license_key_ids: Vec<KeyId> },
}

impl Change for SearchEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn sealed(&self) -> Vec<Sealed> {
        Vec::new()
    }
}

aggregate!(Search, "search", RecordSearch, SearchEvent, |_, _, _| None);

impl Search {
    fn heap_bytes(&self) -> usize {
        0
    }
}

fn decide(_: &Search, command: RecordSearch, _: Timestamp) -> Result<Vec<SearchEvent>, Refusal> {
    let mut license_key_ids = command.found;
    license_key_ids.sort_unstable();
    license_key_ids.dedup();
    Ok(vec![SearchEvent::CustomerSearched { license_key_ids }])
}

fn evolve(_: &mut Search, _: SearchEvent, _: Timestamp) {}
