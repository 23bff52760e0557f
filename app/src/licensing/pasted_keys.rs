//! Hiding the license keys that staff have pasted into notes, reasons, names and orders.

use std::collections::BTreeSet;

use ledger_domain::KeyText;
use ledger_domain::vault::{KeyValue, key_lookup};
use ledger_projections::queries::imports;
use ledger_store::{Database, Result};

use super::OrderView;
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

/// As [`mask_pasted_keys`], for the references and metadata of orders.
pub(crate) async fn mask_keys_in_orders(
    database: &Database,
    reader: &Reader,
    mut orders: Vec<&mut OrderView>,
) -> Result<()> {
    orders.retain(|_| !reader.sees_license_keys());
    let as_json =
        |order: &&mut OrderView| order.metadata.as_ref().map(|metadata| metadata.as_json().to_owned());
    let mut metadata = Vec::from_iter(orders.iter().map(as_json));
    let order_refs = orders.iter_mut().filter_map(|order| order.order_ref.as_mut());
    mask_pasted_keys(database, reader, order_refs.chain(metadata.iter_mut().flatten()).collect()).await?;
    for (order, json) in orders.into_iter().zip(metadata) {
        // A key that was a JSON number leaves no JSON when it is masked, so all of that metadata is withheld.
        order.metadata = json.and_then(|json| serde_json::from_str(&json).ok());
    }
    Ok(())
}
