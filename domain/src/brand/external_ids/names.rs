//! Compares products' names as other systems and their clients spell them.

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::instance::text_outside_tags;

/// Characters that WordPress writes as other letters, each with its HTML entity.
#[rustfmt::skip]
const LETTERS: [(char, &str, &str); 17] = [
    ('ß', "szlig", "s"), ('æ', "aelig", "ae"), ('œ', "oelig", "oe"), ('ø', "oslash", "o"), ('ð', "eth", "d"),
    ('þ', "thorn", "th"), ('đ', "dstrok", "d"), ('ħ', "hstrok", "h"), ('ł', "lstrok", "l"), ('ŧ', "tstrok", "t"),
    ('ı', "imath", "i"), ('ĸ', "kgreen", "k"), ('ŋ', "eng", "n"), ('×', "times", "x"), ('€', "euro", "e"),
    ('ª', "ordf", "a"), ('º', "ordm", "o"),
];
const ACCENTS: [&str; 8] = ["acute", "grave", "circ", "uml", "tilde", "cedil", "ring", "caron"];
/// A store in German or Danish writes some letters as two, such as `ue` for `ü`.
const DIGRAPHS: [(&str, &str); 5] = [("ae", "a"), ("oe", "o"), ("ue", "u"), ("aa", "a"), ("ss", "s")];

/// A name's letters and digits, without case or accents. Names that give the same WordPress slug, which is how EDD
/// compares them, have the same folded name.
pub(in crate::brand) fn fold_name(name: &str) -> String {
    let text = decode_entities(&percent_decode_str(name).decode_utf8_lossy());
    let mut text = text_outside_tags(&text).to_lowercase();
    for (letter, _, plain) in LETTERS {
        if text.contains(letter) {
            text = text.replace(letter, plain);
        }
    }
    // Symbols go first, since `™` would decompose into letters.
    let letters = text.chars().filter(|c| c.is_alphanumeric()).nfkd();
    let folded = String::from_iter(letters.filter(|c| c.is_alphanumeric() && !is_combining_mark(*c)));
    DIGRAPHS.iter().fold(folded, |folded, (two, one)| folded.replace(two, one))
}

fn decode_entities(html: &str) -> String {
    let html = html.replace("&amp;", "&");
    let mut pieces = html.split('&');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let is_entity =
            |(name, _): &(&str, &str)| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'#');
        let (entity, rest) = piece.split_once(';').filter(is_entity).unwrap_or(("", piece));
        text.extend(decode_entity(&entity.to_ascii_lowercase()));
        text.push_str(rest);
    }
    text
}

/// Decodes only as far as folding needs: an accent is dropped, and other punctuation gives nothing.
fn decode_entity(entity: &str) -> Option<char> {
    if let Some(number) = entity.strip_prefix('#') {
        let code = number.strip_prefix('x').map_or(number.parse(), |hex| u32::from_str_radix(hex, 16));
        return char::from_u32(code.ok()?);
    }
    match entity {
        "lt" => Some('<'),
        "gt" => Some('>'),
        _ => LETTERS
            .iter()
            .find(|letter| letter.1 == entity)
            .map(|letter| letter.0)
            .or_else(|| ACCENTS.iter().find_map(|accent| entity.strip_suffix(accent)?.parse().ok())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_name_fold_alike() {
        for spellings in [
            "My Café & Bar 2.0|my+cafe+bar+2-0| MY Caf&eacute; &amp; Bar &#8211; 2.0!|My Caf&#xE9;, Bar 2 0",
            "Forms™ Pro®|Forms Pro|Forms&trade; <b>Pro</b>|Forms%20Pro|Forms &amp;amp; Pro",
            "Import/Export|import-export",
            "Größe Menü|Grose Menu|groesse-menue|Gr&ouml;&szlig;e Men&uuml;",
            "Grid 2x4|Grid 2×4|Grid 2&#215;4",
            "Søk Łódź|Sok Lodz",
        ] {
            let folded = Vec::from_iter(spellings.split('|').map(fold_name));
            assert!(folded.iter().all(|name| *name == folded[0]), "{folded:?}");
        }
        assert_ne!(fold_name("Forms"), fold_name("Forms Pro"));
        assert_ne!(fold_name("表单"), fold_name("地图"));
    }
}
