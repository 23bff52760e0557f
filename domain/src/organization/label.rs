//! An organization's name and slug.

use serde::{Deserialize, Serialize};

use crate::{Refusal, text};

const SLUG_STEM_CHARS_MAX: usize = 48;

/// What an organization is called. The slug is unique within its brand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub name: String,
    pub slug: String,
}

impl Label {
    /// Without a slug, one is made from the name.
    pub fn new(name: &str, slug: Option<&str>) -> Result<Self, Refusal> {
        let name = name.trim();
        text::check_name(name).map_err(Refusal::invalid("name"))?;
        let slug = slug.map_or_else(|| slug_of(name), str::to_owned);
        text::check_slug(&slug).map_err(Refusal::invalid("slug"))?;
        Ok(Self { name: name.to_owned(), slug })
    }

    /// Gives the label another slug, for when the one made from its name is taken.
    #[must_use]
    pub fn with_random_suffix(&self, random: [u8; 4]) -> Self {
        Self { name: self.name.clone(), slug: format!("{}-{}", slug_of(&self.name), hex::encode(random)) }
    }

    /// The placeholder that is shown for an erased label.
    pub fn erased() -> Self {
        Self { name: "(erased)".to_owned(), slug: String::new() }
    }
}

fn slug_of(name: &str) -> String {
    let words = name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let slug: String =
        Vec::from_iter(words).join("-").to_ascii_lowercase().chars().take(SLUG_STEM_CHARS_MAX).collect();
    if slug.is_empty() { "organization".to_owned() } else { slug.trim_end_matches('-').to_owned() }
}
