//! Products that are provisioned together.

use serde::{Deserialize, Serialize};

use super::price::check_prices;
use super::{Brand, BrandEvent, Price, Product, stripe_ids};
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

/// New values for parts of a bundle; `None` leaves one as it is.
#[derive(Clone, Default)]
pub struct BundleChange {
    pub name: Option<String>,
    pub product_slugs: Option<Vec<String>>,
    pub prices: Option<Vec<Price>>,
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
    let product_ids = select_products(brand, &product_slugs, &[])?;
    if brand.bundle(&slug).is_ok() {
        return Err(Refusal::BundleAlreadyExists { slug });
    }
    let priced = set_prices(brand, bundle_id, &[], prices)?;
    Ok([BrandEvent::BundleAdded { bundle_id, slug, name, product_ids }].into_iter().chain(priced).collect())
}

/// A Stripe price buys the same products for good, since its buyers' licenses follow from it.
pub(super) fn change(brand: &Brand, old: &Bundle, change: BundleChange) -> Result<Vec<BrandEvent>, Refusal> {
    let (bundle_id, name) = (old.id, change.name.unwrap_or_else(|| old.name.clone()));
    text::check_name(&name).map_err(Refusal::invalid("name"))?;
    let selected =
        change.product_slugs.map(|slugs| select_products(brand, &slugs, &old.product_ids)).transpose()?;
    let product_ids =
        selected.filter(|ids| !are_same(ids, &old.product_ids)).unwrap_or_else(|| old.product_ids.clone());
    let prices = change.prices.unwrap_or_else(|| old.prices.clone());
    let sells_others = |id: &&str| {
        brand.listing(id).is_some_and(|sold| {
            sold.bundle_id == Some(bundle_id) && !are_same(&sold.product_ids, &product_ids)
        })
    };
    if let Some(price_id) = stripe_ids(&prices).find(sells_others) {
        let field = if product_ids == old.product_ids { "prices" } else { "product_slugs" };
        return Err(Refusal::invalid(field)(format!(
            "the Stripe price {price_id} has sold other products; remove it from the bundle, and use a new one"
        )));
    }
    let priced = set_prices(brand, bundle_id, &old.prices, prices)?;
    let differs = (&name, &product_ids) != (&old.name, &old.product_ids);
    Ok(differs
        .then_some(BrandEvent::BundleChanged { bundle_id, name, product_ids })
        .into_iter()
        .chain(priced)
        .collect())
}

fn are_same(some: &[ProductId], others: &[ProductId]) -> bool {
    some.len() == others.len() && some.iter().all(|id| others.contains(id))
}

/// A product that is archived passes only if it is `kept`.
fn select_products(brand: &Brand, slugs: &[String], kept: &[ProductId]) -> Result<Vec<ProductId>, Refusal> {
    if !(1..=PRODUCTS_MAX).contains(&slugs.len()) {
        return Err(Refusal::invalid("product_slugs")(format!("must have from 1 to {PRODUCTS_MAX} items")));
    }
    let mut products = Vec::<&Product>::new();
    for slug in slugs {
        let product = brand.product(slug)?;
        if !kept.contains(&product.id) {
            product.require_not_archived()?;
        }
        if let Some(earlier) = products.iter().find(|earlier| earlier.software_id() == product.software_id())
        {
            return Err(Refusal::invalid("product_slugs")(match earlier.id == product.id {
                true => format!("names {} twice", product.slug),
                false => format!("names {} and {}, which are the same software", earlier.slug, product.slug),
            }));
        }
        products.push(product);
    }
    Ok(products.iter().map(|product| product.id).collect())
}

fn set_prices(
    brand: &Brand,
    bundle_id: BundleId,
    old: &[Price],
    prices: Vec<Price>,
) -> Result<Option<BrandEvent>, Refusal> {
    check_prices(&prices)?;
    brand.require_own_prices(bundle_id.0, &prices, old)?;
    Ok((prices != old).then_some(BrandEvent::BundlePricesChanged { bundle_id, prices }))
}
