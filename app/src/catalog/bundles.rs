//! Bundles: products that are provisioned together.

use ledger_domain::BundleId;
use ledger_domain::brand::{Brand, BrandCommand, Bundle, BundleChange, NewBundle};
use ledger_store::{Command, Result, StreamId, UnitOfWork};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Catalog;
use crate::identity::{Manager, Reader};
use crate::licensing::ProductLabel;
use crate::{Page, Pagination};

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

impl Catalog {
    pub async fn add_bundle(&self, manager: &Manager, new: NewBundle) -> Result<BundleView> {
        self.writer.write_idempotent(manager.write_context(), AddBundle(new)).await
    }

    pub async fn change_bundle(
        &self,
        manager: &Manager,
        slug: String,
        change: BundleChange,
    ) -> Result<BundleView> {
        self.writer.write_idempotent(manager.write_context(), ChangeBundle { slug, change }).await
    }

    pub async fn remove_bundle(&self, manager: &Manager, slug: String) -> Result<BundleView> {
        self.writer.write_idempotent(manager.write_context(), RemoveBundle { slug }).await
    }
}

impl Reader {
    pub fn bundles(&self, page: Pagination) -> Result<Page<BundleView>> {
        let rest = self.brand.bundles.range(BundleId(page.start())..);
        let page = page.select(rest.map(|(_, bundle)| bundle), |bundle| bundle.id.0);
        page.try_map(|bundle| BundleView::of(&self.brand, bundle))
    }
}

struct AddBundle(NewBundle);

impl Command for AddBundle {
    type Outcome = BundleView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<BundleView> {
        let command = BrandCommand::AddBundle { bundle_id: BundleId(Uuid::now_v7()), bundle: self.0.clone() };
        work.execute::<Brand>(work.brand_id(), command)?;
        let brand = work.brand()?;
        BundleView::of(brand, brand.bundle(&self.0.slug)?)
    }
}

struct ChangeBundle {
    slug: String,
    change: BundleChange,
}

impl Command for ChangeBundle {
    type Outcome = BundleView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<BundleView> {
        let command = BrandCommand::ChangeBundle { slug: self.slug.clone(), change: self.change.clone() };
        work.execute::<Brand>(work.brand_id(), command)?;
        let brand = work.brand()?;
        BundleView::of(brand, brand.bundle(&self.slug)?)
    }
}

struct RemoveBundle {
    slug: String,
}

impl Command for RemoveBundle {
    type Outcome = BundleView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<BundleView> {
        let brand = work.brand()?;
        let removed = BundleView::of(brand, brand.bundle(&self.slug)?)?;
        work.execute::<Brand>(work.brand_id(), BrandCommand::RemoveBundle { slug: self.slug.clone() })?;
        Ok(removed)
    }
}
