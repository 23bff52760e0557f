use serde::{Deserialize, Serialize};

use super::{Billing, ErasureGround, Provenance};
use crate::{
    BundleId, Change, Digest, Erases, Fingerprint, LicenseId, OrganizationId, ProductId, Sealed, Terms,
    Timestamp, VaultId,
};

/// Who or what put a hold on a license.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    Brand,
    /// The customer was erased. This hold is never lifted.
    Erasure,
    /// The subscription is unpaid or paused.
    NonPayment,
    /// A chargeback suspends while it is open, and cancels when it is lost.
    Dispute,
    /// A one-time sale was refunded in full.
    Refund,
    SubscriptionEnded,
}

/// On what ground an instance was let in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Seat {
    /// It took one of the license's seats.
    Paid,
    /// A local or staging site, within the number that the product allows free.
    Staging,
    /// It was active where the license was imported from. It takes a seat, even beyond the limit.
    Imported,
    ImportedStaging,
}

impl Seat {
    /// It takes no seat.
    pub fn is_staging(self) -> bool {
        matches!(self, Self::Staging | Self::ImportedStaging)
    }

    pub fn is_imported(self) -> bool {
        matches!(self, Self::Imported | Self::ImportedStaging)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(tag = "type")]
pub enum KeyEvent {
    LicenseKeyIssued {
        key: Sealed,
        customer: Sealed,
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
        activation: Sealed,
        seat: Seat,
        #[serde(default, skip_serializing_if = "Fingerprint::is_empty")]
        components: Fingerprint,
    },
    /// A device with most of an active one's components is that device, and keeps its activation.
    DeviceRecognized {
        license_id: LicenseId,
        activation_id: VaultId,
        previous_instance: Digest,
        instance: Digest,
        /// What it calls itself now.
        identifier: Sealed,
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
    /// The customer's mailed code was given for the deactivation that follows.
    DeactivationConfirmed {
        license_id: LicenseId,
        activation_id: VaultId,
    },
    /// The old text opens nothing from here on.
    LicenseKeyRotated {
        key: Sealed,
        reason: Option<Sealed>,
    },
    /// The key has a new text and a new customer, and belongs to no organization.
    LicenseKeyTransferred {
        key: Sealed,
        customer: Sealed,
        reason: Option<Sealed>,
    },
    /// The licenses that were provisioned at this instant are a bundle's.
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
        reason: Option<Sealed>,
    },
    LicenseSuspended {
        license_id: LicenseId,
        cause: Cause,
        reason: Option<Sealed>,
    },
    /// A suspension was lifted.
    LicenseResumed {
        license_id: LicenseId,
        cause: Cause,
        reason: Option<Sealed>,
    },
    LicenseCancelled {
        license_id: LicenseId,
        cause: Cause,
        reason: Option<Sealed>,
    },
    /// A cancellation was lifted.
    LicenseReinstated {
        license_id: LicenseId,
        cause: Cause,
        reason: Option<Sealed>,
    },
    /// The expiry moved later, or the license became a lifetime one.
    LicenseRenewed {
        license_id: LicenseId,
        previous_expires_at: Timestamp,
        expires_at: Option<Timestamp>,
        reason: Option<Sealed>,
    },
    LicenseShortened {
        license_id: LicenseId,
        previous_expires_at: Option<Timestamp>,
        expires_at: Timestamp,
        reason: Option<Sealed>,
    },
    /// The license moved to another product. Each term that changed with it has its own event.
    LicensePlanChanged {
        license_id: LicenseId,
        product_id: ProductId,
        product_slug: String,
        reason: Option<Sealed>,
    },
    SeatLimitChanged {
        license_id: LicenseId,
        seat_limit: Option<u32>,
        reason: Option<Sealed>,
    },
    GraceChanged {
        license_id: LicenseId,
        grace_days: u32,
        reason: Option<Sealed>,
    },
    TierChanged {
        license_id: LicenseId,
        tier: String,
        reason: Option<Sealed>,
    },
    FeaturesChanged {
        license_id: LicenseId,
        features: Vec<String>,
        reason: Option<Sealed>,
    },
    AllowedVersionsChanged {
        license_id: LicenseId,
        allowed_versions: Vec<String>,
        reason: Option<Sealed>,
    },
    /// The organization's members reach the key and all its licenses.
    LicenseKeyAssigned {
        organization_id: OrganizationId,
    },
    /// Stripe named the buyer after the key was issued.
    CustomerIdentified {
        customer: Sealed,
    },
    /// The subscription calls for something new. Each change that follows from it has its own event.
    LicenseBilled {
        license_id: LicenseId,
        billing: Box<Billing>,
    },
    LicenseDownloaded {
        license_id: LicenseId,
        /// Who fetched the signed file, and from what address.
        download: Sealed,
    },
    /// What names one person was deleted, and the key lives on for others.
    CustomerForgotten {
        records: Vec<VaultId>,
    },
    /// The key's text, its customer, sites and reasons were deleted. It is the stream's last event.
    CustomerErased {
        #[serde(default, skip_serializing_if = "Option::is_none")]
        ground: Option<ErasureGround>,
    },
}

impl KeyEvent {
    /// `None` for what happens to the key as a whole.
    pub fn license_id(&self) -> Option<LicenseId> {
        self.license_and_reason().0
    }

    /// The earlier activation that it is about.
    pub fn activation_id(&self) -> Option<VaultId> {
        match *self {
            Self::LicenseDeactivated { activation_id, .. }
            | Self::SeatLapsed { activation_id, .. }
            | Self::DeviceRecognized { activation_id, .. }
            | Self::DeactivationConfirmed { activation_id, .. } => Some(activation_id),
            _ => None,
        }
    }

    pub fn reason(&self) -> Option<Sealed> {
        self.license_and_reason().1
    }

    fn license_and_reason(&self) -> (Option<LicenseId>, Option<Sealed>) {
        match *self {
            Self::LicenseKeyRotated { reason, .. } | Self::LicenseKeyTransferred { reason, .. } => {
                (None, reason)
            }
            Self::LicenseKeyIssued { .. }
            | Self::BundleProvisioned { .. }
            | Self::LicenseKeyAssigned { .. }
            | Self::CustomerIdentified { .. }
            | Self::CustomerForgotten { .. }
            | Self::CustomerErased { .. } => (None, None),
            Self::LicenseProvisioned { license_id, .. }
            | Self::LicenseActivated { license_id, .. }
            | Self::DeviceRecognized { license_id, .. }
            | Self::SeatLapsed { license_id, .. }
            | Self::DeactivationConfirmed { license_id, .. }
            | Self::LicenseBilled { license_id, .. }
            | Self::LicenseDownloaded { license_id, .. } => (Some(license_id), None),
            Self::LicenseDeactivated { license_id, reason, .. }
            | Self::LicenseSuspended { license_id, reason, .. }
            | Self::LicenseResumed { license_id, reason, .. }
            | Self::LicenseCancelled { license_id, reason, .. }
            | Self::LicenseReinstated { license_id, reason, .. }
            | Self::LicenseRenewed { license_id, reason, .. }
            | Self::LicenseShortened { license_id, reason, .. }
            | Self::LicensePlanChanged { license_id, reason, .. }
            | Self::SeatLimitChanged { license_id, reason, .. }
            | Self::GraceChanged { license_id, reason, .. }
            | Self::TierChanged { license_id, reason, .. }
            | Self::FeaturesChanged { license_id, reason, .. }
            | Self::AllowedVersionsChanged { license_id, reason, .. } => (Some(license_id), reason),
        }
    }
}

impl Change for KeyEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn sealed(&self) -> Vec<Sealed> {
        match *self {
            Self::LicenseProvisioned { imported: Some(ref provenance), .. } => {
                Vec::from_iter(provenance.customer_name)
            }
            Self::LicenseKeyIssued { key, customer } => vec![key, customer],
            Self::LicenseKeyRotated { key, reason } => [key].into_iter().chain(reason).collect(),
            Self::LicenseKeyTransferred { key, customer, reason } => {
                [key, customer].into_iter().chain(reason).collect()
            }
            Self::LicenseActivated { activation: record, .. }
            | Self::DeviceRecognized { identifier: record, .. }
            | Self::CustomerIdentified { customer: record }
            | Self::LicenseDownloaded { download: record, .. } => vec![record],
            _ => Vec::from_iter(self.reason()),
        }
    }

    fn is_exempt(&self) -> bool {
        matches!(self, Self::LicenseActivated { seat, .. } if seat.is_imported())
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::CustomerErased { .. } => Erases::Everything,
            Self::CustomerForgotten { records } => Erases::Records(records),
            _ => Erases::Records(&[]),
        }
    }
}
