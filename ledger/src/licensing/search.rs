//! Finding licenses: a brand's own, and a customer's across brands.

use ledger_domain::search::{RecordSearch, Search};
use ledger_domain::{BrandId, Email, Instance, KeyId, LicenseId, Refusal, Status, Timestamp};
use ledger_projections::queries::activations;
use ledger_projections::queries::licenses::{self, Filter, OwnedLicense};
use uuid::Uuid;

use super::{ActivationView, LicenseView};
use crate::write::Unit;
use crate::{Ledger, Page, PageRequest, Reader, Result, vault};

#[derive(Default)]
pub struct LicenseFilter {
    pub status: Option<Status>,
    pub product_slug: Option<String>,
    pub expires_before: Option<Timestamp>,
}

impl Ledger {
    pub async fn licenses(
        &self,
        reader: &Reader,
        filter: LicenseFilter,
        page: PageRequest,
    ) -> Result<Page<LicenseView>> {
        let LicenseFilter { status, product_slug, expires_before } = filter;
        let product =
            product_slug.map(|slug| reader.brand.product(&slug).map(|product| product.id)).transpose()?;
        let (brand, filter) = (reader.brand.id, Filter { status, product, expires_before });
        let read =
            async |connection: &mut _| licenses::of_brand(connection, brand, filter, page.window()).await;
        self.page_of_views(reader, self.0.database.run("licenses", read).await?, page).await
    }

    /// A license, with a page of the activations that hold its seats.
    pub async fn license(
        &self,
        reader: &Reader,
        id: LicenseId,
        page: PageRequest,
    ) -> Result<(LicenseView, Page<ActivationView>)> {
        self.with_activations(
            self.license_of_brand(reader.brand.id, id).await?,
            reader.scope.sees_credentials(),
            page,
        )
        .await
    }

    pub(crate) async fn with_activations(
        &self,
        owned: OwnedLicense,
        shows_credentials: bool,
        page: PageRequest,
    ) -> Result<(LicenseView, Page<ActivationView>)> {
        let (key, id) = (owned.license.license_key_id, owned.license.id);
        let read = async |connection: &mut _| activations::active(connection, key, id, page.window()).await;
        let active = page.cut(self.0.database.run("activations", read).await?, |found| found.activation.id.0);

        let products = active.items.iter().map(|found| found.product_id).chain([owned.license.product_id]);
        let brand = self.brand_with(owned.license.brand, Vec::from_iter(products)).await?;
        Ok((
            LicenseView::of(owned, &brand, shows_credentials, self.now())?,
            active.try_map(|found| ActivationView::of(found, &brand, shows_credentials))?,
        ))
    }

    /// A customer's licenses at every brand. Nothing is shown until the search is in the searching brand's log.
    pub async fn search(
        &self,
        reader: &Reader,
        customer: &Email,
        page: PageRequest,
    ) -> Result<Page<LicenseView>> {
        self.0.search_budget.spend(&reader.actor)?;
        let lookup = vault::email_lookup(customer.as_str());
        let read = async |connection: &mut _| licenses::of_customer(connection, &lookup, page.window()).await;
        let found = match self.on_replica("search", &self.moment().await?, read).await {
            Some(found) => found,
            None => self.0.database.run("search", read).await?,
        };
        let views = self.page_of_views(reader, found, page).await?;

        let found = Vec::from_iter(views.items.iter().map(|view| view.license.license_key_id));
        let record = move |unit: &mut Unit<'_>| {
            unit.execute::<Search>(Uuid::new_v4(), RecordSearch { found: found.clone() })
        };
        self.write(reader.author().without_receipt(), Vec::new(), record).await?;
        Ok(views)
    }

    pub async fn newest_licenses(&self, reader: &Reader, limit: u32) -> Result<Vec<LicenseView>> {
        let read = async |db: &mut _| licenses::newest(db, reader.brand.id, limit).await;
        self.views(reader, self.0.database.run("licenses", read).await?).await
    }

    /// The brand's newest activations on a host or device, freed ones too, each with its license.
    pub async fn search_site(
        &self,
        reader: &Reader,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<(ActivationView, LicenseView)>> {
        let (brand, site) = (reader.brand.id, vault::site_lookup(site));
        let read = async |db: &mut _| activations::on_site(db, brand, None, &site, limit).await;
        let found = self.0.database.run("site", read).await?;
        let ids = Vec::from_iter(found.iter().map(|found| found.activation.license_id));
        let read = async |db: &mut _| licenses::with_ids(db, &ids).await;
        let licenses = self.views(reader, self.0.database.run("licenses", read).await?).await?;
        let brand =
            self.brand_with(brand, Vec::from_iter(found.iter().map(|found| found.product_id))).await?;
        let with_license = |found| {
            let activation = ActivationView::of(found, &brand, reader.scope.sees_credentials())?;
            let license = licenses.iter().find(|view| view.license.id == activation.license_id);
            Ok((activation, license.ok_or(Refusal::LicenseNotFound)?.clone()))
        };
        found.into_iter().map(with_license).collect()
    }

    /// As [`Ledger::search_site`], on one key.
    pub async fn seats_on_host(
        &self,
        reader: &Reader,
        key: KeyId,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<ActivationView>> {
        self.activations_on_host((reader.brand.id, key), site, limit, reader.scope.sees_credentials()).await
    }

    pub(crate) async fn activations_on_host(
        &self,
        (brand, key): (BrandId, KeyId),
        site: &Instance,
        limit: u32,
        shows_credentials: bool,
    ) -> Result<Vec<ActivationView>> {
        let site = vault::site_lookup(site);
        let read = async |db: &mut _| activations::on_site(db, brand, Some(key), &site, limit).await;
        let found = self.0.database.run("site", read).await?;
        let brand =
            self.brand_with(brand, Vec::from_iter(found.iter().map(|found| found.product_id))).await?;
        found.into_iter().map(|found| ActivationView::of(found, &brand, shows_credentials)).collect()
    }

    pub(crate) async fn license_of_brand(&self, brand: BrandId, id: LicenseId) -> Result<OwnedLicense> {
        let found = self.0.database.run("license", async |db| licenses::one(db, brand, id).await).await?;
        Ok(found.ok_or(Refusal::LicenseNotFound)?)
    }

    async fn page_of_views(
        &self,
        reader: &Reader,
        found: Vec<OwnedLicense>,
        page: PageRequest,
    ) -> Result<Page<LicenseView>> {
        let Page { items: found, next_cursor } = page.cut(found, |owned| owned.license.id.0);
        Ok(Page { items: self.views(reader, found).await?, next_cursor })
    }

    pub(crate) async fn views(&self, reader: &Reader, found: Vec<OwnedLicense>) -> Result<Vec<LicenseView>> {
        let (mut brand, now) = (reader.brand.clone(), self.now());
        let mut items = Vec::with_capacity(found.len());
        for mut owned in found {
            if !brand.products.contains_key(&owned.license.product_id) {
                brand = self.brand_with(owned.license.brand, [owned.license.product_id]).await?;
            }
            owned.organization_id.take_if(|_| brand.id != reader.brand.id);
            let shows_key = brand.id == reader.brand.id && reader.scope.sees_credentials();
            items.push(LicenseView::of(owned, &brand, shows_key, now)?);
        }
        Ok(items)
    }
}
