//! Versions of a brand's products, and their files.

mod links;
mod packages;

use ledger_domain::brand::{Brand, BrandCommand, Platform, Release};
use ledger_domain::vault::Kind;
use ledger_domain::{Digest, ProductId, Refusal, ReleaseId, Timestamp};
use ledger_store::{Command, Error, Result, Store, StreamId, UnitOfWork, Vault, Writer};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;
use uuid::Uuid;

use self::packages::Packages;
use crate::catalog::Brands;
use crate::identity::{Manager, Reader};
use crate::{Page, Pagination};

pub use links::{DownloadLinks, DownloadTicket, LINK_SECONDS};
pub use packages::PACKAGE_BYTES_MAX;
pub(crate) use packages::sweep_packages;

const NOTES_BYTES_MAX: usize = 64 << 10;

/// Plain text.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReleaseNotes {
    pub changelog: String,
    pub description: String,
}

#[derive(Clone)]
pub struct NewRelease {
    pub version: String,
    pub notes: ReleaseNotes,
    pub platform: Platform,
}

#[derive(Serialize, Deserialize)]
pub struct ReleaseView {
    pub release: Release,
    pub published_at: Timestamp,
    pub notes: ReleaseNotes,
}

/// Publishes, withdraws and lists releases.
#[derive(Clone)]
pub struct Releases {
    writer: Writer,
    vault: Vault,
    brands: Brands,
    packages: Packages,
}

impl Releases {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            writer: store.writer.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
            packages: Packages::new(store),
        }
    }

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
                // It may have been committed; the sweep asks the log.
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
                .satisfying(context.brand, |brand| brand.release(product_id, &version).is_ok())
                .await?;
            let view = self.release_view(brand.release(product_id, &version)?).await?;
            // So that the sweep deletes the file if this node dies before it does.
            self.packages.set_pending(view.release.id, true).await?;
            self.writer.write(context, WithdrawRelease { product_id, version, notes: view.notes }).await
        };
        let withdrawn = self.writer.idempotent(&context, withdraw).await?;
        self.packages.delete(withdrawn.release.id).await.map(|()| withdrawn)
    }

    /// In the order of their uploads.
    pub async fn list(
        &self,
        reader: &Reader,
        product_slug: &str,
        page: Pagination,
    ) -> Result<Page<ReleaseView>> {
        let product = reader.brand.product(product_slug)?.id;
        let page = page.cut(reader.brand.releases_of(product), |(release, _)| release.id.0);
        let notes =
            self.vault.values(Vec::from_iter(page.items.iter().map(|(release, _)| release.notes.id))).await?;
        page.try_map(|published| ReleaseView::of(published, notes.get(&published.0.notes.id)))
    }

    pub async fn newest(
        &self,
        brand: &Brand,
        product: ProductId,
        wants_beta: bool,
    ) -> Result<Option<ReleaseView>> {
        let Some(newest) = brand.newest_release(product, wants_beta) else { return Ok(None) };
        self.release_view(newest).await.map(Some)
    }

    async fn release_view(&self, published: &(Release, Timestamp)) -> Result<ReleaseView> {
        ReleaseView::of(published, self.vault.values([published.0.notes.id]).await?.values().next())
    }
}

impl ReleaseView {
    fn of((release, published_at): &(Release, Timestamp), notes: Option<&String>) -> Result<Self> {
        let notes = notes.map(|notes| serde_json::from_str(notes)).transpose()?.unwrap_or_default();
        Ok(Self { release: release.clone(), published_at: *published_at, notes })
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
        work.execute::<Brand>(brand, BrandCommand::PublishRelease(release.clone()))?;
        Ok(ReleaseView { release, published_at: work.instant::<Brand>(brand), notes: self.notes.clone() })
    }
}

struct WithdrawRelease {
    product_id: ProductId,
    version: String,
    /// For the outcome: the event erases them from the vault.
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
