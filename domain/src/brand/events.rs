use serde::{Deserialize, Serialize};

use super::{ExternalIds, Plan, Policies, Release, Requirements, Scope};
use crate::{
    ApiKeyId, BrandId, BundleId, Change, Digest, Erases, KeyFormat, ProductId, ReleaseId, Sealed, Terms,
    VaultId, WebhookId,
};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr, strum::VariantNames)]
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
    /// Changes what licenses get from now on; those that exist keep their copy.
    ProductTermsChanged {
        product_id: ProductId,
        terms: Terms,
        duration_days: Option<u32>,
    },
    ProductRequirementsChanged {
        product_id: ProductId,
        requires: Requirements,
    },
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
    ReleasePublished {
        release: Release,
    },
    /// Its file and its notes are deleted.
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
    /// The licenses that it gave stay.
    BundleRemoved {
        bundle_id: BundleId,
    },
    WebhookAdded {
        webhook_id: WebhookId,
        endpoint: Sealed,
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
        /// Sealed, since keys are often named after people.
        name: Option<Sealed>,
    },
    ApiKeyRevoked {
        api_key_id: ApiKeyId,
    },
    /// Customers of licenses that the brand provisions are mailed from now on.
    CustomerMailTurnedOn,
    CustomerMailTurnedOff,
    /// The operator went on from an older backup, so the log does not extend this checkpoint.
    LogRestored {
        abandoned_size: u64,
        abandoned_root: Digest,
    },
    /// The key that signs checkpoints was lost, and another signs from here on.
    CheckpointKeyReplaced,
}

impl Change for BrandEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::WebhookRemoved { endpoint: record, .. } | Self::ReleaseWithdrawn { notes: record, .. } => {
                Erases::Records(std::slice::from_ref(record))
            }
            _ => Erases::Records(&[]),
        }
    }

    fn sealed(&self) -> Vec<Sealed> {
        match self {
            Self::ApiKeyIssued { name, .. } => name.iter().copied().collect(),
            Self::WebhookAdded { endpoint, .. } => vec![*endpoint],
            Self::ReleasePublished { release } => vec![release.notes],
            Self::BrandCreated { .. }
            | Self::ProductExternalIdsChanged { .. }
            | Self::ReleaseWithdrawn { .. }
            | Self::ProductPoliciesChanged { .. }
            | Self::BundleAdded { .. }
            | Self::BundleRemoved { .. }
            | Self::WebhookRemoved { .. }
            | Self::ProductAdded { .. }
            | Self::ProductRenamed { .. }
            | Self::ProductTermsChanged { .. }
            | Self::ProductRequirementsChanged { .. }
            | Self::ProductPlanChanged { .. }
            | Self::ApiKeyRevoked { .. }
            | Self::CustomerMailTurnedOn
            | Self::CustomerMailTurnedOff
            | Self::LogRestored { .. }
            | Self::CheckpointKeyReplaced => Vec::new(),
        }
    }
}
