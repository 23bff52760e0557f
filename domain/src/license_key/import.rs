//! Importing a license from another system, in the state that it had there.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::provisioning::new_license;
use super::{HoldCause, KeyEvent, LicenseKey, Order, SeatKind};
use crate::{Digest, Fingerprint, Refusal, Status, Timestamp, VaultRef};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ImportSource {
    #[default]
    Csv,
    Edd,
    Lmfwc,
    LemonSqueezy,
}

impl ImportSource {
    pub fn description(self) -> &'static str {
        match self {
            Self::Csv => "a CSV file",
            Self::Edd => "Easy Digital Downloads",
            Self::Lmfwc => "License Manager for WooCommerce",
            Self::LemonSqueezy => "Lemon Squeezy",
        }
    }
}

/// Where an imported license came from, and its ids there. That system's clients expect these ids in answers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Provenance {
    pub source: ImportSource,
    pub originally_created_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub customer_name: Option<VaultRef>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub customer_id: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_id: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_item_id: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub store_id: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub product_id: Option<u64>,
    /// EDD's price id, or Lemon Squeezy's variant id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub variant_id: Option<u64>,
}

impl Provenance {
    /// Whether these licenses of one key come from the key of a bundle at EDD, which activated nothing there: each
    /// product had a key of its own. Such a key is one license at EDD and several here, which all have its id.
    pub fn is_same_edd_bundle(&self, other: &Self) -> bool {
        [self.source, other.source] == [ImportSource::Edd; 2] && self.id.is_some() && self.id == other.id
    }
}

#[derive(Clone, Debug)]
pub struct Import {
    pub order: Order,
    pub status: Status,
    pub provenance: Provenance,
    pub sites: Vec<ImportedSite>,
}

#[derive(Clone, Debug)]
pub struct ImportedSite {
    pub instance: Digest,
    pub record: VaultRef,
    pub is_staging_site: bool,
    /// The other system did not count it. It takes no seat here either, whatever the product allows.
    pub was_free: bool,
}

/// Activates every site, whatever the seat limit and the license's status, since each was active in the other system.
pub(super) fn import(key: &LicenseKey, import: Import, at: Timestamp) -> Result<Vec<KeyEvent>, Refusal> {
    let Import { mut order, status, provenance, sites } = import;
    let license_id = order.license_id;
    let free_before = sites.iter().filter(|site| site.was_free).count();
    let mut free_sites_left =
        (order.product.policies.free_staging_sites as usize).saturating_sub(free_before);
    key.require_no_unredeemed_code()?;
    // The other system may have had two editions on one key, and the customer holds both.
    order.product.other_editions.clear();
    let mut events = new_license(key, order, Some(Box::new(provenance)), at)?;
    let mut seen = HashSet::new();
    for ImportedSite { instance, record, is_staging_site, was_free } in
        sites.into_iter().filter(|site| seen.insert(site.instance))
    {
        let becomes_free = !was_free && is_staging_site && free_sites_left > 0;
        free_sites_left -= usize::from(becomes_free);
        let seat = if was_free || becomes_free { SeatKind::ImportedStaging } else { SeatKind::Imported };
        events.push(KeyEvent::LicenseActivated {
            license_id,
            instance,
            activation: record,
            seat,
            components: Fingerprint::default(),
        });
    }
    let (cause, reason) = (HoldCause::Brand, None);
    events.extend(match status {
        Status::Valid => None,
        Status::Suspended => Some(KeyEvent::LicenseSuspended { license_id, cause, reason }),
        Status::Cancelled => Some(KeyEvent::LicenseCancelled { license_id, cause, reason }),
    });
    Ok(events)
}
