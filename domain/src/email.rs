//! Email addresses: which are accepted, and how they are compared.

use serde::{Deserialize, Serialize};

use crate::text;

const CHARS_MAX: usize = 254;

/// An address as it was written, trimmed. Compare addresses by [`Email::folded`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Email(String);

impl Email {
    pub fn parse(address: &str) -> Result<Self, String> {
        let address = text::trim_pasted(address);
        text::check_bounded(address, CHARS_MAX)?;
        if let Some(c) = address.chars().find(|c| folds_to_another_letter(*c)) {
            let code = u32::from(c);
            return Err(format!(
                "must not contain U+{code:04X}, which in lower case reads as another letter"
            ));
        }
        // These would let an address carry a second one, or a header, into a mail.
        let is_stray = |c: char| c.is_whitespace() || c.is_control() || "<>()[],;:\\\"@".contains(c);
        let is_dotted =
            |part: &str| !part.contains(is_stray) && part.split('.').all(|label| !label.is_empty());
        match address.split_once('@') {
            Some((local, host))
                if !local.is_empty()
                    && !local.contains(is_stray)
                    && is_dotted(host)
                    && (host.contains('.') || host == "localhost") =>
            {
                Ok(Self(address.to_owned()))
            }
            _ => Err("must be an email address such as name@example.com".to_owned()),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn folded(&self) -> String {
        Self::fold(&self.0)
    }

    /// The form in which addresses are compared. Stored lookups depend on it.
    pub fn fold(address: &str) -> String {
        address.to_lowercase()
    }
}

/// Whether `c` lowercases to a letter whose capital it is not, as the Kelvin sign does to `k`. An address with such a
/// character would be taken for another person's.
fn folds_to_another_letter(c: char) -> bool {
    !c.to_lowercase().eq([c]) && !c.to_lowercase().flat_map(char::to_uppercase).eq([c])
}

impl TryFrom<String> for Email {
    type Error = String;

    fn try_from(address: String) -> Result<Self, String> {
        Self::parse(&address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_padding_do_not_count_but_tags_do() {
        let folded = |address| Email::parse(address).unwrap().folded();
        assert_eq!(folded(" Zoë@Example.COM\u{a0}"), "zoë@example.com");
        assert_eq!(folded("a+shop@example.com"), "a+shop@example.com");
    }

    #[test]
    fn no_two_capitals_fold_to_one_letter() {
        let mut capitals = std::collections::HashMap::new();
        for c in '\0'..=char::MAX {
            let folded = Email::fold(&c.to_string());
            if folded != c.to_string() && Email::parse(&format!("{c}@example.com")).is_ok() {
                assert_eq!(folded.chars().count(), 1, "{c}");
                assert_eq!(capitals.insert(folded, c), None, "{c}");
            }
        }
        for (small, capital) in [("k", 'K'), ("å", 'Å'), ("ω", 'Ω'), ("ж", 'Ж')] {
            assert_eq!(capitals[small], capital);
        }
        assert!(Email::parse("straße.ıς@例え.example").is_ok());
        assert!(Email::parse("a@\u{212a}.example").unwrap_err().contains("U+212A"));
    }

    #[test]
    fn refuses_what_is_not_one_address() {
        let long = format!("{}@example.com", "a".repeat(243));
        for address in [
            "",
            "a",
            "a@",
            "@example.com",
            "a@example",
            "a@b@example.com",
            "a@example..com",
            "a\r\nb@example.com",
            &long,
        ] {
            assert!(Email::parse(address).is_err(), "{address}");
        }
        assert!(Email::parse(&long[1..]).is_ok());
    }
}
