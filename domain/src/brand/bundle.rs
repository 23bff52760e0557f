//! Products that are provisioned together.

use serde::{Deserialize, Serialize};

use super::{Brand, BrandEvent};
use crate::{BundleId, ProductId, Refusal, Timestamp, text};

const PRODUCTS_MAX: usize = 100;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bundle {
    pub id: BundleId,
    pub slug: String,
    pub name: String,
    pub product_ids: Vec<ProductId>,
    pub created_at: Timestamp,
}

#[derive(Clone)]
pub struct NewBundle {
    pub slug: String,
    pub name: String,
    pub product_slugs: Vec<String>,
}

impl Brand {
    pub fn bundle(&self, slug: &str) -> Result<&Bundle, Refusal> {
        self.index.bundle_by_slug.get(slug).and_then(|id| self.bundles.get(id)).ok_or(Refusal::BundleNotFound)
    }
}

pub(super) fn add(brand: &Brand, bundle_id: BundleId, new: NewBundle) -> Result<BrandEvent, Refusal> {
    let NewBundle { slug, name, product_slugs } = new;
    text::check_slug(&slug).map_err(Refusal::invalid("slug"))?;
    text::check_name(&name).map_err(Refusal::invalid("name"))?;
    if !(1..=PRODUCTS_MAX).contains(&product_slugs.len()) {
        return Err(Refusal::invalid("product_slugs")(format!("must have from 1 to {PRODUCTS_MAX} items")));
    }
    let mut product_ids = Vec::new();
    for product in &product_slugs {
        let id = brand.product(product)?.id;
        if product_ids.contains(&id) {
            return Err(Refusal::invalid("product_slugs")(format!("names {product} twice")));
        }
        product_ids.push(id);
    }
    if brand.bundle(&slug).is_ok() {
        return Err(Refusal::BundleAlreadyExists { slug });
    }
    Ok(BrandEvent::BundleAdded { bundle_id, slug, name, product_ids })
}
