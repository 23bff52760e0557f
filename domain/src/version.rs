//! Which versions of a product a license covers.

use semver::{Version, VersionReq};

use crate::{Refusal, Terms};

impl Terms {
    pub fn require_version(&self, version: &str) -> Result<(), Refusal> {
        let read = read(version);
        let allows = |requirement: &String| {
            let (Ok(requirement), Some(version)) = (VersionReq::parse(requirement), &read) else {
                return false;
            };
            // A beta of a covered release is covered, which semver alone would deny.
            requirement.matches(version)
                || requirement.matches(&Version::new(version.major, version.minor, version.patch))
        };
        if self.allowed_versions.is_empty() || self.allowed_versions.iter().any(allows) {
            return Ok(());
        }
        Err(Refusal::VersionNotAllowed { version: version.to_owned(), tier: self.tier.clone() })
    }
}

/// Also reads `v1.2` and `1.2.3.4`, as products often number themselves.
fn read(version: &str) -> Option<Version> {
    let version = version.trim().trim_start_matches(['v', 'V']);
    let (numbers, suffix) = version.split_at(version.find(['-', '+']).unwrap_or(version.len()));
    let numbers = numbers.split('.').map(str::parse).collect::<Result<Vec<u64>, _>>().ok()?;
    let [major, minor, patch] = std::array::from_fn(|index| numbers.get(index).copied().unwrap_or(0));
    Version::parse(&format!("{major}.{minor}.{patch}{suffix}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_must_meet_one_requirement() {
        let terms = Terms {
            allowed_versions: vec![">=1.2, <2".to_owned(), "=3.0.0-rc.1".to_owned()],
            ..Terms::default()
        };
        for version in ["1.2.0", "v1.9", " 1.02.3.4 ", "1.5.0-beta.2", "1.2+build", "3.0.0-rc.1"] {
            assert_eq!(terms.require_version(version), Ok(()), "{version}");
        }
        for version in ["1", "1.1.9", "2.0.0", "2.0.0-beta", "3.0.0", "", "latest", "1.x"] {
            assert!(terms.require_version(version).is_err(), "{version}");
            assert_eq!(Terms::default().require_version(version), Ok(()), "no requirement allows all");
        }
    }
}
