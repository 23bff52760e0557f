//! Products that are provisioned together.

use serde::{Deserialize, Serialize};

use super::price::check_prices;
use super::{Brand, BrandEvent, Price, Product};
use crate::{BundleId, ProductId, Refusal, Timestamp, text};

const PRODUCTS_MAX: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bundle {
    pub id: BundleId,
    pub slug: String,
    pub name: String,
    pub product_ids: Vec<ProductId>,
    /// An outcome that an earlier release stored lacks it.
    #[serde(default)]
    pub prices: Vec<Price>,
    pub created_at: Timestamp,
}

#[derive(Clone)]
pub struct NewBundle {
    pub slug: String,
    pub name: String,
    pub product_slugs: Vec<String>,
    pub prices: Vec<Price>,
}

impl Brand {
    pub fn bundle(&self, slug: &str) -> Result<&Bundle, Refusal> {
        self.index.bundle_by_slug.get(slug).and_then(|id| self.bundles.get(id)).ok_or(Refusal::BundleNotFound)
    }
}

pub(super) fn add(brand: &Brand, bundle_id: BundleId, new: NewBundle) -> Result<Vec<BrandEvent>, Refusal> {
    let NewBundle { slug, name, product_slugs, prices } = new;
    text::check_slug(&slug).map_err(Refusal::invalid("slug"))?;
    text::check_name(&name).map_err(Refusal::invalid("name"))?;
    if !(1..=PRODUCTS_MAX).contains(&product_slugs.len()) {
        return Err(Refusal::invalid("product_slugs")(format!("must have from 1 to {PRODUCTS_MAX} items")));
    }
    let mut products = Vec::<&Product>::new();
    for product in &product_slugs {
        let product = brand.product(product)?;
        product.require_not_archived()?;
        if let Some(earlier) = products.iter().find(|earlier| earlier.software_id() == product.software_id())
        {
            return Err(Refusal::invalid("product_slugs")(match earlier.id == product.id {
                true => format!("names {} twice", product.slug),
                false => format!("names {} and {}, which are the same software", earlier.slug, product.slug),
            }));
        }
        products.push(product);
    }
    if brand.bundle(&slug).is_ok() {
        return Err(Refusal::BundleAlreadyExists { slug });
    }
    let product_ids = products.iter().map(|product| product.id).collect();
    let priced = set_prices(brand, bundle_id, &[], prices)?;
    Ok([BrandEvent::BundleAdded { bundle_id, slug, name, product_ids }].into_iter().chain(priced).collect())
}

pub(super) fn set_prices(
    brand: &Brand,
    bundle_id: BundleId,
    old: &[Price],
    prices: Vec<Price>,
) -> Result<Option<BrandEvent>, Refusal> {
    check_prices(&prices)?;
    brand.require_own_prices(bundle_id.0, &prices, old)?;
    Ok((prices != old).then_some(BrandEvent::BundlePricesChanged { bundle_id, prices }))
}
