//! A version of a product that licensed sites may download.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use super::{Brand, BrandEvent};
use crate::{Digest, ProductId, Refusal, ReleaseId, Timestamp, VaultRef};

const VERSION_CHARS_MAX: usize = 40;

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
        version_parts(&self.version).iter().any(|part| *part < VersionPart::End)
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

impl Brand {
    /// Oldest upload first.
    pub fn releases_of(&self, product: ProductId) -> impl Iterator<Item = &(Release, Timestamp)> {
        self.releases.values().filter(move |(release, _)| release.product_id == product)
    }

    /// The highest version, whenever it was uploaded.
    pub fn newest_release(&self, product: ProductId, wants_beta: bool) -> Option<&(Release, Timestamp)> {
        let offered = self.releases_of(product).filter(|(release, _)| wants_beta || !release.is_beta());
        offered.max_by(|(one, _), (other, _)| compare_versions(&one.version, &other.version))
    }

    pub fn release(&self, product: ProductId, version: &str) -> Result<&(Release, Timestamp), Refusal> {
        self.releases_of(product)
            .find(|(release, _)| release.version == version)
            .ok_or(Refusal::ReleaseNotFound)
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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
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
