//! A brand: its products, prices, bundles, releases, staff, API keys and webhooks.

mod access;
mod billing;
mod bundle;
mod decide;
mod edition;
mod events;
mod evolve;
mod external_ids;
mod index;
mod labels;
mod listing;
mod permission;
mod policies;
mod price;
mod product;
mod publishing;
mod releases;
mod staff;
mod starter;
mod webhook;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

pub use access::ApiKey;
pub use billing::{BillingSettings, BillingSettingsChange};
pub use bundle::{Bundle, BundleChange, NewBundle};
pub use decide::{BrandCommand, decide};
pub use edition::{BaseProduct, CatalogEntry, NamedProduct};
pub use events::{BrandEvent, BrandEventType};
pub use evolve::evolve;
pub use external_ids::ExternalIds;
pub(crate) use index::Attribute;
pub use labels::Label;
pub use listing::Listing;
pub(crate) use listing::stripe_ids;
pub use permission::{Permission, Scope};
pub use policies::{Offline, Policies, PoliciesChange};
pub use price::{Interval, Plan, Price, PricesChange};
pub use product::{Product, ProductChange, Requirements};
pub use publishing::ReleaseUpload;
pub use staff::{StaffCommand, StaffMember, StaffRole};
pub use starter::starter_plans;
pub use webhook::{WEBHOOKS_MAX, Webhook};

use self::index::Index;
use crate::derived::derive_fields_on_load;
use crate::event::aggregate;
use crate::release::Release;
use crate::{
    ApiKeyId, BrandId, BundleId, Digest, KeyFormat, ProductId, Refusal, ReleaseId, Timestamp, VaultId,
    Violation, WebhookId,
};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub struct Brand {
    pub id: BrandId,
    pub slug: String,
    pub name: String,
    pub key_format: KeyFormat,
    pub created_at: Timestamp,
    /// How many events this state comes from. With `updated_at` it lets a reader ask the log for only what is new.
    pub event_count: u32,
    /// The instant of the last event.
    pub updated_at: Timestamp,
    pub mails_customers_since: Option<Timestamp>,
    pub billing: BillingSettings,
    pub products: RedBlackTreeMapSync<ProductId, Product>,
    pub api_keys: RedBlackTreeMapSync<ApiKeyId, ApiKey>,
    pub staff: RedBlackTreeMapSync<VaultId, StaffMember>,
    pub bundles: RedBlackTreeMapSync<BundleId, Bundle>,
    pub webhooks: RedBlackTreeMapSync<WebhookId, Webhook>,
    pub releases: RedBlackTreeMapSync<ReleaseId, Release>,
    /// When each withdrawn version was first published.
    withdrawn_versions: RedBlackTreeMapSync<ProductId, RedBlackTreeMapSync<String, Timestamp>>,
    product_by_slug: RedBlackTreeMapSync<String, ProductId>,
    /// By Stripe's id of the price.
    listings: RedBlackTreeMapSync<String, Listing>,
    api_key_by_hash: RedBlackTreeMapSync<Digest, ApiKeyId>,
    /// Each under the instant at which it was replaced.
    former_labels: RedBlackTreeMapSync<ProductId, RedBlackTreeMapSync<Timestamp, Label>>,
    #[serde(skip)]
    index: Index,
}

derive_fields_on_load!(Brand);
aggregate!(Brand, "brand", BrandCommand, BrandEvent);

impl Brand {
    pub fn exists(&self) -> bool {
        !self.slug.is_empty()
    }

    pub fn product(&self, slug: &str) -> Result<&Product, Refusal> {
        self.product_by_slug.get(slug).and_then(|id| self.products.get(id)).ok_or(Refusal::ProductNotFound)
    }

    pub fn product_by_id(&self, id: ProductId) -> Result<&Product, Refusal> {
        self.products.get(&id).ok_or(Refusal::ProductNotFound)
    }

    /// Finds revoked keys too.
    pub fn api_key_with_hash(&self, hash: &Digest) -> Option<&ApiKey> {
        self.api_keys.get(self.api_key_by_hash.get(hash)?)
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &BrandEvent, _: Timestamp) -> Option<Violation> {
        const CREATED_FIRST: &str = "a brand must be created once, before all else";
        let (is_broken, rule) = match event {
            BrandEvent::BrandCreated { .. } => (self.exists(), CREATED_FIRST),
            BrandEvent::ProductEditionChanged { product_id, edition_of } => {
                let is_sound = |base: &BaseProduct| {
                    base.id != *product_id
                        && self.products.get(&base.id).is_some_and(|base| base.edition_of.is_none())
                        && self.editions_of(*product_id).next().is_none()
                };
                (
                    !edition_of.as_ref().is_none_or(is_sound),
                    "an edition's base must be another product, and no edition",
                )
            }
            BrandEvent::StaffRoleChanged { staff_id, .. } | BrandEvent::StaffRemoved { staff_id } => {
                (self.role_of(*staff_id).is_err(), "only someone on the staff can change role or leave")
            }
            BrandEvent::ReleaseFileAdded { release_id, .. }
            | BrandEvent::ReleaseAudienceChanged { release_id, .. } => {
                (!self.releases.contains_key(release_id), "only a published release can change")
            }
            // These need only that the brand exists.
            BrandEvent::ProductAdded { .. }
            | BrandEvent::ProductRenamed { .. }
            | BrandEvent::ProductTermsChanged { .. }
            | BrandEvent::ProductRequirementsChanged { .. }
            | BrandEvent::ProductPlanChanged { .. }
            | BrandEvent::ProductPoliciesChanged { .. }
            | BrandEvent::ProductExternalIdsChanged { .. }
            | BrandEvent::ProductDurationChanged { .. }
            | BrandEvent::ProductUpdatesChanged { .. }
            | BrandEvent::ProductTrialChanged { .. }
            | BrandEvent::ProductOfflineChanged { .. }
            | BrandEvent::ProductOfflineActivationChanged { .. }
            | BrandEvent::ProductPricesChanged { .. }
            | BrandEvent::ProductArchived { .. }
            | BrandEvent::ProductUnarchived { .. }
            | BrandEvent::BundlePricesChanged { .. }
            | BrandEvent::ReleasePublished { .. }
            | BrandEvent::ReleaseWithdrawn { .. }
            | BrandEvent::BundleAdded { .. }
            | BrandEvent::BundleRemoved { .. }
            | BrandEvent::WebhookAdded { .. }
            | BrandEvent::WebhookRemoved { .. }
            | BrandEvent::ApiKeyIssued { .. }
            | BrandEvent::ApiKeyRevoked { .. }
            | BrandEvent::StaffAdded { .. }
            | BrandEvent::StaffErased { .. }
            | BrandEvent::BundleChanged { .. }
            | BrandEvent::CustomerMailTurnedOn
            | BrandEvent::CustomerMailTurnedOff
            | BrandEvent::BillingSettingsChanged(_)
            | BrandEvent::LogRestored { .. }
            | BrandEvent::CheckpointKeyReplaced => (!self.exists(), CREATED_FIRST),
        };
        is_broken.then(|| Violation { license_id: None, rule: rule.to_owned() })
    }

    fn heap_bytes(&self) -> usize {
        (self.products.size() + self.bundles.size() + self.webhooks.size()) * 1_280
            + (self.releases.size() + self.index.releases.file_count() + self.listings.size()) * 704
            + (self.api_keys.size() + self.staff.size() + self.former_labels.size()) * 384
    }
}
