//! How other systems, and the clients that were written for them, name a product.

mod names;

use serde::{Deserialize, Serialize};

pub(super) use names::fold_name;

use super::{Attribute, Brand, Bundle, Product};
use crate::Refusal;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ExternalIds {
    pub edd_item_id: Option<u64>,
    /// Which of the download's variable prices this edition is. An event with it has version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edd_price_id: Option<u64>,
    pub lemon_squeezy_store_id: Option<u64>,
    pub lemon_squeezy_product_id: Option<u64>,
    pub lemon_squeezy_variant_id: Option<u64>,
    pub woocommerce_product_id: Option<u64>,
}

impl Brand {
    /// The products that `name` can refer to: the one with that slug, else those with exactly that name, else those
    /// whose name or slug is spelled alike.
    pub fn products_named(&self, name: &str) -> Vec<&Product> {
        if let Ok(product) = self.product(name) {
            return vec![product];
        }
        let similar = || self.products_with(Attribute::FoldedName(fold_name(name)));
        let exact = Vec::from_iter(similar().filter(|product| product.name == name));
        if exact.is_empty() {
            similar().filter(|product| product.matches_name(name)).collect()
        } else {
            exact
        }
    }

    /// The first bundle whose name or slug is spelled like `name`.
    pub fn bundle_named(&self, name: &str) -> Option<&Bundle> {
        self.bundles.values().find(|bundle| is_spelled_like(name, [&bundle.name, &bundle.slug]))
    }

    /// Whether the product has this name, or ever had. Installed copies go on sending the name that they shipped with.
    pub fn has_had_name(&self, product: &Product, name: &str) -> bool {
        let former = self.former_labels.get(&product.id).into_iter().flat_map(|labels| labels.values());
        product.matches_name(name) || is_spelled_like(name, former.map(|label| &label.name))
    }

    /// Editions may repeat their base's item id, and then it is the base's.
    pub fn product_with_edd_id(&self, id: u64) -> Option<&Product> {
        self.products_with(Attribute::EddItem(id)).min_by_key(|product| product.edition_of.is_some())
    }

    /// The product's own item id or, for an edition without one, its base's.
    pub fn edd_item_id_of(&self, product: &Product) -> Option<u64> {
        let base = || self.products.get(&product.software_id())?.external_ids.edd_item_id;
        product.external_ids.edd_item_id.or_else(base)
    }

    /// The products that stand for the variable prices of the same download as `product`, which may be among them.
    pub fn edd_prices_of(&self, product: &Product) -> impl Iterator<Item = &Product> {
        let (base, item_id) = (product.software_id(), self.edd_item_id_of(product));
        let software = self.products.get(&base).into_iter().chain(self.editions_of(base));
        software.filter(move |other| {
            let is_same_download = self.edd_item_id_of(other).zip(item_id).is_none_or(|(a, b)| a == b);
            other.external_ids.edd_price_id.is_some() && is_same_download
        })
    }

    pub fn products_with_lemon_squeezy_id(&self, id: u64) -> impl Iterator<Item = &Product> {
        self.products_with(Attribute::LemonSqueezyProduct(id))
    }

    pub fn products_with_woocommerce_id(&self, id: u64) -> impl Iterator<Item = &Product> {
        self.products_with(Attribute::WooCommerceProduct(id))
    }

    /// An item id and a price id together name one product, and an item id names one piece of software.
    pub(super) fn require_unique_edd_id(&self, product: &Product) -> Result<(), Refusal> {
        let ExternalIds { edd_item_id, edd_price_id, .. } = product.external_ids;
        let is_other = |other: &&Product| other.id != product.id;
        let has_its_price = |other: &&Product| other.external_ids.edd_price_id == edd_price_id;
        if let Some(other) = self.edd_prices_of(product).filter(is_other).find(has_its_price) {
            return Err(Refusal::invalid("external_ids.edd_price_id")(format!(
                "is that of {} already",
                other.slug
            )));
        }
        let sharing = edd_item_id.into_iter().flat_map(|id| self.products_with(Attribute::EddItem(id)));
        match sharing
            .filter(is_other)
            .find(|other| other.software_id() != product.software_id() || has_its_price(other))
        {
            Some(other) => Err(Refusal::invalid("external_ids.edd_item_id")(format!(
                "is that of {} already; only an edition with its own price id can share it",
                other.slug
            ))),
            None => Ok(()),
        }
    }
}

impl Product {
    pub fn matches_name(&self, name: &str) -> bool {
        is_spelled_like(name, [&self.name, &self.slug])
    }
}

/// A name without a letter or digit is like nothing but itself.
fn is_spelled_like<'name>(name: &str, candidates: impl IntoIterator<Item = &'name String>) -> bool {
    let folded = fold_name(name);
    candidates.into_iter().any(|own| own == name || !folded.is_empty() && fold_name(own) == folded)
}
