//! One license on a key: its terms, its holds and its active instances.

use std::collections::BTreeMap;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::device_index::{DeviceIndex, UNINDEXED_DEVICES_MAX};
use super::offline::OfflineSeats;
use super::{Billing, Grant, Provenance, Source};
use crate::derived::derive_fields_on_load;
use crate::period::Anniversary;
use crate::{Digest, Fingerprint, LicenseId, ProductId, Standing, Status, Terms, Timestamp, VaultId};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct License {
    pub id: LicenseId,
    pub product_id: ProductId,
    /// `None` for lifetime.
    pub expires_at: Option<Timestamp>,
    pub(super) anniversary: Anniversary,
    /// It covers the releases that are published by then; `None` for all.
    pub updates_until: Option<Timestamp>,
    pub is_trial: bool,
    pub source: Source,
    /// The record with the brand's reference and metadata.
    pub order: Option<VaultId>,
    /// The products that changes of plan moved it from, in the order of their ids.
    pub former_products: Vec<ProductId>,
    pub terms: Terms,
    /// `None` unless a subscription pays for it.
    pub billing: Option<Box<Billing>>,
    #[serde(with = "crate::encoding::as_json")]
    pub imported: Option<Box<Provenance>>,
    /// See [`License::grants`].
    pub(super) recorded_grants: Vec<Grant>,
    pub holds: Holds,
    /// The active instances. The map is persistent, so that cloning the state costs the same at any size.
    pub activations: RedBlackTreeMapSync<Digest, Activation>,
    /// How many of the activations are free staging sites, which take no seat.
    #[serde(skip)]
    pub staging_sites: u32,
    /// The fingerprints of the active instances that sent components.
    pub fingerprints: RedBlackTreeMapSync<Digest, Fingerprint>,
    /// Of `fingerprints`, while they are many.
    #[serde(skip)]
    pub(super) device_index: Option<Box<DeviceIndex>>,
    pub(super) offline: OfflineSeats,
    pub created_at: Timestamp,
    /// The last change of status or terms.
    pub updated_at: Timestamp,
}

derive_fields_on_load!(License);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Activation {
    pub id: VaultId,
    pub at: Timestamp,
    pub seat: SeatKind,
}

/// The status that each cause imposes. They are kept apart, so that lifting one hold leaves the others.
pub type Holds = BTreeMap<HoldCause, Status>;

/// Who or what put a hold on a license.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum HoldCause {
    Brand,
    /// The customer was erased. This hold is never lifted.
    Erasure,
    /// The subscription is unpaid or paused.
    NonPayment,
    /// A chargeback suspends while it is open, and cancels when it is lost.
    Dispute,
    /// A one-time sale was refunded in full.
    Refund,
    /// The subscription has ended, or no longer has an item for the license.
    SubscriptionEnded,
}

impl HoldCause {
    pub const FROM_STRIPE: [Self; 4] =
        [Self::NonPayment, Self::Dispute, Self::Refund, Self::SubscriptionEnded];

    /// As the log and the API have it.
    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn is_from_stripe(self) -> bool {
        Self::FROM_STRIPE.contains(&self)
    }
}

/// How an activation counts against the seat limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SeatKind {
    /// It took one of the license's seats.
    Paid,
    /// A local or staging site, within the number that the product allows free.
    Staging,
    /// It was active where the license was imported from. It takes a seat, even beyond the limit.
    Imported,
    ImportedStaging,
}

impl SeatKind {
    /// Whether this is a free staging site, which takes no seat.
    pub fn is_staging(self) -> bool {
        matches!(self, Self::Staging | Self::ImportedStaging)
    }

    pub fn is_imported(self) -> bool {
        matches!(self, Self::Imported | Self::ImportedStaging)
    }
}

impl License {
    pub fn status(&self) -> Status {
        self.holds.values().copied().max().unwrap_or(Status::Valid)
    }

    pub fn standing(&self) -> Standing {
        Standing { status: self.status(), expires_at: self.expires_at, grace_days: self.terms.grace_days }
    }

    pub fn seats_used(&self) -> u32 {
        u32::try_from(self.activations.size()).unwrap_or(u32::MAX) - self.staging_sites
    }

    /// The instance's activation, if it is this one and not a later one.
    pub fn current_activation(&self, instance: &Digest, activation_id: VaultId) -> Option<&Activation> {
        self.activations.get(instance).filter(|active| active.id == activation_id)
    }

    /// The instance that holds this activation now. It differs from `last_seen` if the device has since been
    /// recognized under a new identifier.
    pub fn instance_of(&self, activation_id: VaultId, last_seen: Digest) -> Option<Digest> {
        let holds_it = |instance: &Digest| self.current_activation(instance, activation_id).is_some();
        match &self.device_index {
            _ if holds_it(&last_seen) => Some(last_seen),
            Some(index) => index.instance_of(activation_id),
            None => self.fingerprints.keys().copied().find(holds_it),
        }
    }

    /// Instances that include every one whose fingerprint shares a majority with this one.
    pub(super) fn devices_like(&self, components: &Fingerprint) -> Vec<Digest> {
        match &self.device_index {
            Some(index) => index.candidates(components),
            None => self.fingerprints.keys().copied().collect(),
        }
    }

    /// For a snapshot that stores the activations apart from the rest.
    pub fn restore_activations(&mut self, activations: RedBlackTreeMapSync<Digest, Activation>) {
        (self.activations, self.device_index) = (activations, None);
        self.derive_fields();
    }

    pub(super) fn set_expiry(&mut self, expires_at: Option<Timestamp>) {
        self.expires_at = expires_at;
        self.anniversary = expires_at.map_or(self.anniversary, |expiry| self.anniversary.moved_to(expiry));
    }

    pub(super) fn set_product(&mut self, product_id: ProductId) {
        let former = std::mem::replace(&mut self.product_id, product_id);
        if let Err(place) = self.former_products.binary_search(&former) {
            self.former_products.insert(place, former);
        }
    }

    pub(super) fn add_activation(
        &mut self,
        instance: Digest,
        activation: Activation,
        components: Fingerprint,
    ) {
        self.remove_activation(&instance);
        self.staging_sites += u32::from(activation.seat.is_staging());
        self.activations.insert_mut(instance, activation);
        if !components.is_empty() {
            if let Some(index) = &mut self.device_index {
                index.insert(activation.id, instance, &components);
            }
            self.fingerprints.insert_mut(instance, components);
            self.index_devices_if_many();
        }
    }

    pub(super) fn remove_activation(&mut self, instance: &Digest) -> Option<Activation> {
        let activation = *self.activations.get(instance)?;
        self.staging_sites -= u32::from(activation.seat.is_staging());
        self.activations.remove_mut(instance);
        if let Some((index, components)) = self.device_index.as_mut().zip(self.fingerprints.get(instance)) {
            index.remove(activation.id, components);
        }
        self.fingerprints.remove_mut(instance);
        self.index_devices_if_many();
        Some(activation)
    }

    fn index_devices_if_many(&mut self) {
        if self.fingerprints.size() <= UNINDEXED_DEVICES_MAX {
            self.device_index = None;
        } else if self.device_index.is_none() {
            let index = self.device_index.insert(Box::default());
            for (instance, components) in &self.fingerprints {
                if let Some(active) = self.activations.get(instance) {
                    index.insert(active.id, *instance, components);
                }
            }
        }
    }

    fn derive_fields(&mut self) {
        self.staging_sites =
            self.activations.values().map(|active| u32::from(active.seat.is_staging())).sum();
        self.index_devices_if_many();
    }

    pub(super) fn size_bytes(&self) -> usize {
        const TREE_NODE_BYTES: usize = 144;
        const GRANT_BYTES: usize = 512;
        const FINGERPRINT_BYTES: usize = 400;
        let texts = self.terms.features.iter().chain(&self.terms.allowed_versions);
        size_of::<Self>()
            + texts.map(|text| size_of::<String>() + text.len()).sum::<usize>()
            + self.recorded_grants.len() * GRANT_BYTES
            + self.activations.size() * TREE_NODE_BYTES
            + self.fingerprints.size() * FINGERPRINT_BYTES
            + self.offline.heap_bytes()
            + self.device_index.as_ref().map_or(0, |index| index.size_bytes())
    }
}
