//! Adding, changing and listing products.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use ledger_domain::brand::{Brand, BrandCommand, Plan, Price, PricesChange, Product, ProductChange};
use ledger_domain::license_key::{Amendment, KeyCommand, LicenseKey};
use ledger_domain::{Actor, BrandId, Period, ProductId, TermsChange};
use ledger_projections::queries::{KeysetPage, license_lists};
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Catalog;
use crate::identity::{Manager, Reader};
use crate::{LicenseRow, Page, Pagination};

const LICENSES_READ_AT_ONCE: u32 = 1_000;
/// Enough to fill batches, and few enough to leave room in the queue for other writes.
const LICENSES_AMENDED_AT_ONCE: usize = 64;

impl Catalog {
    pub async fn add_product(
        &self,
        manager: &Manager,
        slug: String,
        settings: ProductChange,
    ) -> Result<Product> {
        self.writer
            .write_idempotent(manager.write_context(), AddProduct { slug, settings })
            .await
            .map(Product::from)
    }

    /// `for_existing` are the terms that also go to each license of the product; it returns how many that changed. That
    /// takes many commits; it goes on if the caller leaves, and repeating the request completes one that was cut short.
    pub async fn change_product(
        &self,
        manager: &Manager,
        slug: String,
        change: ProductChange,
        for_existing: TermsChange,
    ) -> Result<(Product, u64)> {
        let (catalog, context, command) =
            (self.clone(), manager.write_context(), ChangeProduct { slug, change });
        if for_existing == TermsChange::default() {
            return Ok((self.writer.write_idempotent(context, command).await?.into(), 0));
        }
        let steps = async move {
            let mut stored = catalog.writer.write(context.without_idempotency(), command).await?;
            stored.licenses_changed = catalog
                .amend_licenses_of(context.without_idempotency(), stored.product.id, for_existing)
                .await?;
            catalog.writer.store_outcome(context, Ok(stored)).await
        };
        let stored = self.writer.idempotent(&context, async { tokio::spawn(steps).await? }).await?;
        let licenses_changed = stored.licenses_changed;
        Ok((stored.into(), licenses_changed))
    }

    /// Sets the Stripe price of the product's first price, as the operator. Returns the brand after the change.
    pub async fn set_stripe_price(&self, brand: BrandId, slug: &str, price_id: &str) -> Result<Arc<Brand>> {
        let command = SetStripePrice { slug: slug.to_owned(), price_id: price_id.to_owned() };
        self.writer.write(WriteContext::internal(brand, Actor::Operator), command).await
    }

    async fn amend_licenses_of(
        &self,
        context: WriteContext,
        product: ProductId,
        terms: TermsChange,
    ) -> Result<u64> {
        let mut changed = 0;
        let filter = license_lists::Filter { product: Some(product), ..Default::default() };
        let mut keyset = KeysetPage { after: None, limit: LICENSES_READ_AT_ONCE };
        loop {
            let read = async |connection: &mut _| {
                license_lists::in_id_order(connection, context.brand, &filter, keyset).await
            };
            let found = self.database.run("licenses", read).await?;
            let Some(last) = found.last() else { return Ok(changed) };
            keyset.after = Some(last.license.id.0);
            changed += stream::iter(found)
                .map(|owned| {
                    self.writer.write(context, ApplyTerms { license: owned.license, terms: terms.clone() })
                })
                .buffer_unordered(LICENSES_AMENDED_AT_ONCE)
                .try_fold(0, async |count, is_changed| Ok(count + u64::from(is_changed)))
                .await?;
        }
    }
}

impl Reader {
    pub fn products(&self, page: Pagination) -> Page<Product> {
        let rest = self.brand.products.range(ProductId(page.start())..);
        page.select(rest.map(|(_, product)| product.clone()), |product| product.id.0)
    }
}

/// A product as an idempotency record holds it. In those of format 1, its duration and price are the next two fields.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredProduct {
    #[serde(flatten)]
    product: Product,
    duration_days: Option<u32>,
    plan: Option<Plan>,
    #[serde(default)]
    licenses_changed: u64,
}

impl StoredProduct {
    fn of(product: &Product) -> Self {
        Self { product: product.clone(), duration_days: None, plan: None, licenses_changed: 0 }
    }
}

impl From<StoredProduct> for Product {
    fn from(StoredProduct { mut product, duration_days, plan, .. }: StoredProduct) -> Self {
        product.duration = product.duration.or(duration_days.map(Period::Days));
        product.prices.extend(plan.map(Price::from));
        product
    }
}

pub(super) struct AddProduct {
    pub slug: String,
    pub settings: ProductChange,
}

impl Command for AddProduct {
    type Outcome = StoredProduct;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<StoredProduct> {
        let (product_id, slug, settings) =
            (ProductId(Uuid::now_v7()), self.slug.clone(), self.settings.clone());
        work.execute::<Brand>(work.brand_id(), BrandCommand::AddProduct { product_id, slug, settings })?;
        Ok(StoredProduct::of(work.brand()?.product_by_id(product_id)?))
    }
}

struct ChangeProduct {
    slug: String,
    change: ProductChange,
}

impl Command for ChangeProduct {
    type Outcome = StoredProduct;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<StoredProduct> {
        let command = BrandCommand::ChangeProduct { slug: self.slug.clone(), change: self.change.clone() };
        work.execute::<Brand>(work.brand_id(), command)?;
        Ok(StoredProduct::of(work.brand()?.product(&self.slug)?))
    }
}

/// Gives one license its product's new terms. Its outcome is whether that changed it.
struct ApplyTerms {
    license: LicenseRow,
    terms: TermsChange,
}

impl Command for ApplyTerms {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.license.license_key_id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        let LicenseRow { id: license_id, license_key_id: key, product_id, .. } = self.license;
        let state = work.state::<LicenseKey>(key)?;
        // The license may have moved to another product since it was listed.
        if state.is_erased() || state.license(license_id)?.product_id != product_id {
            return Ok(false);
        }
        let amendment = Box::new(Amendment { terms: self.terms.clone(), ..Amendment::default() });
        work.execute::<LicenseKey>(key, KeyCommand::Amend { license_id, amendment, reason: None })
    }
}

struct SetStripePrice {
    slug: String,
    price_id: String,
}

impl Command for SetStripePrice {
    type Outcome = Arc<Brand>;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Arc<Brand>> {
        let plan = work.brand()?.product(&self.slug)?.prices.first().cloned().unwrap_or_default();
        let plan = Price { stripe_price_id: Some(self.price_id.clone()), ..plan };
        let change = ProductChange { prices: Some(PricesChange::Plan(plan)), ..ProductChange::default() };
        ChangeProduct { slug: self.slug.clone(), change }.decide(work)?;
        Ok(Arc::new(work.brand()?.clone()))
    }
}
