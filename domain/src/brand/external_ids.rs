//! How other systems, and the clients that were written for them, name a product.

use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use super::{Attribute, Brand, Product};
use crate::Refusal;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ExternalIds {
    pub edd_item_id: Option<u64>,
    /// Which of the download's variable prices this edition is. An event with it has version 2.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edd_price_id: Option<u64>,
    pub lemon_squeezy_store_id: Option<u64>,
    pub lemon_squeezy_product_id: Option<u64>,
    pub lemon_squeezy_variant_id: Option<u64>,
    pub woocommerce_product_id: Option<u64>,
}

impl Brand {
    /// The products that `name` can refer to: the one with that slug, else those with exactly that name, else those
    /// whose name or slug gives the same WordPress slug.
    pub fn products_named(&self, name: &str) -> Vec<&Product> {
        if let Ok(product) = self.product(name) {
            return vec![product];
        }
        let similar = || self.products_with(Attribute::WordpressSlug(wordpress_slug(name)));
        let exact = Vec::from_iter(similar().filter(|product| product.name == name));
        if exact.is_empty() {
            similar().filter(|product| product.matches_name(name)).collect()
        } else {
            exact
        }
    }

    pub fn product_with_edd_id(&self, id: u64) -> Option<&Product> {
        self.products_with(Attribute::EddItem(id)).next()
    }

    pub fn products_with_lemon_squeezy_id(&self, id: u64) -> impl Iterator<Item = &Product> {
        self.products_with(Attribute::LemonSqueezyProduct(id))
    }

    pub fn products_with_woocommerce_id(&self, id: u64) -> impl Iterator<Item = &Product> {
        self.products_with(Attribute::WooCommerceProduct(id))
    }

    pub(super) fn require_unique_edd_id(&self, product: &Product) -> Result<(), Refusal> {
        match product.external_ids.edd_item_id.and_then(|id| self.product_with_edd_id(id)) {
            Some(other) if other.id != product.id => Err(Refusal::invalid("external_ids.edd_item_id")(
                format!("is that of {} already", other.slug),
            )),
            _ => Ok(()),
        }
    }
}

impl Product {
    pub fn matches_name(&self, name: &str) -> bool {
        let wanted = wordpress_slug(name);
        !wanted.is_empty() && [&self.name, &self.slug].into_iter().any(|own| wordpress_slug(own) == wanted)
    }
}

/// Case, accents, punctuation and HTML entities do not count; spaces, `+`, dots and dashes separate words.
pub(super) fn wordpress_slug(name: &str) -> String {
    let mut pieces = name.split('&');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_entity =
            |(name, _): &(&str, &str)| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'#');
        let (entity, rest) = piece.split_once(';').filter(is_entity).unwrap_or(("", piece));
        text.push_str(&decode_entity(entity));
        text.push_str(rest);
    }
    let letters = text.nfkd().filter(|c| !is_combining_mark(*c)).flat_map(char::to_lowercase);
    let kept = letters
        .map(|c| if "+.-–—".contains(c) { ' ' } else { c })
        .filter(|c| c.is_alphanumeric() || c.is_whitespace() || *c == '_');
    Vec::from_iter(String::from_iter(kept).split_whitespace()).join("-")
}

/// Decodes an HTML entity only as far as a slug needs: accents are dropped, and an unknown entity gives nothing.
fn decode_entity(entity: &str) -> String {
    const ACCENTS: [&str; 8] = ["acute", "grave", "circ", "uml", "tilde", "cedil", "ring", "caron"];
    let code = match entity.strip_prefix('#') {
        Some(number) => {
            number.strip_prefix(['x', 'X']).map_or(number.parse(), |hex| u32::from_str_radix(hex, 16)).ok()
        }
        None => matches!(entity, "nbsp" | "ndash" | "mdash").then_some(u32::from(' ')),
    };
    let letter =
        ACCENTS.iter().find_map(|accent| entity.strip_suffix(accent)).filter(|letter| letter.len() == 1);
    code.and_then(char::from_u32).map_or(letter.unwrap_or_default().to_owned(), String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_compared_as_wordpress_slugs() {
        for name in [
            "My Café & Bar 2.0",
            "my+cafe+bar+2-0",
            " MY Caf&eacute; &amp; Bar &#8211; 2.0!",
            "My Caf&#xE9;, Bar 2 0",
        ] {
            assert_eq!(wordpress_slug(name), "my-cafe-bar-2-0", "{name}");
        }
    }
}
