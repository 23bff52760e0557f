//! Records that someone searched for a customer by email. Each search is its own stream of one event, so it never
//! conflicts with another write.

use serde::{Deserialize, Serialize};

use crate::event::aggregate;
use crate::{Erases, Event, KeyId, Refusal, Timestamp, VaultRef, Violation};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Search;

pub struct RecordSearch {
    pub found: Vec<KeyId>,
}

#[derive(
    Clone,
    Debug,
    PartialEq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::VariantNames,
    strum::EnumDiscriminants,
)]
#[strum_discriminants(name(SearchEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum SearchEvent {
    /// Names the keys that were shown, not the address: one brand's searches must not keep an address that
    /// another brand has erased.
    CustomerSearched { license_key_ids: Vec<KeyId> },
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for SearchEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match self {
            Self::CustomerSearched { .. } => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::CustomerSearched { .. } => Erases::NOTHING,
        }
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}

aggregate!(Search, "search", RecordSearch, SearchEvent);

impl Search {
    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &SearchEvent, _: Timestamp) -> Option<Violation> {
        match event {
            // A search changes no state, so it can break no invariant.
            SearchEvent::CustomerSearched { .. } => None,
        }
    }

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

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
fn evolve(_: &mut Search, event: SearchEvent, _: Timestamp) {
    match event {
        // The event is the whole record: nothing is decided from an earlier search.
        SearchEvent::CustomerSearched { .. } => {}
    }
}
