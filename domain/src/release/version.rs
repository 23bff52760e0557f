//! The order of releases' versions.

const VERSION_CHARS_MAX: usize = 40;
const COMPOSER_NUMBERS_MAX: usize = 4;

/// A version as it ranks. Any text has a rank.
///
/// Unlike in PHP's `version_compare`, every label but a patch level comes before its release, and `1.1` is `1.1.0`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    /// Without trailing zeros.
    numbers: Vec<u64>,
    stage: Stage,
    /// What follows a `+`.
    build: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    PreRelease(Vec<Part>),
    Final,
    Patch(Vec<Part>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Number(u64),
    Other(String),
    Dev,
    Alpha,
    Beta,
    Preview,
    Candidate,
    Patch,
}

impl Version {
    pub fn of(text: &str) -> Self {
        let text = text.trim().trim_start_matches(['v', 'V']);
        let (version, build) = text.split_once('+').unwrap_or((text, ""));
        let mut numbers = parts(version);
        // As in semantic versioning, `1.1-2` is a pre-release. In `2027-01-04`, a dash only separates.
        let dotted = version.split('-').next().filter(|start| start.contains('.')).unwrap_or(version);
        let count = parts(dotted).iter().map_while(Part::number).count();
        let label = numbers.split_off(count);
        let mut numbers = Vec::from_iter(numbers.iter().filter_map(Part::number));
        while numbers.pop_if(|last| *last == 0).is_some() {}
        let stage = match label.as_slice() {
            [] if version.ends_with('-') => Stage::PreRelease(label),
            [] => Stage::Final,
            [Part::Patch, level @ ..] if level.iter().all(|part| part.number().is_some()) => {
                Stage::Patch(label)
            }
            _ => Stage::PreRelease(label),
        };
        Self { numbers, stage, build: parts(build) }
    }

    pub fn is_pre_release(&self) -> bool {
        matches!(self.stage, Stage::PreRelease(_))
    }

    /// Ignores labels: Debian's PHP calls itself `8.2.0-1ubuntu1`, and WordPress `6.5-RC1` has what 6.5 has.
    pub(super) fn is_at_least(&self, minimum: &Self) -> bool {
        self.numbers >= minimum.numbers
    }

    /// The version as electron-updater and Tauri need it: `1.2-beta1` is `1.2.0-beta1`. `None` if it has no such form.
    pub fn as_semver(text: &str) -> Option<String> {
        let (numbers, suffix) = text.split_at(text.find(['-', '+']).unwrap_or(text.len()));
        let padding = ".0".repeat(2_usize.checked_sub(numbers.matches('.').count())?);
        semver::Version::parse(&format!("{numbers}{padding}{suffix}")).ok().map(|version| version.to_string())
    }

    /// The version in Composer's words. One label that it does not know would make it reject the whole package, so
    /// those become `alpha`.
    pub fn for_composer(&self) -> Option<String> {
        let join = |numbers: Vec<u64>| Vec::from_iter(numbers.iter().map(u64::to_string)).join(".");
        let mut numbers = self.numbers.clone();
        if numbers.len() > COMPOSER_NUMBERS_MAX || numbers.first().is_some_and(|major| *major > 99_999) {
            return None;
        }
        numbers.resize(numbers.len().max(3), 0);
        let (word, label) = match &self.stage {
            Stage::Final => return Some(join(numbers)),
            Stage::Patch(label) => ("patch", label),
            Stage::PreRelease(label) if label.first() == Some(&Part::Beta) => ("beta", label),
            Stage::PreRelease(label) if label.first() == Some(&Part::Candidate) => ("RC", label),
            Stage::PreRelease(label) => ("alpha", label),
        };
        Some(format!("{}-{word}{}", join(numbers), join(label.iter().filter_map(Part::number).collect())))
    }
}

impl Part {
    fn number(&self) -> Option<u64> {
        if let Self::Number(number) = self { Some(*number) } else { None }
    }
}

/// The runs of digits and of letters.
fn parts(text: &str) -> Vec<Part> {
    let runs = text.as_bytes().chunk_by(|a, b| {
        a.is_ascii_digit() && b.is_ascii_digit() || a.is_ascii_alphabetic() && b.is_ascii_alphabetic()
    });
    let part = |run: &[u8]| {
        let word = String::from_utf8_lossy(run).to_ascii_lowercase();
        match word.as_str() {
            _ if run[0].is_ascii_digit() => Part::Number(word.parse().unwrap_or(u64::MAX)),
            "dev" => Part::Dev,
            "a" | "alpha" => Part::Alpha,
            "b" | "beta" => Part::Beta,
            "pre" | "preview" | "prerelease" => Part::Preview,
            "c" | "cr" | "rc" => Part::Candidate,
            "p" | "pl" | "patch" | "post" => Part::Patch,
            _ => Part::Other(word),
        }
    };
    runs.filter(|run| run[0].is_ascii_alphanumeric()).map(part).collect()
}

pub(crate) fn check_version(version: &str) -> Result<(), String> {
    let is_plain = version.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-+_".contains(&byte));
    if is_plain && version.len() <= VERSION_CHARS_MAX && version.starts_with(|c: char| c.is_ascii_digit()) {
        return Ok(());
    }
    Err(format!("must be a version such as 1.4.2 or 2.0-beta1, of at most {VERSION_CHARS_MAX} characters"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_rise() {
        let rising = "0.9 1.0.0-0 1.0-nightly 1.0-dev 1.0a1 1.0-beta2 1.0.0-Beta.10 1.0-preview 1.0RC1 1.0 1.0+2 \
            1.0-pl1 1.0.1 1.9 1.10 2026-12-31 2027-01-04";
        assert!(rising.split_whitespace().map(Version::of).is_sorted_by(|one, other| one < other));
        assert_eq!(Version::of("1.1"), Version::of("v1.1.0"));
    }

    #[test]
    fn every_label_lies_between_its_release_and_the_one_before() {
        let labels = "-preview -preview.2 -pre -pre1 -prerelease -pr.12 -pilot -PREVIEW -rc -RC.1 rc1 _rc1 -Beta b2 \
            -alpha a1 .dev0 -dev -SNAPSHOT -M1 -nightly.20270104 -canary.0 -next -insiders -ea -0 -1 -20270104 \
            -0.3.7 -pl1-beta -patch.rc1 -beta+5 -5-g1a2b3c --";
        for version in labels
            .split_whitespace()
            .flat_map(|label| ["1.1", "1.1.0", "1.1.0.0"].map(|numbers| format!("{numbers}{label}")))
        {
            let rank = Version::of(&version);
            assert!(rank.is_pre_release(), "{version}");
            assert!(Version::of("1.0.9") < rank && rank < Version::of("1.1"), "{version}");
        }
        for version in ["1.1", "1.1.0.4", "1.1.0+build.7", "1.1-pl1", "1.1.post2", "2027-01-04"] {
            assert!(!Version::of(version).is_pre_release(), "{version}");
        }
    }

    #[test]
    fn a_version_is_put_in_each_updaters_words() {
        for (version, semver, composer) in [
            ("1.2", Some("1.2.0"), Some("1.2.0")),
            ("2-beta.1+7", Some("2.0.0-beta.1+7"), Some("2.0.0-beta1")),
            ("1.1.0-preview.2", Some("1.1.0-preview.2"), Some("1.1.0-alpha2")),
            ("1.0RC1", None, Some("1.0.0-RC1")),
            ("1.2.3.4", None, Some("1.2.3.4")),
            ("1.2.3.4.5", None, None),
        ] {
            assert_eq!(Version::as_semver(version).as_deref(), semver);
            assert_eq!(Version::of(version).for_composer().as_deref(), composer);
        }
    }
}
