//! Changing who is offered a release, and withdrawing one.

use ledger_domain::ProductId;
use ledger_domain::brand::{Brand, BrandCommand};
use ledger_domain::release::AudienceChange;
use ledger_store::{Command, Result, StreamId, UnitOfWork};

use super::Releases;
use super::queries::{ReleaseNotes, ReleaseView};
use crate::identity::Manager;

impl Releases {
    pub async fn change_audience(
        &self,
        manager: &Manager,
        product_slug: &str,
        version: String,
        change: AudienceChange,
    ) -> Result<ReleaseView> {
        let context = manager.write_context();
        let operation = async {
            let (product_id, ReleaseView { notes, .. }) = self.find(manager, product_slug, &version).await?;
            self.writer.write(context, ChangeAudience { product_id, version, change, notes }).await
        };
        self.writer.idempotent(&context, operation).await
    }

    pub async fn withdraw(
        &self,
        manager: &Manager,
        product_slug: &str,
        version: String,
    ) -> Result<ReleaseView> {
        let context = manager.write_context();
        let withdraw = async {
            let (product_id, ReleaseView { release, notes }) =
                self.find(manager, product_slug, &version).await?;
            // So that the sweep deletes the files if this node dies before doing so.
            self.files.set_pending(release.files.iter().map(|file| file.id), true).await?;
            self.writer.write(context, WithdrawRelease { product_id, version, notes }).await
        };
        let withdrawn = self.writer.idempotent(&context, withdraw).await?;
        for file in &withdrawn.release.files {
            self.files.discard(context.brand, file.id).await;
        }
        Ok(withdrawn)
    }

    async fn find(
        &self,
        manager: &Manager,
        product_slug: &str,
        version: &str,
    ) -> Result<(ProductId, ReleaseView)> {
        let product_id = manager.brand.product(product_slug)?.id;
        let brand = self.brands.current(manager.brand.id).await?;
        Ok((product_id, self.view(brand.release(product_id, version)?).await?))
    }
}

struct ChangeAudience {
    product_id: ProductId,
    version: String,
    change: AudienceChange,
    /// Only copied into the outcome.
    notes: ReleaseNotes,
}

impl Command for ChangeAudience {
    type Outcome = ReleaseView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ReleaseView> {
        let (product_id, version, change) = (self.product_id, self.version.clone(), self.change.clone());
        work.execute::<Brand>(
            work.brand_id(),
            BrandCommand::ChangeReleaseAudience { product_id, version, change },
        )?;
        Ok(ReleaseView {
            release: work.brand()?.release(product_id, &self.version)?.clone(),
            notes: self.notes.clone(),
        })
    }
}

struct WithdrawRelease {
    product_id: ProductId,
    version: String,
    /// Only copied into the outcome, since the event erases the notes from the vault.
    notes: ReleaseNotes,
}

impl Command for WithdrawRelease {
    type Outcome = ReleaseView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ReleaseView> {
        let (product_id, version) = (self.product_id, self.version.clone());
        let release = work.brand()?.release(product_id, &version)?.clone();
        work.execute::<Brand>(work.brand_id(), BrandCommand::WithdrawRelease { product_id, version })?;
        Ok(ReleaseView { release, notes: self.notes.clone() })
    }
}
