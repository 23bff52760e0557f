//! Listing and finding releases, with their notes from the vault.

use ledger_domain::brand::{Brand, Product, Release};
use ledger_domain::{ReleaseId, Timestamp};
use ledger_store::Result;
use serde::{Deserialize, Serialize};

use super::Releases;
use crate::identity::Reader;
use crate::{Page, Pagination};

/// Plain text.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReleaseNotes {
    pub changelog: String,
    pub description: String,
}

#[derive(Serialize, Deserialize)]
pub struct ReleaseView {
    pub release: Release,
    pub published_at: Timestamp,
    pub notes: ReleaseNotes,
}

impl ReleaseView {
    fn of((release, published_at): &(Release, Timestamp), notes: Option<&String>) -> Result<Self> {
        let notes = notes.map(|notes| serde_json::from_str(notes)).transpose()?.unwrap_or_default();
        Ok(Self { release: release.clone(), published_at: *published_at, notes })
    }
}

impl Releases {
    /// In the order of their uploads.
    pub async fn list(
        &self,
        reader: &Reader,
        product_slug: &str,
        page: Pagination,
    ) -> Result<Page<ReleaseView>> {
        let product = reader.brand.product(product_slug)?;
        // Two more than the page: the cursor's own, and one that shows whether another page follows.
        let rest = reader.brand.releases_of(product, ReleaseId(page.start()), page.limit() as usize + 2);
        let page = page.select(rest, |(release, _)| release.id.0);
        let notes =
            self.vault.values(Vec::from_iter(page.items.iter().map(|(release, _)| release.notes.id))).await?;
        page.try_map(|published| ReleaseView::of(published, notes.get(&published.0.notes.id)))
    }

    pub async fn newest(
        &self,
        brand: &Brand,
        product: &Product,
        wants_beta: bool,
        updates_until: Option<Timestamp>,
    ) -> Result<Option<ReleaseView>> {
        let Some(newest) = brand.newest_release(product, wants_beta, updates_until) else { return Ok(None) };
        self.release_view(newest).await.map(Some)
    }

    pub(super) async fn release_view(&self, published: &(Release, Timestamp)) -> Result<ReleaseView> {
        ReleaseView::of(published, self.vault.values([published.0.notes.id]).await?.values().next())
    }
}
