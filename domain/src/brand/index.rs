//! Finds a brand's products, releases and bundles by something other than their ids.

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};
use uuid::Uuid;

use super::external_ids::fold_name;
use super::releases::ReleaseIndex;
use super::{Brand, Product};
use crate::{BundleId, ProductId};

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Index {
    products: RedBlackTreeSetSync<(Attribute, ProductId)>,
    pub releases: ReleaseIndex,
    pub bundle_by_slug: RedBlackTreeMapSync<String, BundleId>,
}

/// What a product is found by. Several products may have the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Attribute {
    FloatingSeats,
    ConfirmedDeactivation,
    Priced,
    EditionOf(ProductId),
    EddItem(u64),
    LemonSqueezyProduct(u64),
    WooCommerceProduct(u64),
    /// Of its name, or of its own slug.
    FoldedName(String),
}

fn attributes(product: &Product) -> impl Iterator<Item = Attribute> {
    let Product { slug, name, external_ids, policies, prices, edition_of, .. } = product;
    let attributes = [
        product.lease_terms().map(|_| Attribute::FloatingSeats),
        policies.confirm_deactivation.then_some(Attribute::ConfirmedDeactivation),
        prices.first().map(|_| Attribute::Priced),
        edition_of.as_ref().map(|base| Attribute::EditionOf(base.id)),
        external_ids.edd_item_id.map(Attribute::EddItem),
        external_ids.lemon_squeezy_product_id.map(Attribute::LemonSqueezyProduct),
        external_ids.woocommerce_product_id.map(Attribute::WooCommerceProduct),
        Some(Attribute::FoldedName(fold_name(name))),
        Some(Attribute::FoldedName(fold_name(slug))),
    ];
    attributes.into_iter().flatten()
}

impl Index {
    pub fn insert_product(&mut self, product: &Product) {
        for attribute in attributes(product) {
            self.products.insert_mut((attribute, product.id));
        }
    }

    pub fn remove_product(&mut self, product: &Product) {
        for attribute in attributes(product) {
            self.products.remove_mut(&(attribute, product.id));
        }
    }
}

impl Brand {
    /// Oldest first.
    pub(crate) fn products_with(&self, attribute: Attribute) -> impl Iterator<Item = &Product> {
        let all = (attribute.clone(), ProductId(Uuid::nil()))..=(attribute, ProductId(Uuid::max()));
        self.index.products.range(all).filter_map(|(_, id)| self.products.get(id))
    }

    pub(super) fn derive_fields(&mut self) {
        self.products.values().for_each(|product| self.index.insert_product(product));
        self.releases.values().for_each(|release| self.index.releases.insert(release));
        for bundle in self.bundles.values() {
            self.index.bundle_by_slug.insert_mut(bundle.slug.clone(), bundle.id);
        }
    }
}
