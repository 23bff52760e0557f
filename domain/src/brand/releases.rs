//! Finding a brand's releases, and choosing the one to offer.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use rpds::{RedBlackTreeMapSync, RedBlackTreeSetSync};
use uuid::Uuid;

use super::{Brand, Product};
use crate::release::{Coverage, Installation, Offer, Release, Updater, Version};
use crate::{FileId, ProductId, Refusal, ReleaseId};

const LAST_ID: ReleaseId = ReleaseId(Uuid::max());

/// Several spellings, such as 1.0-b1 and 1.0-beta1, have one version. The later upload then ranks higher.
type Rank = (Version, ReleaseId);

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct ReleaseIndex {
    by_upload: RedBlackTreeSetSync<(ProductId, ReleaseId)>,
    /// Highest first. `None` is only ever the bound of a search.
    by_version: RedBlackTreeSetSync<(ProductId, Option<Reverse<Rank>>)>,
    by_file: RedBlackTreeMapSync<FileId, ReleaseId>,
}

impl ReleaseIndex {
    pub fn insert(&mut self, release: &Release) {
        self.by_upload.insert_mut((release.product_id, release.id));
        self.by_version.insert_mut(version_entry(release));
        release.files.iter().for_each(|file| self.by_file.insert_mut(file.id, release.id));
    }

    pub fn remove(&mut self, release: &Release) {
        self.by_upload.remove_mut(&(release.product_id, release.id));
        self.by_version.remove_mut(&version_entry(release));
        for file in &release.files {
            self.by_file.remove_mut(&file.id);
        }
    }

    pub fn file_count(&self) -> usize {
        self.by_file.size()
    }

    /// From `highest` down, or all of them.
    fn ranks(&self, product: ProductId, highest: Option<Rank>) -> impl Iterator<Item = &Rank> {
        let entries = self.by_version.range((product, highest.map(Reverse))..);
        entries.map_while(move |(own, rank)| rank.as_ref().filter(|_| *own == product).map(|rank| &rank.0))
    }
}

fn version_entry(release: &Release) -> (ProductId, Option<Reverse<Rank>>) {
    (release.product_id, Some(Reverse((Version::of(&release.version), release.id))))
}

impl Product {
    /// A build server holds no seat, so Composer needs only the key. That would pass by the rule that only members may
    /// use the product.
    pub fn require_download_without_seat(&self) -> Result<(), Refusal> {
        if self.requires.member { Err(Refusal::MemberRequired) } else { Ok(()) }
    }

    /// The products whose releases this one has: its own, which an edition has only from before it became one, and
    /// then its base's.
    fn release_sources(&self) -> impl Iterator<Item = ProductId> + use<> {
        [self.id].into_iter().chain(self.edition_of.as_ref().map(|base| base.id))
    }
}

impl Brand {
    /// The releases that an installation may be offered, highest version first. Every route and feed chooses through
    /// this. Without `coverage`, it is as if the license covered them all.
    pub fn releases_that_fit<'brand>(
        &'brand self,
        product: &Product,
        installation: &Installation<'_>,
        coverage: Option<Coverage<'_>>,
    ) -> impl Iterator<Item = Offer<'brand>> {
        let is_covered =
            move |release: &&Release| coverage.is_none_or(|coverage| coverage.require(release).is_ok());
        self.releases_by_version(product).filter(is_covered).filter_map(|release| installation.offer(release))
    }

    /// The first of [`Brand::releases_that_fit`]. If only the license stands in the way of one, the refusal says how.
    pub fn newest_release(
        &self,
        product: &Product,
        installation: &Installation<'_>,
        coverage: Option<Coverage<'_>>,
    ) -> Result<Option<Offer<'_>>, Refusal> {
        let newest = |coverage| self.releases_that_fit(product, installation, coverage).next();
        let offer = newest(coverage).or_else(|| newest(None));
        offer.zip(coverage).map_or(Ok(()), |(offer, coverage)| coverage.require(offer.release))?;
        Ok(offer)
    }

    /// A file that a license of this product may download. Channels and rollouts decide only what is offered, so a
    /// download that was begun can be finished.
    pub fn covered_file(
        &self,
        id: FileId,
        product: &Product,
        coverage: Coverage<'_>,
    ) -> Result<Offer<'_>, Refusal> {
        let is_its =
            |offer: &Offer| product.release_sources().any(|source| source == offer.release.product_id);
        let offer = self.release_file(id).filter(is_its).ok_or(Refusal::ReleaseNotFound)?;
        coverage.require(offer.release).map(|()| offer)
    }

    pub fn release_file(&self, id: FileId) -> Option<Offer<'_>> {
        let release = self.releases.get(self.index.releases.by_file.get(&id)?)?;
        Some(Offer { release, file: release.files.iter().find(|file| file.id == id)? })
    }

    /// An installer keeps its own name, and a zip is named after its product and version.
    pub fn file_name(&self, Offer { release, file }: Offer<'_>) -> String {
        match file.installer() {
            Some(installer) => installer.name.clone(),
            None => format!("{}-{}.zip", self.slug_of(release), release.version),
        }
    }

    /// The name in its `composer.json`, or else `BRAND/PRODUCT`. `None` if it is no Composer package.
    pub fn composer_name(&self, release: &Release) -> Option<String> {
        let own = Updater::Composer.offer(release)?.file.archive()?.composer_name.clone();
        own.or_else(|| Some(format!("{}/{}", self.slug, self.slug_of(release))))
    }

    pub fn composer_packages(&self, product: &Product) -> BTreeSet<String> {
        self.releases_by_version(product).filter_map(|release| self.composer_name(release)).collect()
    }

    /// The slug of the product that the release was published for.
    pub fn slug_of(&self, release: &Release) -> &str {
        self.products.get(&release.product_id).map_or("", |product| &product.slug)
    }

    /// Oldest upload first: at most `limit`, from the id `from` on.
    pub fn releases_of(&self, product: &Product, from: ReleaseId, limit: usize) -> Vec<&Release> {
        let uploads =
            |source| self.index.releases.by_upload.range((source, from)..=(source, LAST_ID)).take(limit);
        let ids = BTreeSet::from_iter(product.release_sources().flat_map(uploads).map(|(_, id)| id));
        ids.into_iter().take(limit).filter_map(|id| self.releases.get(id)).collect()
    }

    /// Highest first. An edition's own release comes before its base's of the same version.
    pub fn releases_by_version<'brand>(
        &'brand self,
        product: &Product,
    ) -> impl Iterator<Item = &'brand Release> + use<'brand> {
        let ranks = |source| self.index.releases.ranks(source, None).peekable();
        let mut sources = Vec::from_iter(product.release_sources().map(ranks));
        std::iter::from_fn(move || {
            let heads =
                sources.iter_mut().filter_map(|source| Some((Reverse(&source.peek().copied()?.0), source)));
            let (_, highest) = heads.min_by_key(|(version, _)| *version)?;
            self.releases.get(&highest.next()?.1)
        })
    }

    pub fn release(&self, product: ProductId, version: &str) -> Result<&Release, Refusal> {
        let mut alike = self.releases_ranked_as(self.product_by_id(product)?, version);
        alike.find(|release| release.version == version).ok_or(Refusal::ReleaseNotFound)
    }

    /// Those with this version, in any spelling.
    pub(super) fn releases_ranked_as(
        &self,
        product: &Product,
        version: &str,
    ) -> impl Iterator<Item = &Release> + use<'_> {
        let wanted = Version::of(version);
        product.release_sources().flat_map(move |source| {
            let (ranks, wanted) =
                (self.index.releases.ranks(source, Some((wanted.clone(), LAST_ID))), wanted.clone());
            ranks.take_while(move |(own, _)| *own == wanted).filter_map(|(_, id)| self.releases.get(id))
        })
    }
}
