//! Listing and finding releases, with their notes from the vault.

use ledger_domain::release::composer::Manifest;
use ledger_domain::release::{Publication, Release};
use ledger_domain::{ReleaseId, Timestamp};
use ledger_store::Result;
use serde::{Deserialize, Serialize};

use super::Releases;
use crate::identity::Reader;
use crate::{Page, Pagination};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ReleaseNotes {
    /// Plain text, as is the description.
    pub changelog: String,
    pub description: String,
    /// What Composer needs of the zip's `composer.json`.
    #[serde(default, skip_serializing_if = "Manifest::is_empty")]
    pub composer: Manifest,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "StoredView")]
pub struct ReleaseView {
    pub release: Release,
    pub notes: ReleaseNotes,
}

/// A view in an idempotency record, which may be from before a release had several files.
#[derive(Deserialize)]
#[serde(untagged)]
enum StoredView {
    Current { release: Release, notes: ReleaseNotes },
    WithOneZip { release: Publication, published_at: Timestamp, notes: ReleaseNotes },
}

impl From<StoredView> for ReleaseView {
    fn from(stored: StoredView) -> Self {
        match stored {
            StoredView::Current { release, notes } => Self { release, notes },
            StoredView::WithOneZip { release, published_at, notes } => {
                Self { release: Release::new(release, None, None, published_at), notes }
            }
        }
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
        let Page { items, next_cursor } = page.select(rest, |release| release.id.0);
        Ok(Page { items: self.views(&items).await?, next_cursor })
    }

    pub async fn view(&self, release: &Release) -> Result<ReleaseView> {
        view_of(release, self.vault.value(Some(release.notes.id)).await?.as_ref())
    }

    pub async fn views(&self, releases: &[&Release]) -> Result<Vec<ReleaseView>> {
        let notes =
            self.vault.values(Vec::from_iter(releases.iter().map(|release| release.notes.id))).await?;
        releases.iter().map(|release| view_of(release, notes.get(&release.notes.id))).collect()
    }
}

fn view_of(release: &Release, notes: Option<&String>) -> Result<ReleaseView> {
    let notes = notes.map(|notes| serde_json::from_str(notes)).transpose()?.unwrap_or_default();
    Ok(ReleaseView { release: release.clone(), notes })
}
