//! A version of a product that licensed sites may download.

use std::cmp::Ordering;

use rpds::RedBlackTreeSetSync;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Brand, BrandEvent};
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

    fn highest(&self, product: ProductId, is_beta: bool) -> Option<&Rank> {
        // Every version begins with a number, which is between these two.
        let bound = |part| Rank { product, is_beta, version: vec![part], id: FIRST_ID };
        self.by_version.range(bound(VersionPart::Other)..bound(VersionPart::Patch)).next_back()
    }
}

impl Brand {
    /// Oldest upload first, from the id `from` on.
    pub fn releases_of(
        &self,
        product: ProductId,
        from: ReleaseId,
    ) -> impl Iterator<Item = &(Release, Timestamp)> {
        let uploads = self.index.releases.by_upload.range((product, from)..=(product, LAST_ID));
        uploads.filter_map(|(_, id)| self.releases.get(id))
    }

    /// The highest version, whenever it was uploaded.
    pub fn newest_release(&self, product: ProductId, wants_beta: bool) -> Option<&(Release, Timestamp)> {
        let offered = [false, wants_beta].map(|is_beta| self.index.releases.highest(product, is_beta));
        self.releases.get(&offered.into_iter().flatten().max_by_key(|rank| (&rank.version, rank.id))?.id)
    }

    pub fn release(&self, product: ProductId, version: &str) -> Result<&(Release, Timestamp), Refusal> {
        // Several spellings, such as 1.0-b1 and 1.0-beta1, can have one rank.
        let alike = Rank::of(product, version, FIRST_ID)..=Rank::of(product, version, LAST_ID);
        let mut alike =
            self.index.releases.by_version.range(alike).filter_map(|rank| self.releases.get(&rank.id));
        alike.find(|(release, _)| release.version == version).ok_or(Refusal::ReleaseNotFound)
    }
}

pub(super) fn publish(brand: &Brand, release: Release) -> Result<BrandEvent, Refusal> {
    brand.product_by_id(release.product_id)?;
    check_version(&release.version).map_err(Refusal::invalid("version"))?;
    let Platform { requires, requires_php, tested } = &release.platform;
    for (field, version) in [("requires", requires), ("requires_php", requires_php), ("tested", tested)] {
        version.as_deref().map_or(Ok(()), check_version).map_err(Refusal::invalid(field))?;
    }
    if brand.release(release.product_id, &release.version).is_ok() {
        return Err(Refusal::ReleaseAlreadyExists { version: release.version });
    }
    Ok(BrandEvent::ReleasePublished { release })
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
