//! How each event changes a brand's state.

use super::{ApiKey, Brand, BrandEvent, Bundle, Label, Price, Product, StaffMember, StaffRole, Webhook};
use crate::release::Release;
use crate::{Period, ProductId, Timestamp, VaultId};

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(brand: &mut Brand, event: BrandEvent, at: Timestamp) {
    match event {
        BrandEvent::BrandCreated { brand_id, slug, name, key_format } => {
            *brand = Brand { id: brand_id, slug, name, key_format, created_at: at, ..Brand::default() };
        }
        BrandEvent::ProductAdded { product_id: id, slug, name, terms, duration_days, requires, plan } => {
            brand.product_by_slug.insert_mut(slug.clone(), id);
            let product = Product {
                name,
                terms,
                duration: duration_days.map(Period::Days),
                requires,
                prices: Vec::from_iter(plan.map(Price::from)),
                ..Product::with_defaults(id, slug, at)
            };
            brand.index.insert_product(&product);
            brand.products.insert_mut(id, product);
            brand.list_product(id);
        }
        BrandEvent::ProductRenamed { product_id, name } => {
            brand.change_product(product_id, at, |product| product.name = name);
        }
        BrandEvent::ProductTermsChanged { product_id, terms, duration_days } => {
            brand.change_product(product_id, at, |product| {
                product.terms = terms;
                let in_calendar_units = product.duration.filter(|duration| duration.is_calendar());
                product.duration = duration_days.map(Period::Days).or(in_calendar_units);
            });
        }
        BrandEvent::ProductRequirementsChanged { product_id, requires } => {
            brand.change_product(product_id, at, |product| product.requires = requires);
        }
        BrandEvent::ProductPlanChanged { product_id, plan } => {
            brand.change_product(product_id, at, |product| {
                product.prices = Vec::from_iter(plan.map(Price::from))
            });
            brand.list_product(product_id);
        }
        BrandEvent::ProductPricesChanged { product_id, prices, seats_per_unit } => {
            brand.change_product(product_id, at, |product| {
                (product.prices, product.seats_per_unit) = (prices, seats_per_unit)
            });
            brand.list_product(product_id);
        }
        BrandEvent::ProductEditionChanged { product_id, edition_of } => {
            brand.change_product(product_id, at, |product| product.edition_of = edition_of);
        }
        BrandEvent::ProductDurationChanged { product_id, duration } => {
            brand.change_product(product_id, at, |product| product.duration = duration);
        }
        BrandEvent::ProductUpdatesChanged { product_id, updates_days } => {
            brand.change_product(product_id, at, |product| product.updates_days = updates_days);
        }
        BrandEvent::ProductTrialChanged { product_id, trial_days } => {
            brand.change_product(product_id, at, |product| product.trial_days = trial_days);
        }
        BrandEvent::ProductOfflineChanged { product_id, offline } => {
            brand.change_product(product_id, at, |product| product.offline = offline);
        }
        BrandEvent::ProductOfflineActivationChanged { product_id, offline_activation_days: days } => {
            brand.change_product(product_id, at, |product| product.offline_activation_days = days);
        }
        BrandEvent::ProductArchived { product_id } => {
            brand.change_product(product_id, at, |product| product.is_archived = true);
        }
        BrandEvent::ProductUnarchived { product_id } => {
            brand.change_product(product_id, at, |product| product.is_archived = false);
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
        BrandEvent::ReleasePublished { release, audience, file } => {
            let mut release = Release::new(release, audience, file.map(|kind| *kind), at);
            let withdrawn = brand.withdrawn_versions.get(&release.product_id);
            release.first_published_at =
                *withdrawn.and_then(|versions| versions.get(&release.version)).unwrap_or(&at);
            brand.index.releases.insert(&release);
            brand.releases.insert_mut(release.id, release);
        }
        BrandEvent::ReleaseFileAdded { release_id, file } => {
            if let Some(release) = brand.releases.get_mut(&release_id) {
                release.files.push(*file);
                brand.index.releases.insert(release);
            }
        }
        BrandEvent::ReleaseAudienceChanged { release_id, audience } => {
            if let Some(release) = brand.releases.get_mut(&release_id) {
                release.audience = audience;
            }
        }
        BrandEvent::ReleaseWithdrawn { release_id, .. } => {
            if let Some(release) = brand.releases.get(&release_id) {
                brand.index.releases.remove(release);
                let versions = brand.withdrawn_versions.get(&release.product_id).cloned().unwrap_or_default();
                let versions = versions.insert(release.version.clone(), release.first_published_at);
                brand.withdrawn_versions.insert_mut(release.product_id, versions);
            }
            brand.releases.remove_mut(&release_id);
        }
        BrandEvent::BundleAdded { bundle_id: id, slug, name, product_ids } => {
            brand.index.bundle_by_slug.insert_mut(slug.clone(), id);
            brand
                .bundles
                .insert_mut(id, Bundle { id, slug, name, product_ids, prices: Vec::new(), created_at: at });
        }
        BrandEvent::BundleChanged { bundle_id, name, product_ids } => {
            if let Some(bundle) = brand.bundles.get_mut(&bundle_id) {
                (bundle.name, bundle.product_ids) = (name, product_ids);
            }
        }
        BrandEvent::BundlePricesChanged { bundle_id, prices } => {
            if let Some(bundle) = brand.bundles.get_mut(&bundle_id) {
                bundle.prices = prices;
            }
            brand.list_bundle(bundle_id);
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
        BrandEvent::ApiKeyIssued { api_key_id: id, hash, scope, name, expires_at } => {
            brand.api_key_by_hash.insert_mut(hash, id);
            let name = name.map(|name| name.id);
            brand
                .api_keys
                .insert_mut(id, ApiKey { id, scope, name, created_at: at, expires_at, revoked_at: None });
        }
        BrandEvent::StaffAdded { staff: record, role } => {
            brand.staff.insert_mut(record.id, StaffMember { record, role: Some(role), added_at: at });
        }
        BrandEvent::StaffRoleChanged { staff_id, role } => brand.set_role(staff_id, Some(role)),
        BrandEvent::StaffRemoved { staff_id } => brand.set_role(staff_id, None),
        BrandEvent::StaffErased { staff_id } => {
            brand.staff.remove_mut(&staff_id);
        }
        BrandEvent::CustomerMailTurnedOn => brand.mails_customers_since = Some(at),
        BrandEvent::CustomerMailTurnedOff => brand.mails_customers_since = None,
        BrandEvent::BillingSettingsChanged(settings) => brand.billing = settings,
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

impl Brand {
    fn set_role(&mut self, staff_id: VaultId, role: Option<StaffRole>) {
        if let Some(member) = self.staff.get_mut(&staff_id) {
            member.role = role;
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
