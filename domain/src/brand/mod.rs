//! A brand: its products, plans, bundles, releases, API keys and webhooks.

mod access;
mod bundle;
mod decide;
mod events;
mod external_ids;
mod index;
mod labels;
mod plan;
mod policies;
mod product;
mod release;
mod webhook;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

pub use access::{ApiKey, Permission, Scope};
pub use bundle::{Bundle, NewBundle};
pub use decide::{BrandCommand, decide};
pub use events::{BrandEvent, BrandEventType};
pub use external_ids::ExternalIds;
pub(crate) use index::Attribute;
pub use labels::Label;
pub use plan::{Interval, Plan, starter_plans};
pub use policies::{Policies, PoliciesChange};
pub use product::{Product, ProductChange, Requirements};
pub use release::{Platform, Release};
pub use webhook::{WEBHOOKS_MAX, Webhook};

use self::index::Index;
use crate::derived::derive_fields_on_load;
use crate::event::aggregate;
use crate::{
    ApiKeyId, BrandId, BundleId, Digest, KeyFormat, ProductId, Refusal, ReleaseId, Timestamp, Violation,
    WebhookId,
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
    pub products: RedBlackTreeMapSync<ProductId, Product>,
    pub api_keys: RedBlackTreeMapSync<ApiKeyId, ApiKey>,
    pub bundles: RedBlackTreeMapSync<BundleId, Bundle>,
    pub webhooks: RedBlackTreeMapSync<WebhookId, Webhook>,
    /// Each release with the time of its publication.
    pub releases: RedBlackTreeMapSync<ReleaseId, (Release, Timestamp)>,
    product_by_slug: RedBlackTreeMapSync<String, ProductId>,
    /// Every price that a plan has had, since old subscribers go on paying old prices.
    product_by_price: RedBlackTreeMapSync<String, ProductId>,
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

    /// The product whose plan has this Stripe price, or once had it.
    pub fn product_with_price(&self, price_id: &str) -> Option<&Product> {
        self.products.get(self.product_by_price.get(price_id)?)
    }

    /// Refuses a plan with another product's Stripe price, whose subscribers would follow the price.
    fn require_own_price(&self, product: ProductId, plan: Option<&Plan>) -> Result<(), Refusal> {
        match plan.and_then(|plan| self.product_with_price(plan.stripe_price_id.as_deref()?)) {
            Some(other) if other.id != product => {
                Err(Refusal::PriceAlreadyAssigned { product_slug: other.slug.clone() })
            }
            _ => Ok(()),
        }
    }

    pub fn price_ids(&self) -> impl Iterator<Item = &str> {
        self.product_by_price.keys().map(String::as_str)
    }

    /// Finds revoked keys too.
    pub fn api_key_with_hash(&self, hash: &Digest) -> Option<&ApiKey> {
        self.api_keys.get(self.api_key_by_hash.get(hash)?)
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &BrandEvent, _: Timestamp) -> Option<Violation> {
        let is_out_of_order = match event {
            BrandEvent::BrandCreated { .. } => self.exists(),
            // These need only that the brand exists.
            BrandEvent::ProductAdded { .. }
            | BrandEvent::ProductRenamed { .. }
            | BrandEvent::ProductTermsChanged { .. }
            | BrandEvent::ProductRequirementsChanged { .. }
            | BrandEvent::ProductPlanChanged { .. }
            | BrandEvent::ProductPoliciesChanged { .. }
            | BrandEvent::ProductExternalIdsChanged { .. }
            | BrandEvent::ReleasePublished { .. }
            | BrandEvent::ReleaseWithdrawn { .. }
            | BrandEvent::BundleAdded { .. }
            | BrandEvent::BundleRemoved { .. }
            | BrandEvent::WebhookAdded { .. }
            | BrandEvent::WebhookRemoved { .. }
            | BrandEvent::ApiKeyIssued { .. }
            | BrandEvent::ApiKeyRevoked { .. }
            | BrandEvent::CustomerMailTurnedOn
            | BrandEvent::CustomerMailTurnedOff
            | BrandEvent::LogRestored { .. }
            | BrandEvent::CheckpointKeyReplaced => !self.exists(),
        };
        let rule = "a brand must be created once, before all else";
        is_out_of_order.then(|| Violation { license_id: None, rule: rule.to_owned() })
    }

    fn heap_bytes(&self) -> usize {
        (self.products.size() + self.bundles.size() + self.webhooks.size()) * 1_280
            + self.releases.size() * 704
            + (self.api_keys.size() + self.former_labels.size()) * 384
    }

    fn index_price(&mut self, id: ProductId, plan: Option<&Plan>) {
        if let Some(price_id) = plan.and_then(|plan| plan.stripe_price_id.clone()) {
            self.product_by_price.insert_mut(price_id, id);
        }
    }

    fn change_product(&mut self, id: ProductId, at: Timestamp, change: impl FnOnce(&mut Product)) {
        let Some(product) = self.products.get_mut(&id) else { return };
        let label = Label::of(product);
        self.index.remove_product(product);
        change(product);
        self.index.insert_product(product);
        if Label::of(product) != label {
            self.retire_label(id, label, at);
        }
    }
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(brand: &mut Brand, event: BrandEvent, at: Timestamp) {
    match event {
        BrandEvent::BrandCreated { brand_id, slug, name, key_format } => {
            *brand = Brand { id: brand_id, slug, name, key_format, created_at: at, ..Brand::default() };
        }
        BrandEvent::ProductAdded { product_id: id, slug, name, terms, duration_days, requires, plan } => {
            brand.index_price(id, plan.as_ref());
            brand.product_by_slug.insert_mut(slug.clone(), id);
            let product = Product {
                name,
                terms,
                duration_days,
                requires,
                plan,
                ..Product::with_defaults(id, slug, at)
            };
            brand.index.insert_product(&product);
            brand.products.insert_mut(id, product);
        }
        BrandEvent::ProductRenamed { product_id, name } => {
            brand.change_product(product_id, at, |product| product.name = name);
        }
        BrandEvent::ProductTermsChanged { product_id, terms, duration_days } => {
            brand.change_product(product_id, at, |product| {
                product.terms = terms;
                product.duration_days = duration_days;
            });
        }
        BrandEvent::ProductRequirementsChanged { product_id, requires } => {
            brand.change_product(product_id, at, |product| product.requires = requires);
        }
        BrandEvent::ProductPlanChanged { product_id, plan } => {
            brand.index_price(product_id, plan.as_ref());
            brand.change_product(product_id, at, |product| product.plan = plan);
        }
        BrandEvent::ProductPoliciesChanged { product_id, policies } => {
            brand.change_product(product_id, at, |product| {
                if product.policies.lease_seconds != policies.lease_seconds {
                    product.leased_since = at;
                }
                product.policies = policies;
            });
        }
        BrandEvent::ProductExternalIdsChanged { product_id, external_ids } => {
            brand.change_product(product_id, at, |product| product.external_ids = external_ids);
        }
        BrandEvent::ReleasePublished { release } => {
            brand.index.releases.insert(&release);
            brand.releases.insert_mut(release.id, (release, at));
        }
        BrandEvent::ReleaseWithdrawn { release_id, .. } => {
            if let Some((release, _)) = brand.releases.get(&release_id) {
                brand.index.releases.remove(release);
            }
            brand.releases.remove_mut(&release_id);
        }
        BrandEvent::BundleAdded { bundle_id: id, slug, name, product_ids } => {
            brand.index.bundle_by_slug.insert_mut(slug.clone(), id);
            brand.bundles.insert_mut(id, Bundle { id, slug, name, product_ids, created_at: at });
        }
        BrandEvent::BundleRemoved { bundle_id } => {
            if let Some(bundle) = brand.bundles.get(&bundle_id) {
                brand.index.bundle_by_slug.remove_mut(&bundle.slug);
            }
            brand.bundles.remove_mut(&bundle_id);
        }
        BrandEvent::WebhookAdded { webhook_id: id, endpoint, types } => {
            brand.webhooks.insert_mut(id, Webhook { id, endpoint: endpoint.id, types, created_at: at });
        }
        BrandEvent::WebhookRemoved { webhook_id, .. } => {
            brand.webhooks.remove_mut(&webhook_id);
        }
        BrandEvent::ApiKeyIssued { api_key_id: id, hash, scope, name } => {
            brand.api_key_by_hash.insert_mut(hash, id);
            let name = name.map(|name| name.id);
            brand.api_keys.insert_mut(id, ApiKey { id, scope, name, created_at: at, revoked_at: None });
        }
        BrandEvent::CustomerMailTurnedOn => brand.mails_customers_since = Some(at),
        BrandEvent::CustomerMailTurnedOff => brand.mails_customers_since = None,
        // These are notes for the audit, which reads them from the log.
        BrandEvent::LogRestored { .. } | BrandEvent::CheckpointKeyReplaced => {}
        BrandEvent::ApiKeyRevoked { api_key_id } => {
            if let Some(api_key) = brand.api_keys.get_mut(&api_key_id) {
                api_key.revoked_at = Some(at);
            }
        }
    }
    (brand.event_count, brand.updated_at) = (brand.event_count + 1, at);
}
