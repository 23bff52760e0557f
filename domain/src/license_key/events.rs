//! The events of a license key's stream, and the vault records that each stores or erases.

use serde::{Deserialize, Serialize};

use super::{Billing, ErasureGround, Grant, HoldCause, Provenance, SeatKind, Source};
use crate::{
    BatchId, BundleId, Digest, Erases, Event, Fingerprint, LicenseId, OrganizationId, ProductId, Terms,
    Timestamp, VaultId, VaultRef,
};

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
#[strum_discriminants(name(KeyEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum KeyEvent {
    LicenseKeyIssued {
        key: VaultRef,
        customer: VaultRef,
    },
    /// The key of a trial that was started without an address.
    AnonymousKeyIssued {
        key: VaultRef,
    },
    /// The key has no customer and no license until it is redeemed.
    CodeIssued {
        key: VaultRef,
        batch_id: BatchId,
        product_id: ProductId,
    },
    CodeRedeemed {
        customer: VaultRef,
    },
    /// The license provisioned at this same instant is a trial.
    TrialStarted {
        license_id: LicenseId,
        /// What its device and address are recognized by, should they ask for another.
        marks: Vec<VaultRef>,
    },
    /// The trial became a paid license. Each other term that changed with it has its own event.
    TrialConverted {
        license_id: LicenseId,
        expires_at: Option<Timestamp>,
        reason: Option<VaultRef>,
    },
    /// The license covers the releases that are published by this instant or, without one, all.
    LicenseUpdatesChanged {
        license_id: LicenseId,
        updates_until: Option<Timestamp>,
        reason: Option<VaultRef>,
    },
    LicenseProvisioned {
        license_id: LicenseId,
        product_id: ProductId,
        product_slug: String,
        expires_at: Option<Timestamp>,
        terms: Terms,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        imported: Option<Box<Provenance>>,
    },
    LicenseActivated {
        license_id: LicenseId,
        /// An HMAC of the normalized identifier, under a secret of this key.
        instance: Digest,
        activation: VaultRef,
        seat: SeatKind,
        #[serde(default, skip_serializing_if = "Fingerprint::is_empty")]
        components: Fingerprint,
    },
    /// A device shares most of its components with an active one, so it counts as that device and keeps the
    /// activation.
    DeviceRecognized {
        license_id: LicenseId,
        activation_id: VaultId,
        previous_instance: Digest,
        instance: Digest,
        /// The identifier that the device now sends.
        identifier: VaultRef,
        components: Fingerprint,
    },
    /// A floating seat was freed, since no heartbeat came in time.
    SeatLapsed {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        activated_at: Timestamp,
        leased_until: Timestamp,
    },
    /// A machine with no network got an answer to its request. It may have taken its seat at this same instant.
    SeatTakenOffline {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        /// The SHA-256 of the secret that returns the seat.
        nonce: Digest,
        /// When the last of its answers ends.
        offline_until: Timestamp,
    },
    /// The machine gave up its answer, which allows the deactivation that follows.
    SeatReturned {
        license_id: LicenseId,
        activation_id: VaultId,
        nonce: Digest,
    },
    /// Staff made the deactivation that follows without a return, so the machine can work until `offline_until`.
    SeatReclaimed {
        license_id: LicenseId,
        activation_id: VaultId,
        offline_until: Timestamp,
    },
    /// The customer's mailed code was given for the deactivation that follows.
    DeactivationConfirmed {
        license_id: LicenseId,
        activation_id: VaultId,
    },
    /// The key has a new text, and the old one no longer works.
    LicenseKeyRotated {
        key: VaultRef,
        reason: Option<VaultRef>,
    },
    /// The key has a new text and a new customer, and belongs to no organization.
    LicenseKeyTransferred {
        key: VaultRef,
        customer: VaultRef,
        reason: Option<VaultRef>,
    },
    /// Notes that the licenses provisioned at this same instant came from a bundle.
    BundleProvisioned {
        bundle_id: BundleId,
        bundle_slug: String,
    },
    /// A seat was freed.
    LicenseDeactivated {
        license_id: LicenseId,
        instance: Digest,
        activation_id: VaultId,
        activated_at: Timestamp,
        reason: Option<VaultRef>,
    },
    LicenseSuspended {
        license_id: LicenseId,
        cause: HoldCause,
        reason: Option<VaultRef>,
    },
    /// A suspension was lifted.
    LicenseResumed {
        license_id: LicenseId,
        cause: HoldCause,
        reason: Option<VaultRef>,
    },
    LicenseCancelled {
        license_id: LicenseId,
        cause: HoldCause,
        reason: Option<VaultRef>,
    },
    /// A cancellation was lifted.
    LicenseReinstated {
        license_id: LicenseId,
        cause: HoldCause,
        reason: Option<VaultRef>,
    },
    /// The expiry moved later, or the license became a lifetime one.
    LicenseRenewed {
        license_id: LicenseId,
        previous_expires_at: Timestamp,
        expires_at: Option<Timestamp>,
        reason: Option<VaultRef>,
    },
    LicenseShortened {
        license_id: LicenseId,
        previous_expires_at: Option<Timestamp>,
        expires_at: Timestamp,
        reason: Option<VaultRef>,
    },
    /// The license moved to another product. Each term that changed with it has its own event.
    LicensePlanChanged {
        license_id: LicenseId,
        product_id: ProductId,
        product_slug: String,
        reason: Option<VaultRef>,
    },
    SeatLimitChanged {
        license_id: LicenseId,
        seat_limit: Option<u32>,
        reason: Option<VaultRef>,
    },
    GraceChanged {
        license_id: LicenseId,
        grace_days: u32,
        reason: Option<VaultRef>,
    },
    TierChanged {
        license_id: LicenseId,
        tier: String,
        reason: Option<VaultRef>,
    },
    FeaturesChanged {
        license_id: LicenseId,
        features: Vec<String>,
        reason: Option<VaultRef>,
    },
    AllowedVersionsChanged {
        license_id: LicenseId,
        allowed_versions: Vec<String>,
        reason: Option<VaultRef>,
    },
    /// The key now belongs to an organization, whose members may use all its licenses.
    LicenseKeyAssigned {
        organization_id: OrganizationId,
    },
    /// The buyer was named after the key was issued.
    CustomerIdentified {
        customer: VaultRef,
    },
    /// Staff corrected the customer's address, or gave one to a key that had none. The key's text stays.
    CustomerAddressCorrected {
        customer: VaultRef,
        reason: Option<VaultRef>,
    },
    /// Without a `name`, the customer's was cleared.
    CustomerNamed {
        name: Option<VaultRef>,
        reason: Option<VaultRef>,
    },
    /// What the brand said of a license's order, when it provisioned the license or in a correction.
    OrderRecorded {
        license_id: LicenseId,
        source: Source,
        /// Its reference and metadata; `None` if they stay as they were.
        order: Option<VaultRef>,
        reason: Option<VaultRef>,
    },
    NoteAdded {
        note: VaultRef,
    },
    /// The note's text is deleted.
    NoteRemoved {
        note_id: VaultId,
    },
    /// Staff asked for the key to be mailed to its customer again.
    LicenseKeyMailRequested,
    /// The subscription's state changed. Each resulting change to the license has its own event.
    LicenseBilled {
        license_id: LicenseId,
        billing: Box<Billing>,
    },
    /// What one of the license's purchases gives it, or what it had before them. Each resulting change to the license
    /// has its own event.
    LicenseGranted {
        license_id: LicenseId,
        /// Among the license's grants, from 0.
        place: usize,
        /// It is a purchase onto a license that was there already.
        is_new: bool,
        grant: Box<Grant>,
    },
    LicenseDownloaded {
        license_id: LicenseId,
        /// Who fetched the signed file, and from what address.
        download: VaultRef,
    },
    /// The records that name one person were deleted. The key keeps working for its other users.
    CustomerForgotten {
        records: Vec<VaultId>,
    },
    /// The key's text, its customer, sites and reasons were deleted. It is the stream's last event.
    CustomerErased {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        ground: Option<ErasureGround>,
    },
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl KeyEvent {
    /// The license that the event is about, or `None` if it is about the key as a whole.
    pub fn license_id(&self) -> Option<LicenseId> {
        self.license_and_reason().0
    }

    /// The earlier activation that the event is about.
    pub fn activation_id(&self) -> Option<VaultId> {
        self.seat_facts().earlier_activation
    }

    /// The instance whose identifier the event puts in the vault.
    pub fn vaulted_instance(&self) -> Option<Digest> {
        self.seat_facts().vaulted_instance
    }

    pub fn reason(&self) -> Option<VaultRef> {
        self.license_and_reason().1
    }

    fn seat_facts(&self) -> SeatFacts {
        let none = SeatFacts::default();
        match *self {
            Self::LicenseActivated { seat, instance, .. } => {
                SeatFacts { taken: Some(seat), vaulted_instance: Some(instance), ..none }
            }
            Self::DeviceRecognized { activation_id, instance, .. } => SeatFacts {
                earlier_activation: Some(activation_id),
                vaulted_instance: Some(instance),
                ..none
            },
            Self::LicenseDeactivated { activation_id, .. }
            | Self::SeatLapsed { activation_id, .. }
            | Self::SeatTakenOffline { activation_id, .. }
            | Self::SeatReturned { activation_id, .. }
            | Self::SeatReclaimed { activation_id, .. }
            | Self::DeactivationConfirmed { activation_id, .. } => {
                SeatFacts { earlier_activation: Some(activation_id), ..none }
            }
            // These are about a key or a license, not about one instance.
            Self::LicenseKeyIssued { .. }
            | Self::LicenseProvisioned { .. }
            | Self::LicenseKeyRotated { .. }
            | Self::LicenseKeyTransferred { .. }
            | Self::BundleProvisioned { .. }
            | Self::LicenseSuspended { .. }
            | Self::LicenseResumed { .. }
            | Self::LicenseCancelled { .. }
            | Self::LicenseReinstated { .. }
            | Self::LicenseRenewed { .. }
            | Self::LicenseShortened { .. }
            | Self::LicensePlanChanged { .. }
            | Self::SeatLimitChanged { .. }
            | Self::GraceChanged { .. }
            | Self::TierChanged { .. }
            | Self::FeaturesChanged { .. }
            | Self::AllowedVersionsChanged { .. }
            | Self::LicenseKeyAssigned { .. }
            | Self::CustomerIdentified { .. }
            | Self::LicenseBilled { .. }
            | Self::LicenseGranted { .. }
            | Self::LicenseDownloaded { .. }
            | Self::CustomerForgotten { .. }
            | Self::AnonymousKeyIssued { .. }
            | Self::CodeIssued { .. }
            | Self::CodeRedeemed { .. }
            | Self::TrialStarted { .. }
            | Self::TrialConverted { .. }
            | Self::LicenseUpdatesChanged { .. }
            | Self::CustomerAddressCorrected { .. }
            | Self::CustomerNamed { .. }
            | Self::OrderRecorded { .. }
            | Self::NoteAdded { .. }
            | Self::NoteRemoved { .. }
            | Self::LicenseKeyMailRequested
            | Self::CustomerErased { .. } => none,
        }
    }

    fn license_and_reason(&self) -> (Option<LicenseId>, Option<VaultRef>) {
        match *self {
            Self::LicenseKeyRotated { reason, .. }
            | Self::LicenseKeyTransferred { reason, .. }
            | Self::CustomerAddressCorrected { reason, .. }
            | Self::CustomerNamed { reason, .. } => (None, reason),
            Self::LicenseKeyIssued { .. }
            | Self::BundleProvisioned { .. }
            | Self::LicenseKeyAssigned { .. }
            | Self::CustomerIdentified { .. }
            | Self::CustomerForgotten { .. }
            | Self::AnonymousKeyIssued { .. }
            | Self::CodeIssued { .. }
            | Self::CodeRedeemed { .. }
            | Self::NoteAdded { .. }
            | Self::NoteRemoved { .. }
            | Self::LicenseKeyMailRequested
            | Self::CustomerErased { .. } => (None, None),
            Self::LicenseProvisioned { license_id, .. }
            | Self::LicenseActivated { license_id, .. }
            | Self::DeviceRecognized { license_id, .. }
            | Self::SeatLapsed { license_id, .. }
            | Self::SeatTakenOffline { license_id, .. }
            | Self::SeatReturned { license_id, .. }
            | Self::SeatReclaimed { license_id, .. }
            | Self::DeactivationConfirmed { license_id, .. }
            | Self::LicenseBilled { license_id, .. }
            | Self::LicenseGranted { license_id, .. }
            | Self::TrialStarted { license_id, .. }
            | Self::LicenseDownloaded { license_id, .. } => (Some(license_id), None),
            Self::LicenseDeactivated { license_id, reason, .. }
            | Self::OrderRecorded { license_id, reason, .. }
            | Self::LicenseSuspended { license_id, reason, .. }
            | Self::LicenseResumed { license_id, reason, .. }
            | Self::LicenseCancelled { license_id, reason, .. }
            | Self::LicenseReinstated { license_id, reason, .. }
            | Self::LicenseRenewed { license_id, reason, .. }
            | Self::LicenseShortened { license_id, reason, .. }
            | Self::LicensePlanChanged { license_id, reason, .. }
            | Self::SeatLimitChanged { license_id, reason, .. }
            | Self::TrialConverted { license_id, reason, .. }
            | Self::LicenseUpdatesChanged { license_id, reason, .. }
            | Self::GraceChanged { license_id, reason, .. }
            | Self::TierChanged { license_id, reason, .. }
            | Self::FeaturesChanged { license_id, reason, .. }
            | Self::AllowedVersionsChanged { license_id, reason, .. } => (Some(license_id), reason),
        }
    }
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for KeyEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match *self {
            Self::LicenseProvisioned { ref imported, .. } => {
                Vec::from_iter(imported.as_ref().and_then(|provenance| provenance.customer_name))
            }
            Self::LicenseKeyIssued { key, customer } => vec![key, customer],
            Self::TrialStarted { ref marks, .. } => marks.clone(),
            Self::LicenseKeyRotated { key: record, reason }
            | Self::CustomerAddressCorrected { customer: record, reason } => {
                [record].into_iter().chain(reason).collect()
            }
            Self::CustomerNamed { name, reason } => name.into_iter().chain(reason).collect(),
            Self::OrderRecorded { order, reason, .. } => order.into_iter().chain(reason).collect(),
            Self::LicenseKeyTransferred { key, customer, reason } => {
                [key, customer].into_iter().chain(reason).collect()
            }
            Self::LicenseActivated { activation: record, .. }
            | Self::DeviceRecognized { identifier: record, .. }
            | Self::AnonymousKeyIssued { key: record }
            | Self::CodeIssued { key: record, .. }
            | Self::CodeRedeemed { customer: record }
            | Self::NoteAdded { note: record }
            | Self::CustomerIdentified { customer: record }
            | Self::LicenseDownloaded { download: record, .. } => vec![record],
            Self::LicenseDeactivated { reason, .. }
            | Self::LicenseSuspended { reason, .. }
            | Self::LicenseResumed { reason, .. }
            | Self::LicenseCancelled { reason, .. }
            | Self::LicenseReinstated { reason, .. }
            | Self::LicenseRenewed { reason, .. }
            | Self::LicenseShortened { reason, .. }
            | Self::LicensePlanChanged { reason, .. }
            | Self::SeatLimitChanged { reason, .. }
            | Self::TrialConverted { reason, .. }
            | Self::LicenseUpdatesChanged { reason, .. }
            | Self::GraceChanged { reason, .. }
            | Self::TierChanged { reason, .. }
            | Self::FeaturesChanged { reason, .. }
            | Self::AllowedVersionsChanged { reason, .. } => Vec::from_iter(reason),
            // These carry nothing personal or secret.
            Self::SeatLapsed { .. }
            | Self::SeatTakenOffline { .. }
            | Self::SeatReturned { .. }
            | Self::SeatReclaimed { .. }
            | Self::DeactivationConfirmed { .. }
            | Self::BundleProvisioned { .. }
            | Self::LicenseKeyAssigned { .. }
            | Self::LicenseBilled { .. }
            | Self::LicenseGranted { .. }
            | Self::CustomerForgotten { .. }
            | Self::NoteRemoved { .. }
            | Self::LicenseKeyMailRequested
            | Self::CustomerErased { .. } => Vec::new(),
        }
    }

    fn is_imported_activation(&self) -> bool {
        self.seat_facts().taken.is_some_and(SeatKind::is_imported)
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::CustomerErased { .. } => Erases::Everything,
            Self::CustomerForgotten { records } => Erases::Records(records),
            Self::NoteRemoved { note_id } => Erases::Records(std::slice::from_ref(note_id)),
            // What these replace or end, such as an old key text or a freed site, stays for the history.
            Self::LicenseKeyIssued { .. }
            | Self::LicenseProvisioned { .. }
            | Self::LicenseActivated { .. }
            | Self::DeviceRecognized { .. }
            | Self::SeatLapsed { .. }
            | Self::SeatTakenOffline { .. }
            | Self::SeatReturned { .. }
            | Self::SeatReclaimed { .. }
            | Self::DeactivationConfirmed { .. }
            | Self::LicenseKeyRotated { .. }
            | Self::LicenseKeyTransferred { .. }
            | Self::BundleProvisioned { .. }
            | Self::LicenseDeactivated { .. }
            | Self::LicenseSuspended { .. }
            | Self::LicenseResumed { .. }
            | Self::LicenseCancelled { .. }
            | Self::LicenseReinstated { .. }
            | Self::LicenseRenewed { .. }
            | Self::LicenseShortened { .. }
            | Self::LicensePlanChanged { .. }
            | Self::SeatLimitChanged { .. }
            | Self::GraceChanged { .. }
            | Self::TierChanged { .. }
            | Self::FeaturesChanged { .. }
            | Self::AllowedVersionsChanged { .. }
            | Self::LicenseKeyAssigned { .. }
            | Self::CustomerIdentified { .. }
            | Self::LicenseBilled { .. }
            | Self::LicenseGranted { .. }
            | Self::AnonymousKeyIssued { .. }
            | Self::CodeIssued { .. }
            | Self::CodeRedeemed { .. }
            | Self::TrialStarted { .. }
            | Self::TrialConverted { .. }
            | Self::LicenseUpdatesChanged { .. }
            | Self::CustomerAddressCorrected { .. }
            | Self::CustomerNamed { .. }
            | Self::OrderRecorded { .. }
            | Self::NoteAdded { .. }
            | Self::LicenseKeyMailRequested
            | Self::LicenseDownloaded { .. } => Erases::NOTHING,
        }
    }
}

/// What an event says of one seat.
#[derive(Default)]
struct SeatFacts {
    taken: Option<SeatKind>,
    earlier_activation: Option<VaultId>,
    vaulted_instance: Option<Digest>,
}
