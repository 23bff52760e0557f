//! Editions: products that are tiers of the same software.

use std::ops::Deref;

use serde::{Deserialize, Serialize};

use super::{Attribute, Brand, Product};
use crate::{ProductId, Refusal, Timestamp};

const EDITIONS_MAX: usize = 50;

/// The product that another is an edition of. It is never an edition itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BaseProduct {
    pub id: ProductId,
    pub slug: String,
}

/// A product with the others that are the same software, which is all that a key's rules need of the catalog.
#[derive(Clone, Debug, PartialEq)]
pub struct CatalogEntry {
    pub product: Product,
    /// Its base and that one's other editions or, for a base, its editions.
    pub other_editions: Vec<ProductId>,
}

impl CatalogEntry {
    pub fn is_same_software(&self, product: ProductId) -> bool {
        product == self.id || self.other_editions.contains(&product)
    }
}

impl Deref for CatalogEntry {
    type Target = Product;

    fn deref(&self) -> &Product {
        &self.product
    }
}

/// The product that installed software names, and so the licenses that it accepts.
#[derive(Clone, Debug)]
pub struct NamedProduct {
    id: ProductId,
    is_base: bool,
    other_editions: Vec<ProductId>,
}

impl NamedProduct {
    /// Software that names a base accepts all its editions. Software that names an edition accepts a license that was
    /// moved from it to another, so that no change of plan locks a copy out, and yet a lower tier does not open it.
    pub fn accepts(&self, product: ProductId, former_products: &[ProductId]) -> bool {
        product == self.id
            || self.other_editions.contains(&product) && (self.is_base || former_products.contains(&self.id))
    }
}

impl Product {
    /// Its base's id or, if it is no edition, its own.
    pub fn software_id(&self) -> ProductId {
        self.edition_of.as_ref().map_or(self.id, |base| base.id)
    }
}

impl Brand {
    /// Oldest first.
    pub fn editions_of(&self, base: ProductId) -> impl Iterator<Item = &Product> {
        self.products_with(Attribute::EditionOf(base))
    }

    pub fn entry(&self, product: &Product) -> CatalogEntry {
        CatalogEntry { product: product.clone(), other_editions: self.other_editions(product) }
    }

    pub fn named_product(&self, product: &Product) -> NamedProduct {
        NamedProduct {
            id: product.id,
            is_base: product.edition_of.is_none(),
            other_editions: self.other_editions(product),
        }
    }

    /// The products that software may name to use a license: the license's own first, and then its base.
    pub fn products_accepting<'brand>(
        &'brand self,
        product: ProductId,
        former_products: &'brand [ProductId],
    ) -> impl Iterator<Item = &'brand Product> {
        let base = self.products.get(&product).and_then(|own| own.edition_of.as_ref()).map(|base| base.id);
        let candidates = [product].into_iter().chain(base).chain(former_products.iter().copied());
        candidates
            .filter_map(|id| self.products.get(&id))
            .filter(move |named| self.named_product(named).accepts(product, former_products))
    }

    /// As [`Brand::named_product`] at a past instant, as far as it concerns the products `among`.
    pub fn named_product_at(
        &self,
        id: ProductId,
        among: impl Iterator<Item = ProductId>,
        at: Timestamp,
    ) -> Result<NamedProduct, Refusal> {
        let software_of = |id| Ok::<_, Refusal>(self.label_at(id, at)?.edition_of.map_or(id, |base| base.id));
        let software = software_of(id)?;
        let other_editions = among.filter(|other| software_of(*other) == Ok(software)).collect();
        Ok(NamedProduct { id, is_base: software == id, other_editions })
    }

    fn other_editions(&self, product: &Product) -> Vec<ProductId> {
        let base = product.software_id();
        let all = self.editions_of(base).map(|edition| edition.id).chain([base]);
        all.filter(|id| *id != product.id).collect()
    }

    /// A request that names no product is judged by its license's own, so an edition cannot ask for less than its base.
    pub(super) fn require_api_key_on_editions(&self, product: &Product) -> Result<(), Refusal> {
        let problem = match &product.edition_of {
            Some(base) if self.product_by_id(base.id)?.requires.api_key && !product.requires.api_key => {
                Some(format!("must be on for an edition of {}, which requires an API key", base.slug))
            }
            Some(_) => None,
            None => self
                .editions_of(product.id)
                .find(|edition| product.requires.api_key && !edition.requires.api_key)
                .map(|edition| format!("must first be turned on for the edition {}", edition.slug)),
        };
        problem.map_or(Ok(()), Err).map_err(Refusal::invalid("require_api_key"))
    }

    /// Checks that `product` can be an edition of the product with this slug.
    pub(super) fn base_for(&self, product: &Product, slug: &str) -> Result<BaseProduct, Refusal> {
        let refuse = |problem: String| Err(Refusal::invalid("edition_of")(problem));
        if slug == product.slug {
            return refuse("names the product itself".to_owned());
        }
        let Ok(base) = self.product(slug) else { return refuse("is the slug of no product".to_owned()) };
        if let Some(its_base) = &base.edition_of {
            return refuse(format!("names an edition; name its base, {}", its_base.slug));
        }
        if let Some(edition) = self.editions_of(product.id).next() {
            return refuse(format!("cannot be set while {} is an edition of this product", edition.slug));
        }
        if self.editions_of(base.id).filter(|other| other.id != product.id).count() >= EDITIONS_MAX {
            return refuse(format!("would give {slug} more than {EDITIONS_MAX} editions"));
        }
        let software = self.entry(base);
        let has_both = |products: &[ProductId]| {
            products.contains(&product.id)
                && products.iter().any(|id| *id != product.id && software.is_same_software(*id))
        };
        match self.bundles.values().find(|bundle| has_both(&bundle.product_ids)) {
            Some(bundle) => refuse(format!("would put two editions of {slug} in the bundle {}", bundle.slug)),
            None => Ok(BaseProduct { id: base.id, slug: base.slug.clone() }),
        }
    }
}
