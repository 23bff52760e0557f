//! Brands and their products.

use futures::{StreamExt, TryStreamExt, stream};
use ledger_domain::brand::{Brand, BrandCommand, Product, ProductChange, Scope, starter_plans};
use ledger_domain::license_key::{Amendment, KeyCommand, LicenseKey};
use ledger_domain::{BrandId, KeyFormat, ProductId, Refusal, TermsChange};
use ledger_projections::queries::{KeysetPage, licenses};
use uuid::Uuid;

use super::api_keys::issue_api_key;
use super::brand_stream;
use crate::access::{Actor, Author};
use crate::error::Claim;
use crate::stream::Stream;
use crate::write::Unit;
use crate::{Error, Ledger, LicenseRow, Manager, Origin, Page, PageRequest, Reader, Result};

const LICENSES_READ_AT_ONCE: u32 = 1_000;
/// Enough to fill batches, and few enough to leave room in the queue for other writes.
const LICENSES_AMENDED_AT_ONCE: usize = 64;

pub struct NewBrand {
    pub slug: String,
    pub name: String,
    pub key_format: KeyFormat,
    pub starter_plans: bool,
}

impl Ledger {
    /// Gives the brand's first API key.
    pub async fn create_brand(&self, new: NewBrand) -> Result<String> {
        let NewBrand { slug, name, key_format, starter_plans: with_plans } = new;
        let brand_id = BrandId(Uuid::new_v4());
        let author = Author { brand: brand_id, actor: Actor::Operator, origin: Origin::internal() };
        let taken = Refusal::BrandAlreadyExists { slug: slug.clone() };
        let created = self.write(author, Vec::new(), move |unit| {
            let (slug, name) = (slug.clone(), name.clone());
            unit.execute::<Brand>(brand_id, BrandCommand::Create { brand_id, slug, name, key_format })?;
            for (slug, settings) in starter_plans().into_iter().filter(|_| with_plans) {
                add_product(unit, slug, settings)?;
            }
            Ok(issue_api_key(unit, Scope::Brand, None)?.api_key)
        });
        created.await.map_err(|error| match error {
            Error::Taken(Claim::BrandSlug) => taken.into(),
            other => other,
        })
    }

    pub async fn add_product(
        &self,
        manager: &Manager,
        slug: String,
        settings: ProductChange,
    ) -> Result<Product> {
        let author = manager.author();
        let add = move |unit: &mut Unit<'_>| add_product(unit, slug.clone(), settings.clone());
        self.once(&author, self.write(author, brand_stream(author.brand), add)).await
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
        let (ledger, author, terms) = (self.clone(), manager.author(), change.terms.clone());
        let decide = move |unit: &mut Unit<'_>| {
            let command = BrandCommand::ChangeProduct { slug: slug.clone(), change: change.clone() };
            unit.execute::<Brand>(author.brand, command)?;
            Ok(unit.brand()?.product(&slug)?.clone())
        };
        if !apply_to_existing || terms == TermsChange::default() {
            return self.once(&author, self.write(author, brand_stream(author.brand), decide)).await;
        }
        let steps = async move {
            let product = ledger.write(author.without_receipt(), brand_stream(author.brand), decide).await?;
            ledger.amend_licenses_of(author.without_receipt(), product.id, terms).await?;
            ledger.write(author, Vec::new(), move |_| Ok(product.clone())).await
        };
        let detached = async { tokio::spawn(steps).await? };
        self.once(&author, detached).await
    }

    /// Says whether it is on afterwards. `None` leaves it as it is.
    pub async fn set_customer_mail(&self, manager: &Manager, is_on: Option<bool>) -> Result<bool> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| {
            if let Some(is_on) = is_on {
                unit.execute::<Brand>(author.brand, BrandCommand::SetCustomerMail { is_on })?;
            }
            Ok(unit.brand()?.mails_customers_since.is_some())
        };
        self.once(&author, self.write(author, brand_stream(author.brand), decide)).await
    }

    pub fn products(&self, reader: &Reader, page: PageRequest) -> Page<Product> {
        page.cut(reader.brand.products.values().cloned(), |product| product.id.0)
    }

    async fn amend_licenses_of(&self, author: Author, product: ProductId, terms: TermsChange) -> Result<()> {
        let filter = licenses::Filter { product: Some(product), ..Default::default() };
        let mut window = KeysetPage { after: None, limit: LICENSES_READ_AT_ONCE };
        loop {
            let read =
                async |connection: &mut _| licenses::of_brand(connection, author.brand, filter, window).await;
            let found = self.0.database.run("licenses", read).await?;
            let Some(last) = found.last() else { return Ok(()) };
            window.after = Some(last.license.id.0);
            stream::iter(found)
                .map(|owned| self.amend_terms(author, owned.license, terms.clone()))
                .buffer_unordered(LICENSES_AMENDED_AT_ONCE)
                .try_collect::<()>()
                .await?;
        }
    }

    async fn amend_terms(&self, author: Author, license: LicenseRow, terms: TermsChange) -> Result<()> {
        let LicenseRow { id: license_id, license_key_id: key, product_id, .. } = license;
        let decide = move |unit: &mut Unit<'_>| {
            // It may have changed plan since it was listed.
            if unit.state::<LicenseKey>(key)?.license(license_id)?.product_id == product_id {
                let amendment = Box::new(Amendment { terms: terms.clone(), ..Amendment::default() });
                unit.execute::<LicenseKey>(key, KeyCommand::Amend { license_id, amendment, reason: None })?;
            }
            Ok(())
        };
        self.write(author, vec![Stream::empty::<LicenseKey>(key)], decide).await
    }
}

fn add_product(unit: &mut Unit<'_>, slug: String, settings: ProductChange) -> Result<Product> {
    let (brand, product_id) = (unit.brand()?.id, ProductId(Uuid::now_v7()));
    unit.execute::<Brand>(brand, BrandCommand::AddProduct { product_id, slug, settings })?;
    Ok(unit.brand()?.product_by_id(product_id)?.clone())
}
