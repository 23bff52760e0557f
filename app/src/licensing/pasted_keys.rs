//! Hiding the license keys that staff have pasted into notes and reasons.

use std::collections::BTreeSet;

use ledger_domain::KeyText;
use ledger_domain::vault::{KeyValue, key_lookup};
use ledger_projections::queries::imports;
use ledger_store::{Database, Result};

use crate::identity::Reader;

const LOOKUPS_AT_ONCE: usize = 5_000;

/// Masks the brand's keys in `texts`, unless the reader may see keys.
pub(crate) async fn mask_pasted_keys(
    database: &Database,
    reader: &Reader,
    texts: Vec<&mut String>,
) -> Result<()> {
    if reader.sees_license_keys() {
        return Ok(());
    }
    // An imported key can have any shape, so only the vault can tell it from a word.
    let words = texts.iter().flat_map(|text| KeyText::candidates_in(text));
    let (lookups, mut known) = (Vec::from_iter(BTreeSet::from_iter(words.map(key_lookup))), BTreeSet::new());
    for some in lookups.chunks(LOOKUPS_AT_ONCE) {
        let found = database.run("key", async |db| imports::known_texts(db, some.to_vec()).await).await?;
        for text in found.iter().filter(|text| text.brand == reader.brand.id) {
            known.insert(KeyText::fold(&serde_json::from_str::<KeyValue>(&text.value)?.key));
        }
    }
    for text in texts {
        *text = KeyText::mask_within(text, &reader.brand.slug, &known);
    }
    Ok(())
}
