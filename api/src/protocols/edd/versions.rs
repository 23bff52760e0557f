//! `get_version`, which EDD's updater classes call.

use std::collections::BTreeMap;

use ledger_app::releases::ReleaseView;
use ledger_domain::release::{Channel, Installation};
use serde_json::{Map, Value, json};

use super::{Arguments, DOWNLOADS, EddContext, format_time};
use crate::error::{ApiError, Result};
use crate::protocols::request::Parameters;
use crate::protocols::text_to_html;

/// PHP reads 1,000 fields of a request, so EDD never answered more products than this.
const BATCH_MAX: usize = 500;

/// The newest version of one product or, with `products[label][…]`, an object with one for each label.
pub(super) async fn get_version(context: &EddContext) -> Result<Value> {
    let (parameters, mut batch) = (&context.request.parameters, BTreeMap::<&str, Parameters>::new());
    for (name, value) in &parameters.0 {
        if let Some((label, field)) =
            name.strip_prefix("products[").and_then(|rest| rest.strip_suffix(']')?.split_once("]["))
        {
            batch.entry(label).or_default().0.insert(field.to_owned(), value.clone());
        }
    }
    if batch.is_empty() {
        return product_version(context, parameters).await;
    }
    if batch.len() > BATCH_MAX {
        return Err(ApiError::invalid("products", format!("must have at most {BATCH_MAX} items")));
    }
    let mut answers = Map::new();
    for (label, mut own) in batch {
        own.0.entry("url".to_owned()).or_insert_with(|| parameters.get("url").unwrap_or_default().to_owned());
        answers.insert(label.to_owned(), product_version(context, &own).await?);
    }
    // PHP writes an array whose labels count from 0 as a list, and its clients read it as one.
    let listed =
        Option::<Vec<_>>::from_iter((0..answers.len()).map(|place| answers.get(&place.to_string()).cloned()));
    Ok(listed.map_or(answers.into(), Value::Array))
}

async fn product_version(context: &EddContext, parameters: &Parameters) -> Result<Value> {
    let (mut arguments, brand, app) =
        (Arguments::parse(parameters, &context.request), &context.brand, &context.app);
    let looked_up = context.look_up(&mut arguments).await?;
    let licenses = looked_up.iter().flat_map(|(_, status)| &status.licenses);
    let mut own_products = licenses.flat_map(|held| context.products_accepting(held));
    let product = match (arguments.item_id, &arguments.item_name) {
        (Some(id), _) => own_products
            .find(|product| product.external_ids.edd_item_id == Some(id))
            .or(brand.product_with_edd_id(id)),
        (None, Some(name)) => own_products
            .find(|product| brand.has_had_name(product, name))
            .or_else(|| brand.products_named(name).pop()),
        (None, None) => own_products.next(),
    };
    let Some(product) = product else {
        let not_valid = arguments
            .key
            .as_ref()
            .and(arguments.item_name.as_ref())
            .map(|name| format!("License key is not valid for {name}"));
        return Ok(no_version(not_valid.as_deref().unwrap_or("No item provided")));
    };
    let held = looked_up.as_ref().and_then(|(_, status)| {
        status
            .select_license_among(|held| context.products_accepting(held).any(|named| named.id == product.id))
            .ok()
    });
    let is_misnamed = arguments.item_name.as_ref().is_some_and(|name| {
        !brand.products_accepting(product.id, &[]).any(|named| brand.has_had_name(named, name))
    });
    if is_misnamed || arguments.key.is_some() && held.is_none() {
        return Ok(no_version(&format!(
            "License key is not valid for {}",
            arguments.item_name.as_ref().unwrap_or(&product.name)
        )));
    }
    let wants_beta = parameters.get("beta").is_some_and(|beta| !matches!(beta, "0" | "false"));
    // A link is checked against the license's product, so the release must be one of that.
    let licensed = held.map_or(Ok(product), |held| brand.product_by_id(held.product.id))?;
    let coverage = held.map(|held| held.license.coverage());
    let anywhere = Installation {
        channel: Some(Channel::beta_if(wants_beta)),
        instance: arguments.site.as_ref(),
        ..Installation::default()
    };
    let there = Installation {
        wordpress: parameters.get("wp_version"),
        php: parameters.get("php_version"),
        ..anywhere.clone()
    };
    let newest = |installation: &Installation| brand.newest_release(licensed, installation, coverage);
    // As in EDD, a site that can run no release is still told of the newest, with its own version as the new one.
    let (offer, new_version) = match (newest(&there), newest(&anywhere)) {
        (Ok(Some(offer)), _) => (offer, offer.release.version.as_str()),
        (_, Ok(Some(offer))) => (offer, parameters.get("version").unwrap_or_default()),
        (_, Ok(None)) => return Ok(no_version(&format!("{} has no release yet", product.name))),
        (_, Err(refusal)) => return Ok(no_version(&refusal.to_string())),
    };
    let stable = [there, anywhere].into_iter().find_map(|installation| {
        newest(&Installation { channel: Some(Channel::stable()), ..installation }).unwrap_or_default()
    });
    let ReleaseView { release, notes } = app.releases.view(offer.release).await?;

    // As in EDD, even a site that may not update gets a link. Clients cache this response for hours, so the license is
    // checked at download.
    let package = match (&looked_up, held) {
        (Some((key, _)), Some(held)) => {
            let token =
                app.download_links.token(key, &held.license, arguments.site.as_ref(), offer.file.id)?;
            format!("{}{DOWNLOADS}/{token}/{}.zip", context.app.settings.public_url, product.slug)
        }
        _ => String::new(),
    };
    let mut answer = json!({
        "new_version": new_version,
        "stable_version": stable.map_or("", |stable| &stable.release.version),
        "name": product.name,
        "slug": parameters.get("slug").unwrap_or(&product.slug),
        "url": "",
        "homepage": "",
        "last_updated": format_time(release.published_at),
        "package": package,
        "download_link": package,
        "sections": php_serialize(&[("description", &text_to_html(&notes.description)), ("changelog", &text_to_html(&notes.changelog))]),
        "banners": php_serialize(&[]),
        "icons": php_serialize(&[]),
    });
    let compatibility = release.compatibility;
    let message = arguments.key.is_none().then(|| "No license key has been provided.".to_owned());
    for (name, value) in [
        ("requires", compatibility.requires),
        ("requires_php", compatibility.requires_php),
        ("tested", compatibility.tested),
        ("msg", message),
    ] {
        if let Some(value) = value {
            answer[name] = value.into();
        }
    }
    Ok(answer)
}

fn no_version(message: &str) -> Value {
    json!({"new_version": "", "stable_version": "", "sections": "", "license_check": "", "homepage": "", "package": "",
        "icons": [], "banners": [], "msg": message})
}

/// As PHP's `serialize` writes a map of strings. Lengths count bytes, and nothing is escaped.
fn php_serialize(map: &[(&str, &str)]) -> String {
    let strings = map
        .iter()
        .flat_map(|(name, value)| [name, value])
        .map(|text| format!("s:{}:\"{text}\";", text.len()));
    format!("a:{}:{{{}}}", map.len(), String::from_iter(strings))
}
