use ledger_domain::Terms;
use proptest::prelude::*;
use proptest::sample::select;

use super::mutation::edits;

const PIECES: &[&str] =
    &["v", "V", ".", "..", "-", "+", "1", "00", "x", "*", "-rc.1", "+build", "18446744073709551615"];

fn allows(requirement: &str, version: &str) -> bool {
    Terms { allowed_versions: vec![requirement.to_owned()], ..Terms::default() }
        .require_version(version)
        .is_ok()
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn a_version_is_judged_by_its_own_numbers(
        [major, minor, patch] in [0..12_u64, 0..12_u64, 0..12_u64],
        prefix in select(&["", "v", " V", "0"][..]),
        suffix in select(&["", ".4", "-beta.2", "+build.07", "-rc1+5 "][..]),
        edits in edits(PIECES),
    ) {
        let version = format!("{prefix}{major}.{minor}.{patch}{suffix}");
        let (exactly, later) = (format!("={major}.{minor}.{patch}"), format!(">{major}.{minor}.{patch}"));
        prop_assert!(allows(&exactly, &version) && !allows(&later, &version));

        let mutated = edits.apply(&version);
        let digits = mutated.trim().trim_start_matches(['v', 'V']).split(|c: char| !c.is_ascii_digit()).next();
        let major = digits.and_then(|digits| digits.parse::<u64>().ok()).filter(|_| allows("*", &mutated));
        prop_assert_eq!(allows("*", &mutated), major.is_some(), "{:?}", mutated);
        prop_assert_eq!(allows("<5", &mutated), major.is_some_and(|major| major < 5), "{:?}", mutated);
        prop_assert_eq!(allows(">=5", &mutated), major.is_some_and(|major| major >= 5), "{:?}", mutated);
    }
}
