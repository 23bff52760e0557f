//! Publishing and withdrawing releases.

use ledger_domain::brand::{Brand, BrandCommand, Platform, Release};
use ledger_domain::vault::Kind;
use ledger_domain::{Digest, ProductId, Refusal, ReleaseId};
use ledger_store::{Command, Error, Result, StreamId, UnitOfWork};
use tokio::io::AsyncRead;
use uuid::Uuid;

use super::Releases;
use super::queries::{ReleaseNotes, ReleaseView};
use crate::identity::Manager;

const NOTES_BYTES_MAX: usize = 64 << 10;

#[derive(Clone)]
pub struct NewRelease {
    pub version: String,
    pub notes: ReleaseNotes,
    pub platform: Platform,
}

impl Releases {
    /// The file is stored first, so a release that is in the log can be downloaded.
    pub async fn publish(
        &self,
        manager: &Manager,
        product_slug: &str,
        new: NewRelease,
        package: impl AsyncRead + Unpin,
    ) -> Result<ReleaseView> {
        let context = manager.write_context();
        let publish = async {
            let NewRelease { version, notes, platform } = new;
            for (field, text) in [("changelog", &notes.changelog), ("description", &notes.description)] {
                if text.len() > NOTES_BYTES_MAX {
                    return Err(Refusal::invalid(field)(format!(
                        "must have at most {NOTES_BYTES_MAX} bytes"
                    ))
                    .into());
                }
            }
            let (id, product_id) = (ReleaseId(Uuid::now_v7()), manager.brand.product(product_slug)?.id);
            let (size_bytes, sha256) = self.packages.store(context.brand, id, package).await?;
            let command = PublishRelease { id, product_id, version, platform, notes, sha256, size_bytes };
            let published = self.writer.write(context, command).await;
            match &published {
                Ok(_) => self.packages.set_pending(id, false).await?,
                Err(Error::Refused(_)) => self.packages.delete(id).await?,
                // The release may have been committed. Leave the file to the sweep, which checks the log.
                Err(_) => {}
            }
            published
        };
        self.writer.idempotent(&context, publish).await
    }

    pub async fn withdraw(
        &self,
        manager: &Manager,
        product_slug: &str,
        version: String,
    ) -> Result<ReleaseView> {
        let context = manager.write_context();
        let withdraw = async {
            let product_id = manager.brand.product(product_slug)?.id;
            let brand = self
                .brands
                .get_satisfying(context.brand, |brand| brand.release(product_id, &version).is_ok())
                .await?;
            let view = self.release_view(brand.release(product_id, &version)?).await?;
            // Mark the file as pending, so that the sweep deletes it if this node dies before doing so.
            self.packages.set_pending(view.release.id, true).await?;
            self.writer.write(context, WithdrawRelease { product_id, version, notes: view.notes }).await
        };
        let withdrawn = self.writer.idempotent(&context, withdraw).await?;
        self.packages.delete(withdrawn.release.id).await.map(|()| withdrawn)
    }
}

struct PublishRelease {
    id: ReleaseId,
    product_id: ProductId,
    version: String,
    platform: Platform,
    notes: ReleaseNotes,
    sha256: Digest,
    size_bytes: u64,
}

impl Command for PublishRelease {
    type Outcome = ReleaseView;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ReleaseView> {
        let brand = work.brand_id();
        let release = Release {
            id: self.id,
            product_id: self.product_id,
            version: self.version.clone(),
            sha256: self.sha256,
            size_bytes: self.size_bytes,
            notes: work.put_in_vault(brand, Kind::ReleaseNotes, serde_json::to_string(&self.notes)?)?,
            platform: self.platform.clone(),
        };
        work.execute::<Brand>(brand, BrandCommand::PublishRelease(release))?;
        let (release, published_at) = work.brand()?.release(self.product_id, &self.version)?.clone();
        Ok(ReleaseView { release, published_at, notes: self.notes.clone() })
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
        let (release, published_at) = work.brand()?.release(product_id, &version)?.clone();
        work.execute::<Brand>(work.brand_id(), BrandCommand::WithdrawRelease { product_id, version })?;
        Ok(ReleaseView { release, published_at, notes: self.notes.clone() })
    }
}
