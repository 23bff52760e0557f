//! The text of license keys: how it is generated, parsed and masked.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Timestamp, text};

/// Without 0, O, I and 1, which people confuse.
const SHORT_ALPHABET: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";

/// What follows the brand in each [`KeyFormat`].
const SHAPES: [&str; 2] = ["xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx", "xxxx-xxxx-xxxx"];
/// A shorter key within a text could as well be a number or a word.
const CANDIDATE_BYTES_MIN: usize = 8;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::EnumString,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum KeyFormat {
    /// `BRAND-<UUID>`: 122 random bits.
    #[default]
    Uuid,
    /// `BRAND-YEAR-XXXX-XXXX`: 40 random bits.
    Short,
}

impl KeyFormat {
    pub fn generate(self, brand_slug: &str, at: Timestamp, random: [u8; 16]) -> String {
        let brand = brand_slug.to_ascii_uppercase();
        match self {
            Self::Uuid => format!("{brand}-{}", uuid::Builder::from_random_bytes(random).into_uuid()),
            Self::Short => {
                let group = |bytes: &[u8]| -> String {
                    bytes.iter().map(|byte| char::from(SHORT_ALPHABET[usize::from(byte % 32)])).collect()
                };
                format!("{brand}-{}-{}-{}", at.year(), group(&random[..4]), group(&random[4..8]))
            }
        }
    }
}

/// What a caller presented as a key, without the space around it.
#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct KeyText(String);

impl KeyText {
    pub fn parse(presented: &str) -> Result<Self, String> {
        let presented = text::trim_pasted(presented);
        text::check_bounded(presented, text::IDENTIFIER_CHARS_MAX)?;
        Ok(Self(presented.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The form under which keys are looked up. Stored lookups depend on it.
    pub fn fold(key: &str) -> String {
        key.to_ascii_uppercase()
    }

    /// The placeholder that is shown to a reader who may not see the key.
    pub fn mask(brand_slug: &str) -> String {
        format!("{}-****", brand_slug.to_ascii_uppercase())
    }

    /// The parts of a text that could be a key: its words without their punctuation, and the values in a URL.
    pub fn candidates_in(text: &str) -> impl Iterator<Item = &str> {
        let values = text.split(|sign: char| !sign.is_alphanumeric() && !"-_".contains(sign));
        let parts = text.split_whitespace().chain(values);
        parts
            .map(|part| part.trim_matches(|sign: char| !sign.is_alphanumeric()))
            .filter(|part| part.len() >= CANDIDATE_BYTES_MIN)
    }

    /// Masks the `known` keys, which are folded, and all that has the shape of the brand's keys, such as a mistyped one.
    pub fn mask_within(text: &str, brand_slug: &str, known: &BTreeSet<String>) -> String {
        let (keys, mask) = (
            Self::candidates_in(text).filter(|part| known.contains(&Self::fold(part))),
            Self::mask(brand_slug),
        );
        keys.fold(Self::mask_shapes(text, brand_slug), |text, key| text.replace(key, &mask))
    }

    fn mask_shapes(text: &str, brand_slug: &str) -> String {
        let (folded, prefix) = (Self::fold(text), Self::fold(&format!("{brand_slug}-")));
        let (mut masked, mut copied) = (String::new(), 0);
        for (start, _) in folded.match_indices(&prefix) {
            let rest = &folded.as_bytes()[start + prefix.len()..];
            let fits = |shape: &&str| {
                let fits = |(byte, sign): (&u8, u8)| {
                    if sign == b'-' { *byte == b'-' } else { byte.is_ascii_alphanumeric() }
                };
                rest.len() >= shape.len() && rest.iter().zip(shape.bytes()).all(fits)
            };
            if let Some(shape) = SHAPES.into_iter().find(fits).filter(|_| start >= copied) {
                masked += &(text[copied..start].to_owned() + &Self::mask(brand_slug));
                copied = start + prefix.len() + shape.len();
            }
        }
        masked + &text[copied..]
    }
}

impl TryFrom<String> for KeyText {
    type Error = String;

    fn try_from(presented: String) -> Result<Self, String> {
        Self::parse(&presented)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PlainDate;

    #[test]
    fn both_formats_carry_the_brand() {
        let at = Timestamp::parse("2027-03-03", PlainDate::Start).unwrap();
        let random = std::array::from_fn(|index| index as u8 * 9);
        assert_eq!(KeyFormat::Uuid.generate("acme", at, random), "ACME-0009121b-242d-463f-8851-5a636c757e87");
        assert_eq!(KeyFormat::Short.generate("acme", at, random), "ACME-2027-AKU5-EPY9");
    }

    #[test]
    fn keys_of_both_formats_are_masked_within_a_text() {
        let text =
            "Ä acme-2027-AKU5-EPY9, not ACME-1042; see ACME-0009121b-242d-463f-8851-5a636c757e87. acme-";
        assert_eq!(
            KeyText::mask_within(text, "acme", &BTreeSet::new()),
            "Ä ACME-****, not ACME-1042; see ACME-****. acme-"
        );
    }

    #[test]
    fn a_known_key_of_any_shape_is_masked_within_a_text() {
        let known = BTreeSet::from(["0F3A9C11", "V1.AB/CD+9", "7"].map(str::to_owned));
        let text = "“0f3a9c11”, (v1.ab/cd+9).\n/?license=0F3A9C11&seats=7 0f3a9c12";
        assert_eq!(
            KeyText::mask_within(text, "acme", &known),
            "“ACME-****”, (ACME-****).\n/?license=ACME-****&seats=7 0f3a9c12"
        );
    }

    #[test]
    fn pasted_space_is_ignored() {
        assert_eq!(KeyText::parse("\u{feff}\u{a0} ACME-1\u{200b}\n").unwrap().as_str(), "ACME-1");
        assert!(KeyText::parse("\u{200b}").is_err());
    }
}
