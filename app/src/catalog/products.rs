//! Adding, changing and listing products.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use ledger_domain::brand::{Brand, BrandCommand, Plan, Product, ProductChange};
use ledger_domain::license_key::{Amendment, KeyCommand, LicenseKey};
use ledger_domain::{Actor, BrandId, ProductId, TermsChange};
use ledger_projections::queries::{KeysetPage, licenses};
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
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
        self.writer.write_idempotent(manager.write_context(), AddProduct { slug, settings }).await
    }

    /// With `apply_to_existing`, the terms named in the change also go to each license of the product. That takes
    /// many commits; it goes on if the caller leaves, and repeating the request completes one that was cut short.
    pub async fn change_product(
        &self,
        manager: &Manager,
        slug: String,
        change: ProductChange,
        apply_to_existing: bool,
    ) -> Result<Product> {
        let (catalog, context, terms) = (self.clone(), manager.write_context(), change.terms.clone());
        let command = ChangeProduct { slug, change };
        if !apply_to_existing || terms == TermsChange::default() {
            return self.writer.write_idempotent(context, command).await;
        }
        let steps = async move {
            let product = catalog.writer.write(context.without_idempotency(), command).await?;
            catalog.amend_licenses_of(context.without_idempotency(), product.id, terms).await?;
            catalog.writer.store_outcome(context, Ok(product)).await
        };
        let detached = async { tokio::spawn(steps).await? };
        self.writer.idempotent(&context, detached).await
    }

    /// Sets the Stripe price of the product's plan, as the operator. Returns the brand after the change.
    pub async fn set_stripe_price(&self, brand: BrandId, slug: &str, price_id: &str) -> Result<Arc<Brand>> {
        let command = SetStripePrice { slug: slug.to_owned(), price_id: price_id.to_owned() };
        self.writer.write(WriteContext::internal(brand, Actor::Operator), command).await
    }

    async fn amend_licenses_of(
        &self,
        context: WriteContext,
        product: ProductId,
        terms: TermsChange,
    ) -> Result<()> {
        let filter = licenses::Filter { product: Some(product), ..Default::default() };
        let mut keyset = KeysetPage { after: None, limit: LICENSES_READ_AT_ONCE };
        loop {
            let read = async |connection: &mut _| {
                licenses::of_brand(connection, context.brand, filter, keyset).await
            };
            let found = self.database.run("licenses", read).await?;
            let Some(last) = found.last() else { return Ok(()) };
            keyset.after = Some(last.license.id.0);
            stream::iter(found)
                .map(|owned| {
                    self.writer.write(context, ApplyTerms { license: owned.license, terms: terms.clone() })
                })
                .buffer_unordered(LICENSES_AMENDED_AT_ONCE)
                .try_collect::<()>()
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

pub(super) struct AddProduct {
    pub slug: String,
    pub settings: ProductChange,
}

impl Command for AddProduct {
    type Outcome = Product;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Product> {
        let (product_id, slug, settings) =
            (ProductId(Uuid::now_v7()), self.slug.clone(), self.settings.clone());
        work.execute::<Brand>(work.brand_id(), BrandCommand::AddProduct { product_id, slug, settings })?;
        Ok(work.brand()?.product_by_id(product_id)?.clone())
    }
}

struct ChangeProduct {
    slug: String,
    change: ProductChange,
}

impl Command for ChangeProduct {
    type Outcome = Product;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Product> {
        let command = BrandCommand::ChangeProduct { slug: self.slug.clone(), change: self.change.clone() };
        work.execute::<Brand>(work.brand_id(), command)?;
        Ok(work.brand()?.product(&self.slug)?.clone())
    }
}

/// Gives one license its product's new terms.
struct ApplyTerms {
    license: LicenseRow,
    terms: TermsChange,
}

impl Command for ApplyTerms {
    type Outcome = ();

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.license.license_key_id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<()> {
        let LicenseRow { id: license_id, license_key_id: key, product_id, .. } = self.license;
        // The license may have moved to another product since it was listed.
        if work.state::<LicenseKey>(key)?.license(license_id)?.product_id == product_id {
            let amendment = Box::new(Amendment { terms: self.terms.clone(), ..Amendment::default() });
            work.execute::<LicenseKey>(key, KeyCommand::Amend { license_id, amendment, reason: None })?;
        }
        Ok(())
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
        let plan = work.brand()?.product(&self.slug)?.plan.clone().unwrap_or_else(Plan::unpriced);
        let plan = Plan { stripe_price_id: Some(self.price_id.clone()), ..plan };
        let change = ProductChange { plan: Some(Some(plan)), ..ProductChange::default() };
        ChangeProduct { slug: self.slug.clone(), change }.decide(work)?;
        Ok(Arc::new(work.brand()?.clone()))
    }
}
