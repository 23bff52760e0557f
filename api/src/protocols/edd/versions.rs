//! `get_version`, which EDD's updater classes call.

use std::collections::BTreeMap;

use ledger::ReleaseView;
use serde_json::{Map, Value, json};

use super::{Asked, DOWNLOADS, Store, wall_clock};
use crate::error::{ApiError, Result};
use crate::protocols::as_html;
use crate::protocols::parameters::Parameters;

const BATCH_MAX: usize = 50;

/// One product's, or with `products[label][…]` an object of them.
pub(super) async fn answer(store: &Store) -> Result<Value> {
    let (parameters, mut batch) = (&store.call.parameters, BTreeMap::<&str, Parameters>::new());
    for (name, value) in &parameters.0 {
        if let Some((label, field)) =
            name.strip_prefix("products[").and_then(|rest| rest.strip_suffix(']')?.split_once("]["))
        {
            batch.entry(label).or_default().0.insert(field.to_owned(), value.clone());
        }
    }
    if batch.is_empty() {
        return version(store, parameters).await;
    }
    if batch.len() > BATCH_MAX {
        return Err(ApiError::invalid("products", format!("must have at most {BATCH_MAX} items")));
    }
    let mut answers = Map::new();
    for (label, mut own) in batch {
        for shared in ["url", "php_version", "wp_version"] {
            own.0
                .entry(shared.to_owned())
                .or_insert_with(|| parameters.get(shared).unwrap_or_default().to_owned());
        }
        answers.insert(label.to_owned(), version(store, &own).await?);
    }
    Ok(answers.into())
}

async fn version(store: &Store, parameters: &Parameters) -> Result<Value> {
    let (asked, brand, ledger) = (Asked::of(parameters, &store.call), &store.brand, &store.app.ledger);
    let opened = store.open(&asked).await?;
    let licenses = opened.iter().flat_map(|(_, status)| &status.licenses);
    let mut own_products = licenses.clone().filter_map(|held| brand.product_by_id(held.product.id).ok());
    let product = match (asked.item_id, &asked.item_name) {
        (Some(id), _) => brand.product_with_edd_id(id),
        (None, Some(name)) => {
            own_products.find(|product| product.matches_name(name)).or(brand.products_named(name).pop())
        }
        (None, None) => own_products.next(),
    };
    let Some(product) = product else {
        let not_valid = asked
            .key
            .as_ref()
            .and(asked.item_name.as_ref())
            .map(|name| format!("License key is not valid for {name}"));
        return Ok(stub(not_valid.as_deref().unwrap_or("No item provided")));
    };
    let held = licenses.clone().find(|held| held.product.id == product.id);
    let is_misnamed = asked.item_name.as_ref().is_some_and(|name| !product.matches_name(name));
    if is_misnamed || asked.key.is_some() && held.is_none() {
        return Ok(stub(&format!(
            "License key is not valid for {}",
            asked.item_name.as_ref().unwrap_or(&product.name)
        )));
    }
    let wants_beta = parameters.get("beta").is_some_and(|beta| !matches!(beta, "0" | "false"));
    let Some(ReleaseView { release, published_at, notes }) =
        ledger.newest_release(brand, product.id, wants_beta).await?
    else {
        return Ok(stub(&format!("{} has no release yet", product.name)));
    };

    // As in EDD, even a site that may not update gets a link: answers are cached for hours, and the download decides.
    let package = match (&opened, held, &asked.site) {
        (Some((key, _)), Some(held), Some(site)) => {
            let token = ledger.download_token(key, &held.license, Some(site), &release)?;
            format!("{}{DOWNLOADS}/{token}/{}.zip", store.app.settings.public_url, product.slug)
        }
        _ => String::new(),
    };
    let runs_there = release.runs_on(parameters.get("wp_version"), parameters.get("php_version"));
    let mut answer = json!({
        "new_version": if runs_there { &release.version } else { parameters.get("version").unwrap_or_default() },
        "stable_version": brand.newest_release(product.id, false).map_or("", |(stable, _)| &stable.version),
        "name": product.name,
        "slug": parameters.get("slug").unwrap_or(&product.slug),
        "url": "",
        "homepage": "",
        "last_updated": wall_clock(published_at),
        "package": package,
        "download_link": package,
        "sections": serialized(&[("description", &as_html(&notes.description)), ("changelog", &as_html(&notes.changelog))]),
        "banners": serialized(&[]),
        "icons": serialized(&[]),
    });
    let platform = release.platform;
    let message = match (&asked.key, &asked.site) {
        (None, _) => Some("No license key has been provided.".to_owned()),
        (_, None) => Some("No site URL has been provided.".to_owned()),
        _ => None,
    };
    for (name, value) in [
        ("requires", platform.requires),
        ("requires_php", platform.requires_php),
        ("tested", platform.tested),
        ("msg", message),
    ] {
        if let Some(value) = value {
            answer[name] = value.into();
        }
    }
    Ok(answer)
}

fn stub(message: &str) -> Value {
    json!({"new_version": "", "stable_version": "", "sections": "", "license_check": "", "homepage": "", "package": "",
        "icons": [], "banners": [], "msg": message})
}

/// As PHP's `serialize` writes a map of strings. Lengths count bytes, and nothing is escaped.
fn serialized(map: &[(&str, &str)]) -> String {
    let strings = map
        .iter()
        .flat_map(|(name, value)| [name, value])
        .map(|text| format!("s:{}:\"{text}\";", text.len()));
    format!("a:{}:{{{}}}", map.len(), String::from_iter(strings))
}
