//! The events of a brand's stream, and the vault records that each stores or erases.

use serde::{Deserialize, Serialize};

use super::{
    BaseProduct, BillingSettings, ExternalIds, Offline, Plan, Policies, Price, Requirements, Scope, StaffRole,
};
use crate::release::{Audience, FileKind, Publication, ReleaseFile};
use crate::{
    ApiKeyId, BrandId, BundleId, Digest, Erases, Event, KeyFormat, Period, ProductId, ReleaseId, SeatCount,
    Terms, Timestamp, VaultId, VaultRef, WebhookId,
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
#[strum_discriminants(name(BrandEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum BrandEvent {
    BrandCreated {
        brand_id: BrandId,
        slug: String,
        name: String,
        key_format: KeyFormat,
    },
    ProductAdded {
        product_id: ProductId,
        slug: String,
        name: String,
        terms: Terms,
        duration_days: Option<u32>,
        requires: Requirements,
        plan: Option<Plan>,
    },
    ProductRenamed {
        product_id: ProductId,
        name: String,
    },
    /// Applies to new licenses only. Existing ones keep their copy of the terms. Without `duration_days`, a
    /// duration in months or years stays as it is.
    ProductTermsChanged {
        product_id: ProductId,
        terms: Terms,
        duration_days: Option<u32>,
    },
    ProductRequirementsChanged {
        product_id: ProductId,
        requires: Requirements,
    },
    /// The product now has this one price, or none.
    ProductPlanChanged {
        product_id: ProductId,
        plan: Option<Plan>,
    },
    ProductPoliciesChanged {
        product_id: ProductId,
        policies: Policies,
    },
    ProductExternalIdsChanged {
        product_id: ProductId,
        external_ids: ExternalIds,
    },
    ProductEditionChanged {
        product_id: ProductId,
        edition_of: Option<BaseProduct>,
    },
    /// Written where the old or the new duration is in months or years.
    ProductDurationChanged {
        product_id: ProductId,
        duration: Option<Period>,
    },
    ProductUpdatesChanged {
        product_id: ProductId,
        updates_days: Option<u32>,
    },
    ProductTrialChanged {
        product_id: ProductId,
        trial_days: Option<u32>,
    },
    ProductOfflineChanged {
        product_id: ProductId,
        offline: Offline,
    },
    ProductOfflineActivationChanged {
        product_id: ProductId,
        offline_activation_days: Option<u32>,
    },
    ProductPricesChanged {
        product_id: ProductId,
        prices: Vec<Price>,
        seats_per_unit: Option<SeatCount>,
    },
    /// It is no longer sold. Its licenses, renewals and updates go on.
    ProductArchived {
        product_id: ProductId,
    },
    ProductUnarchived {
        product_id: ProductId,
    },
    /// Version 1 has only `release`.
    ReleasePublished {
        release: Publication,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        audience: Option<Audience>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        file: Option<Box<FileKind>>,
    },
    ReleaseFileAdded {
        release_id: ReleaseId,
        file: Box<ReleaseFile>,
    },
    ReleaseAudienceChanged {
        release_id: ReleaseId,
        audience: Audience,
    },
    /// The release's files and notes are deleted.
    ReleaseWithdrawn {
        release_id: ReleaseId,
        notes: VaultId,
    },
    BundleAdded {
        bundle_id: BundleId,
        slug: String,
        name: String,
        product_ids: Vec<ProductId>,
    },
    /// Applies to new orders only. A Stripe price that the bundle had goes on giving what it gave.
    BundleChanged {
        bundle_id: BundleId,
        name: String,
        product_ids: Vec<ProductId>,
    },
    BundlePricesChanged {
        bundle_id: BundleId,
        prices: Vec<Price>,
    },
    /// Licenses that were provisioned from the bundle are not affected.
    BundleRemoved {
        bundle_id: BundleId,
    },
    WebhookAdded {
        webhook_id: WebhookId,
        endpoint: VaultRef,
        types: Vec<String>,
    },
    WebhookRemoved {
        webhook_id: WebhookId,
        endpoint: VaultId,
    },
    ApiKeyIssued {
        api_key_id: ApiKeyId,
        /// SHA-256 of a key with 256 random bits, which is safe to publish.
        hash: Digest,
        scope: Scope,
        /// In the vault, since API keys are often named after people.
        name: Option<VaultRef>,
        /// An event with this field, or with the scope `support`, has version 2.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        expires_at: Option<Timestamp>,
    },
    ApiKeyRevoked {
        api_key_id: ApiKeyId,
    },
    StaffAdded {
        staff: VaultRef,
        role: StaffRole,
    },
    StaffRoleChanged {
        staff_id: VaultId,
        role: StaffRole,
    },
    StaffRemoved {
        staff_id: VaultId,
    },
    /// The address of someone who had left was deleted.
    StaffErased {
        staff_id: VaultId,
    },
    /// Customers of licenses that the brand provisions are mailed from now on.
    CustomerMailTurnedOn,
    CustomerMailTurnedOff,
    BillingSettingsChanged(BillingSettings),
    /// The operator restored an older backup, so the log does not extend the checkpoint with this size and root.
    LogRestored {
        abandoned_size: u64,
        abandoned_root: Digest,
    },
    /// The key that signs checkpoints was lost, and another signs from here on.
    CheckpointKeyReplaced,
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for BrandEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn version(&self) -> &'static str {
        let is_second = matches!(
            self,
            Self::ApiKeyIssued { scope: Scope::Support, .. }
                | Self::ApiKeyIssued { expires_at: Some(_), .. }
                | Self::ReleasePublished { audience: Some(_), .. }
                | Self::ProductExternalIdsChanged {
                    external_ids: ExternalIds { edd_price_id: Some(_), .. },
                    ..
                }
        );
        if is_second { "2" } else { "1" }
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match self {
            Self::ApiKeyIssued { name, .. } => name.iter().copied().collect(),
            Self::WebhookAdded { endpoint: record, .. } | Self::StaffAdded { staff: record, .. } => {
                vec![*record]
            }
            Self::ReleasePublished { release, .. } => vec![release.notes],
            // These carry no personal data, secret or long text.
            Self::BrandCreated { .. }
            | Self::ProductAdded { .. }
            | Self::ProductRenamed { .. }
            | Self::ProductTermsChanged { .. }
            | Self::ProductRequirementsChanged { .. }
            | Self::ProductPlanChanged { .. }
            | Self::ProductPoliciesChanged { .. }
            | Self::ProductExternalIdsChanged { .. }
            | Self::ProductEditionChanged { .. }
            | Self::ProductDurationChanged { .. }
            | Self::ProductUpdatesChanged { .. }
            | Self::ProductTrialChanged { .. }
            | Self::ProductOfflineChanged { .. }
            | Self::ProductOfflineActivationChanged { .. }
            | Self::ProductPricesChanged { .. }
            | Self::ProductArchived { .. }
            | Self::ProductUnarchived { .. }
            | Self::BundlePricesChanged { .. }
            | Self::ReleaseWithdrawn { .. }
            | Self::ReleaseFileAdded { .. }
            | Self::ReleaseAudienceChanged { .. }
            | Self::BundleAdded { .. }
            | Self::BundleRemoved { .. }
            | Self::WebhookRemoved { .. }
            | Self::StaffErased { .. }
            | Self::ApiKeyRevoked { .. }
            | Self::StaffRoleChanged { .. }
            | Self::StaffRemoved { .. }
            | Self::BundleChanged { .. }
            | Self::CustomerMailTurnedOn
            | Self::CustomerMailTurnedOff
            | Self::BillingSettingsChanged(_)
            | Self::LogRestored { .. }
            | Self::CheckpointKeyReplaced => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::WebhookRemoved { endpoint: record, .. }
            | Self::ReleaseWithdrawn { notes: record, .. }
            | Self::StaffErased { staff_id: record } => Erases::Records(std::slice::from_ref(record)),
            // These remove nothing that is in the vault. Revoked API keys and former staff keep their names, for the history.
            Self::BrandCreated { .. }
            | Self::ProductAdded { .. }
            | Self::ProductRenamed { .. }
            | Self::ProductTermsChanged { .. }
            | Self::ProductRequirementsChanged { .. }
            | Self::ProductPlanChanged { .. }
            | Self::ProductPoliciesChanged { .. }
            | Self::ProductExternalIdsChanged { .. }
            | Self::ProductEditionChanged { .. }
            | Self::ProductDurationChanged { .. }
            | Self::ProductUpdatesChanged { .. }
            | Self::ProductTrialChanged { .. }
            | Self::ProductOfflineChanged { .. }
            | Self::ProductOfflineActivationChanged { .. }
            | Self::ProductPricesChanged { .. }
            | Self::ProductArchived { .. }
            | Self::ProductUnarchived { .. }
            | Self::BundlePricesChanged { .. }
            | Self::ReleasePublished { .. }
            | Self::ReleaseFileAdded { .. }
            | Self::ReleaseAudienceChanged { .. }
            | Self::BundleAdded { .. }
            | Self::BundleRemoved { .. }
            | Self::WebhookAdded { .. }
            | Self::ApiKeyIssued { .. }
            | Self::StaffAdded { .. }
            | Self::ApiKeyRevoked { .. }
            | Self::StaffRoleChanged { .. }
            | Self::StaffRemoved { .. }
            | Self::BundleChanged { .. }
            | Self::CustomerMailTurnedOn
            | Self::CustomerMailTurnedOff
            | Self::BillingSettingsChanged(_)
            | Self::LogRestored { .. }
            | Self::CheckpointKeyReplaced => Erases::NOTHING,
        }
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}
