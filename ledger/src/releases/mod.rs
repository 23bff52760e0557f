//! Versions of a brand's products, and their files.

mod links;
mod packages;

use ledger_domain::brand::{Brand, BrandCommand, Platform, Release};
use ledger_domain::{ProductId, Refusal, ReleaseId, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncRead;
use uuid::Uuid;

pub(crate) use links::LinkKey;
pub use links::{DownloadTicket, LINK_SECONDS};
pub use packages::PACKAGE_BYTES_MAX;
pub(crate) use packages::sweep_packages;

use crate::licensing::brand_stream;
use crate::vault::Kind;
use crate::write::Unit;
use crate::{Error, Ledger, Manager, Page, PageRequest, Reader, Result};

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

impl Ledger {
    /// The file is stored first, so a release that is in the log can be downloaded.
    pub async fn publish_release(
        &self,
        manager: &Manager,
        product_slug: &str,
        new: NewRelease,
        package: impl AsyncRead + Unpin,
    ) -> Result<ReleaseView> {
        let author = manager.author();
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
            let (size_bytes, sha256) = self.store_package(author.brand, id, package).await?;
            let decide = move |unit: &mut Unit<'_>| {
                let sealed = unit.seal(author.brand, Kind::ReleaseNotes, serde_json::to_string(&notes)?)?;
                let (version, platform) = (version.clone(), platform.clone());
                let release =
                    Release { id, product_id, version, sha256, size_bytes, notes: sealed, platform };
                unit.execute::<Brand>(author.brand, BrandCommand::PublishRelease(release.clone()))?;
                Ok(ReleaseView {
                    release,
                    published_at: unit.instant::<Brand>(author.brand),
                    notes: notes.clone(),
                })
            };
            let published = self.write(author, brand_stream(author.brand), decide).await;
            match &published {
                Ok(_) => self.set_package_pending(id, false).await?,
                Err(Error::Refused(_)) => self.delete_package(id).await?,
                // It may have been committed; the sweep asks the log.
                Err(_) => {}
            }
            published
        };
        self.once(&author, publish).await
    }

    pub async fn withdraw_release(
        &self,
        manager: &Manager,
        product_slug: &str,
        version: String,
    ) -> Result<ReleaseView> {
        let author = manager.author();
        let withdraw = async {
            let product_id = manager.brand.product(product_slug)?.id;
            let brand =
                self.brand_that(author.brand, |brand| brand.release(product_id, &version).is_ok()).await?;
            let view = self.release_view(brand.release(product_id, &version)?).await?;
            // So that the sweep deletes the file if this node dies before it does.
            self.set_package_pending(view.release.id, true).await?;
            let decide = move |unit: &mut Unit<'_>| {
                let (release, published_at) = unit.brand()?.release(product_id, &version)?.clone();
                unit.execute::<Brand>(
                    author.brand,
                    BrandCommand::WithdrawRelease { product_id, version: version.clone() },
                )?;
                Ok(ReleaseView { release, published_at, notes: view.notes.clone() })
            };
            self.write(author, brand_stream(author.brand), decide).await
        };
        let withdrawn = self.once(&author, withdraw).await?;
        self.delete_package(withdrawn.release.id).await.map(|()| withdrawn)
    }

    /// In the order of their uploads.
    pub async fn releases(
        &self,
        reader: &Reader,
        product_slug: &str,
        page: PageRequest,
    ) -> Result<Page<ReleaseView>> {
        let product = reader.brand.product(product_slug)?.id;
        let page = page.cut(reader.brand.releases_of(product), |(release, _)| release.id.0);
        let notes =
            self.vault_values(Vec::from_iter(page.items.iter().map(|(release, _)| release.notes.id))).await?;
        page.try_map(|published| ReleaseView::of(published, notes.get(&published.0.notes.id)))
    }

    pub async fn newest_release(
        &self,
        brand: &Brand,
        product: ProductId,
        wants_beta: bool,
    ) -> Result<Option<ReleaseView>> {
        let Some(newest) = brand.newest_release(product, wants_beta) else { return Ok(None) };
        self.release_view(newest).await.map(Some)
    }

    async fn release_view(&self, published: &(Release, Timestamp)) -> Result<ReleaseView> {
        ReleaseView::of(published, self.vault_values([published.0.notes.id]).await?.values().next())
    }
}

impl ReleaseView {
    fn of((release, published_at): &(Release, Timestamp), notes: Option<&String>) -> Result<Self> {
        let notes = notes.map(|notes| serde_json::from_str(notes)).transpose()?.unwrap_or_default();
        Ok(Self { release: release.clone(), published_at: *published_at, notes })
    }
}
