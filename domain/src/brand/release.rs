//! A version of a product that licensed sites may download.

use std::cmp::Ordering;
use std::collections::BTreeSet;

use rpds::RedBlackTreeSetSync;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Brand, BrandEvent, Product};
use crate::{Digest, ProductId, Refusal, ReleaseId, Timestamp, VaultRef};

const VERSION_CHARS_MAX: usize = 40;
const FIRST_ID: ReleaseId = ReleaseId(Uuid::nil());
const LAST_ID: ReleaseId = ReleaseId(Uuid::max());

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Release {
    pub id: ReleaseId,
    pub product_id: ProductId,
    pub version: String,
    pub sha256: Digest,
    pub size_bytes: u64,
    /// The changelog and the description. They are long, so they stay out of the brand's state.
    pub notes: VaultRef,
    pub platform: Platform,
}

/// The versions of WordPress and PHP that a release runs on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Platform {
    /// The minimum WordPress version.
    pub requires: Option<String>,
    pub requires_php: Option<String>,
    /// The newest WordPress version that the release was tested on.
    pub tested: Option<String>,
}

impl Release {
    pub fn is_beta(&self) -> bool {
        is_beta(&version_parts(&self.version))
    }

    /// A version that the caller does not name is taken to be new enough.
    pub fn runs_on(&self, wordpress: Option<&str>, php: Option<&str>) -> bool {
        let suffices = |has: Option<&str>, needs: &Option<String>| {
            // Debian's PHP calls itself 8.2.0-1ubuntu1, which is no earlier than 8.2.0.
            let has = has.and_then(|has| has.split(|c: char| !c.is_ascii_digit() && c != '.').next());
            has.zip(needs.as_deref())
                .is_none_or(|(has, needs)| compare_versions(&format!("{has}.0.0"), needs).is_ge())
        };
        suffices(wordpress, &self.platform.requires) && suffices(php, &self.platform.requires_php)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct ReleaseIndex {
    by_upload: RedBlackTreeSetSync<(ProductId, ReleaseId)>,
    by_version: RedBlackTreeSetSync<Rank>,
}

/// Orders a product's stable releases by version, and then its betas.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    product: ProductId,
    is_beta: bool,
    version: Vec<VersionPart>,
    id: ReleaseId,
}

impl Rank {
    fn of(product: ProductId, version: &str, id: ReleaseId) -> Self {
        let version = version_parts(version);
        Self { product, is_beta: is_beta(&version), version, id }
    }
}

impl ReleaseIndex {
    pub fn insert(&mut self, release: &Release) {
        self.by_upload.insert_mut((release.product_id, release.id));
        self.by_version.insert_mut(Rank::of(release.product_id, &release.version, release.id));
    }

    pub fn remove(&mut self, release: &Release) {
        self.by_upload.remove_mut(&(release.product_id, release.id));
        self.by_version.remove_mut(&Rank::of(release.product_id, &release.version, release.id));
    }

    /// Highest first.
    fn ranks(&self, product: ProductId, is_beta: bool) -> impl Iterator<Item = &Rank> {
        // Every version begins with a number, which is between these two.
        let bound = |part| Rank { product, is_beta, version: vec![part], id: FIRST_ID };
        self.by_version.range(bound(VersionPart::Other)..bound(VersionPart::Patch)).rev()
    }
}

impl Product {
    /// The products whose releases this one has: its own, which an edition has only from before it became one, and
    /// then its base's.
    fn release_sources(&self) -> impl Iterator<Item = ProductId> + use<> {
        [self.id].into_iter().chain(self.edition_of.as_ref().map(|base| base.id))
    }
}

impl Brand {
    /// Oldest upload first: at most `limit`, from the id `from` on.
    pub fn releases_of(
        &self,
        product: &Product,
        from: ReleaseId,
        limit: usize,
    ) -> Vec<&(Release, Timestamp)> {
        let uploads =
            |source| self.index.releases.by_upload.range((source, from)..=(source, LAST_ID)).take(limit);
        let ids = BTreeSet::from_iter(product.release_sources().flat_map(uploads).map(|(_, id)| id));
        ids.into_iter().take(limit).filter_map(|id| self.releases.get(id)).collect()
    }

    /// The highest version, whenever it was uploaded, of those that were published by `updates_until`.
    pub fn newest_release(
        &self,
        product: &Product,
        wants_beta: bool,
        updates_until: Option<Timestamp>,
    ) -> Option<&(Release, Timestamp)> {
        let covered =
            |id| self.releases.get(id).filter(|(_, at)| require_covered(*at, updates_until).is_ok());
        let kinds = product.release_sources().flat_map(|source| [(source, false), (source, wants_beta)]);
        let highest = kinds.filter_map(|(source, is_beta)| {
            self.index.releases.ranks(source, is_beta).find(|rank| covered(&rank.id).is_some())
        });
        covered(&highest.max_by_key(|rank| (&rank.version, rank.product == product.id, rank.id))?.id)
    }

    /// Refuses if the product has releases, and all of them were published after `updates_until`.
    pub fn require_some_release_covered(
        &self,
        product: &Product,
        wants_beta: bool,
        updates_until: Option<Timestamp>,
    ) -> Result<(), Refusal> {
        let newest_by = |end| self.newest_release(product, wants_beta, end);
        let release = newest_by(updates_until).or_else(|| newest_by(None));
        release.map_or(Ok(()), |(_, published_at)| require_covered(*published_at, updates_until))
    }

    /// A release that a license of this product may download.
    pub fn covered_release(
        &self,
        id: ReleaseId,
        product: &Product,
        updates_until: Option<Timestamp>,
    ) -> Result<&Release, Refusal> {
        let is_its = |(release, _): &&(Release, _)| {
            product.release_sources().any(|source| source == release.product_id)
        };
        let (release, published_at) =
            self.releases.get(&id).filter(is_its).ok_or(Refusal::ReleaseNotFound)?;
        require_covered(*published_at, updates_until).map(|()| release)
    }

    pub fn release(&self, product: ProductId, version: &str) -> Result<&(Release, Timestamp), Refusal> {
        let mut sources = self.product_by_id(product)?.release_sources();
        sources.find_map(|source| self.own_release(source, version)).ok_or(Refusal::ReleaseNotFound)
    }

    fn own_release(&self, product: ProductId, version: &str) -> Option<&(Release, Timestamp)> {
        // Several spellings, such as 1.0-b1 and 1.0-beta1, can have one rank.
        let alike = Rank::of(product, version, FIRST_ID)..=Rank::of(product, version, LAST_ID);
        let mut alike =
            self.index.releases.by_version.range(alike).filter_map(|rank| self.releases.get(&rank.id));
        alike.find(|(release, _)| release.version == version)
    }
}

fn require_covered(published_at: Timestamp, updates_until: Option<Timestamp>) -> Result<(), Refusal> {
    match updates_until {
        Some(updates_until) if published_at > updates_until => Err(Refusal::UpdatesEnded { updates_until }),
        _ => Ok(()),
    }
}

/// A release for an edition goes to its base, so that all editions get it.
pub(super) fn publish(brand: &Brand, release: Release) -> Result<BrandEvent, Refusal> {
    let software = brand.product_by_id(release.product_id)?.software_id();
    check_version(&release.version).map_err(Refusal::invalid("version"))?;
    let Platform { requires, requires_php, tested } = &release.platform;
    for (field, version) in [("requires", requires), ("requires_php", requires_php), ("tested", tested)] {
        version.as_deref().map_or(Ok(()), check_version).map_err(Refusal::invalid(field))?;
    }
    if brand.release(release.product_id, &release.version).is_ok() {
        return Err(Refusal::ReleaseAlreadyExists { version: release.version });
    }
    Ok(BrandEvent::ReleasePublished { release: Release { product_id: software, ..release } })
}

fn check_version(version: &str) -> Result<(), String> {
    let is_plain = version.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-+_".contains(&byte));
    if is_plain && version.len() <= VERSION_CHARS_MAX && version.starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(());
    }
    Err(format!("must be a version such as 1.4.2 or 2.0-beta1, of at most {VERSION_CHARS_MAX} characters"))
}

/// One part of a version. The variants are in the order of PHP's `version_compare`, by which WordPress decides what
/// is an update.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum VersionPart {
    Other,
    Dev,
    Alpha,
    Beta,
    Candidate,
    End,
    Number(u64),
    Patch,
}

fn version_parts(version: &str) -> Vec<VersionPart> {
    let runs = version.as_bytes().chunk_by(|a, b| {
        a.is_ascii_digit() && b.is_ascii_digit() || a.is_ascii_alphabetic() && b.is_ascii_alphabetic()
    });
    let part = |run: &[u8]| match run {
        [b'0'..=b'9', ..] => {
            Some(VersionPart::Number(String::from_utf8_lossy(run).parse().unwrap_or(u64::MAX)))
        }
        [b'd', b'e', b'v', ..] => Some(VersionPart::Dev),
        [b'a', ..] => Some(VersionPart::Alpha),
        [b'b', ..] => Some(VersionPart::Beta),
        [b'r', b'c', ..] | [b'R', b'C', ..] => Some(VersionPart::Candidate),
        [b'p', ..] => Some(VersionPart::Patch),
        _ => run[0].is_ascii_alphabetic().then_some(VersionPart::Other),
    };
    runs.filter_map(part).chain([VersionPart::End]).collect()
}

fn is_beta(version: &[VersionPart]) -> bool {
    version.iter().any(|part| *part < VersionPart::End)
}

fn compare_versions(one: &str, other: &str) -> Ordering {
    version_parts(one).cmp(&version_parts(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_ordered_as_wordpress_orders_them() {
        let rising = [
            "1.0-dev",
            "1.0a1",
            "1.0-beta2",
            "1.0-beta10",
            "1.0RC1",
            "1.0",
            "1.0.0",
            "1.0.1",
            "1.0-pl1",
            "1.9",
            "1.10",
        ];
        assert!(rising.is_sorted_by(|one, other| compare_versions(one, other).is_lt()));
    }
}
