use ledger_domain::brand::{Brand, BrandCommand, Bundle, NewBundle};
use ledger_domain::license_key::{KeyCommand, LicenseKey, Order};
use ledger_domain::{BundleId, Email, LicenseId, TermsChange};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::provisioning::key_for;
use super::{FoundKey, IssuedKey, LicenseView, ProductLabel, brand_and_key_streams, brand_stream};
use crate::write::Unit;
use crate::{Ledger, Manager, Page, PageRequest, Reader, Result};

#[derive(Serialize, Deserialize)]
pub struct BundleView {
    pub bundle: Bundle,
    pub products: Vec<ProductLabel>,
}

impl BundleView {
    fn of(brand: &Brand, bundle: &Bundle) -> Result<Self> {
        let products =
            bundle.product_ids.iter().map(|id| ProductLabel::of(brand, *id)).collect::<Result<_>>()?;
        Ok(Self { bundle: bundle.clone(), products })
    }
}

impl Ledger {
    pub async fn add_bundle(&self, manager: &Manager, new: NewBundle) -> Result<BundleView> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| {
            let command =
                BrandCommand::AddBundle { bundle_id: BundleId(Uuid::now_v7()), bundle: new.clone() };
            unit.execute::<Brand>(author.brand, command)?;
            let brand = unit.brand()?;
            BundleView::of(brand, brand.bundle(&new.slug)?)
        };
        self.once(&author, self.write(author, brand_stream(author.brand), decide)).await
    }

    pub async fn remove_bundle(&self, manager: &Manager, slug: String) -> Result<BundleView> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| {
            let brand = unit.brand()?;
            let removed = BundleView::of(brand, brand.bundle(&slug)?)?;
            unit.execute::<Brand>(author.brand, BrandCommand::RemoveBundle { slug: slug.clone() })?;
            Ok(removed)
        };
        self.once(&author, self.write(author, brand_stream(author.brand), decide)).await
    }

    pub fn bundles(&self, reader: &Reader, page: PageRequest) -> Result<Page<BundleView>> {
        let page = page.cut(reader.brand.bundles.values(), |bundle| bundle.id.0);
        page.try_map(|bundle| BundleView::of(&reader.brand, bundle))
    }

    /// A license for each of the bundle's products, on `key` or on a new one. If one is refused, none is provisioned.
    pub async fn provision_bundle(
        &self,
        manager: &Manager,
        slug: String,
        customer: Email,
        key: Option<FoundKey>,
    ) -> Result<(IssuedKey, Vec<LicenseView>)> {
        let author = manager.author();
        let reads = key
            .as_ref()
            .map_or(brand_stream(author.brand), |key| brand_and_key_streams(author.brand, key.0.id));
        let decide = move |unit: &mut Unit<'_>| {
            let brand = unit.brand()?.clone();
            let (bundle, mut orders) = (brand.bundle(&slug)?, Vec::new());
            for product in &bundle.product_ids {
                let (license_id, product) =
                    (LicenseId(Uuid::now_v7()), brand.product_by_id(*product)?.clone());
                orders.push(Order { license_id, product, expires_at: None, terms: TermsChange::default() });
            }
            let (key, ids) = (
                key_for(unit, &customer, key.as_ref())?,
                Vec::from_iter(orders.iter().map(|order| order.license_id)),
            );
            let command =
                KeyCommand::ProvisionBundle { bundle_id: bundle.id, bundle_slug: slug.clone(), orders };
            unit.execute::<LicenseKey>(key.id, command)?;
            let view = |id| LicenseView::decided(unit, (key.id, id), &key.key, key.customer_email.as_deref());
            let licenses = ids.into_iter().map(view).collect::<Result<_>>()?;
            Ok((key, licenses))
        };
        self.once(&author, self.write(author, reads, decide)).await
    }
}
