//! Reading a brand's licenses and activations.

use ledger_domain::license_key::LicenseKey;
use ledger_domain::vault::site_lookup;
use ledger_domain::{BrandId, Instance, KeyId, LicenseId, Refusal};
use ledger_projections::queries::activations::RecordedActivation;
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_projections::queries::{activations, licenses};
use ledger_store::{Clock, Database, Log, Result, States, Store, Vault};
use uuid::Uuid;

use super::keys::FoundKey;
use super::mask_keys_in_orders;
use super::views::{ActivationView, LicenseView, OrderView};
use crate::catalog::Brands;
use crate::identity::Reader;
use crate::{Page, Pagination};

/// Lists and finds licenses in the read models.
#[derive(Clone)]
pub struct LicenseQueries {
    pub(super) database: Database,
    pub(super) vault: Vault,
    pub(super) log: Log,
    pub(super) states: States,
    pub(super) clock: Clock,
    brands: Brands,
}

impl LicenseQueries {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            vault: store.vault.clone(),
            log: store.log.clone(),
            states: store.writer.states(),
            clock: store.clock.clone(),
            brands: brands.clone(),
        }
    }

    /// A license, with a page of the activations that hold its seats.
    pub async fn get(
        &self,
        reader: &Reader,
        id: LicenseId,
        page: Pagination,
    ) -> Result<(LicenseView, Page<ActivationView>)> {
        let owned = license_of_brand(&self.database, reader.brand.id, id).await?;
        let mut order = OrderView::of(&owned.license, owned.order_value.as_deref())?;
        mask_keys_in_orders(&self.database, reader, vec![&mut order]).await?;
        let (view, activations) = self.with_activations(owned, reader.sees_license_keys(), page).await?;
        Ok((LicenseView { order: Some(order), ..view }, activations))
    }

    pub(crate) async fn with_activations(
        &self,
        owned: OwnedLicense,
        shows_credentials: bool,
        page: Pagination,
    ) -> Result<(LicenseView, Page<ActivationView>)> {
        let (key, id) = (owned.license.license_key_id, owned.license.id);
        let read =
            async |connection: &mut _| activations::active(connection, key, id, page.rows_to_fetch()).await;
        let active =
            page.select(self.database.run("activations", read).await?, |found| found.activation.id.0);

        let products = active.items.iter().map(|found| found.product_id).chain([owned.license.product_id]);
        let brand = self.brands.with_products(owned.license.brand, Vec::from_iter(products)).await?;
        let (state, now) = (self.state_for(&active.items).await?, self.clock.now());
        Ok((
            LicenseView::of(owned, &brand, shows_credentials, now)?,
            active
                .try_map(|found| ActivationView::on_key(found, &brand, shows_credentials, (&state, now)))?,
        ))
    }

    /// The state of the one key that these activations are on. For none, nothing is read.
    async fn state_for(&self, activations: &[RecordedActivation]) -> Result<LicenseKey> {
        match activations.first() {
            Some(first) => self.states.current(first.brand, first.activation.license_key_id).await,
            None => Ok(LicenseKey::default()),
        }
    }

    pub async fn newest(&self, reader: &Reader, limit: u32) -> Result<Vec<LicenseView>> {
        let read = async |db: &mut _| licenses::newest(db, reader.brand.id, limit).await;
        self.views(reader, self.database.run("licenses", read).await?).await
    }

    /// The brand's newest activations on a host or device, freed ones too, each with its license.
    pub async fn search_site(
        &self,
        reader: &Reader,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<(ActivationView, LicenseView)>> {
        let (brand, site) = (reader.brand.id, site_lookup(site));
        let read = async |db: &mut _| activations::on_site(db, brand, None, &site, limit).await;
        let found = self.database.run("site", read).await?;
        let ids = Vec::from_iter(found.iter().map(|found| found.activation.license_id));
        let read = async |db: &mut _| licenses::with_ids(db, &ids).await;
        let licenses = self.views(reader, self.database.run("licenses", read).await?).await?;
        let brand = self
            .brands
            .with_products(brand, Vec::from_iter(found.iter().map(|found| found.product_id)))
            .await?;
        let with_license = |found| {
            let activation = ActivationView::of(found, &brand, reader.sees_license_keys())?;
            let license = licenses.iter().find(|view| view.license.id == activation.license_id);
            Ok((activation, license.ok_or(Refusal::LicenseNotFound)?.clone()))
        };
        found.into_iter().map(with_license).collect()
    }

    /// Like [`LicenseQueries::search_site`], but within one key.
    pub async fn seats_on_host(
        &self,
        reader: &Reader,
        key: KeyId,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<ActivationView>> {
        self.activations_on_host((reader.brand.id, key), site, limit, reader.sees_license_keys()).await
    }

    pub(crate) async fn activations_on_host(
        &self,
        (brand, key): (BrandId, KeyId),
        site: &Instance,
        limit: u32,
        shows_credentials: bool,
    ) -> Result<Vec<ActivationView>> {
        let site = site_lookup(site);
        let read = async |db: &mut _| activations::on_site(db, brand, Some(key), &site, limit).await;
        let found = self.database.run("site", read).await?;
        let brand = self
            .brands
            .with_products(brand, Vec::from_iter(found.iter().map(|found| found.product_id)))
            .await?;
        let (state, now) = (self.state_for(&found).await?, self.clock.now());
        found
            .into_iter()
            .map(|found| ActivationView::on_key(found, &brand, shows_credentials, (&state, now)))
            .collect()
    }

    pub(super) async fn page_of_views(
        &self,
        reader: &Reader,
        found: Vec<OwnedLicense>,
        page: Pagination,
    ) -> Result<Page<LicenseView>> {
        let Page { items: found, next_cursor } = page.select(found, |owned| owned.license.id.0);
        Ok(Page { items: self.views(reader, found).await?, next_cursor })
    }

    pub(crate) async fn views(&self, reader: &Reader, found: Vec<OwnedLicense>) -> Result<Vec<LicenseView>> {
        let (mut brand, now) = (reader.brand.clone(), self.clock.now());
        let mut items = Vec::with_capacity(found.len());
        for mut owned in found {
            if !brand.products.contains_key(&owned.license.product_id) {
                brand = self.brands.with_products(owned.license.brand, [owned.license.product_id]).await?;
            }
            let is_own = brand.id == reader.brand.id;
            owned.organization_id.take_if(|_| !is_own);
            let order =
                is_own.then(|| OrderView::of(&owned.license, owned.order_value.as_deref())).transpose()?;
            items.push(LicenseView {
                order,
                ..LicenseView::of(owned, &brand, is_own && reader.sees_license_keys(), now)?
            });
        }
        let orders = items.iter_mut().filter_map(|view| view.order.as_mut()).collect();
        mask_keys_in_orders(&self.database, reader, orders).await?;
        Ok(items)
    }
}

pub(crate) async fn license_of_brand(
    database: &Database,
    brand: BrandId,
    id: LicenseId,
) -> Result<OwnedLicense> {
    let found = database.run("license", async |db| licenses::one(db, brand, id).await).await?;
    Ok(found.ok_or(Refusal::LicenseNotFound)?)
}

pub(crate) async fn find_activation(
    database: &Database,
    public_id: Uuid,
) -> Result<Option<RecordedActivation>> {
    database.run("activation", async |db| activations::with_public_id(db, public_id).await).await
}

/// The key's activation that has this id, if it holds a seat.
pub(super) async fn find_active_on_key(
    database: &Database,
    FoundKey(key): &FoundKey,
    public_id: Uuid,
) -> Result<Option<RecordedActivation>> {
    let is_active = |found: &RecordedActivation| {
        found.activation.license_key_id == key.id && found.activation.deactivated_at.is_none()
    };
    Ok(find_activation(database, public_id).await?.filter(is_active))
}
