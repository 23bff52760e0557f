//! Lemon Squeezy's JSON listings of license keys and of their instances. A file may hold several pages, one after the
//! other or in an array.

use std::collections::{HashMap, HashSet};

use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Instance, Status, text};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::{LineError, ReadContext, Row, RowResult, Site, cells, in_file};

const NESTING_MAX: u32 = 4;

#[derive(Deserialize)]
struct Resource<'text> {
    #[serde(rename = "type")]
    kind: Option<String>,
    id: Option<Value>,
    meta: Option<Value>,
    #[serde(borrow)]
    attributes: Option<&'text RawValue>,
    #[serde(borrow)]
    data: Option<&'text RawValue>,
    #[serde(borrow)]
    included: Option<&'text RawValue>,
}

#[derive(Deserialize)]
struct Key {
    key: String,
    user_email: String,
    user_name: Option<String>,
    store_id: Option<u64>,
    customer_id: Option<u64>,
    order_id: Option<u64>,
    order_item_id: Option<u64>,
    product_id: Option<u64>,
    variant_id: Option<u64>,
    activation_limit: Option<u64>,
    instances_count: Option<usize>,
    /// `true` in some answers, and `1` in others.
    disabled: Option<Value>,
    status: Option<String>,
    expires_at: Option<String>,
    created_at: Option<String>,
    test_mode: Option<bool>,
}

#[derive(Deserialize)]
struct KeyInstance {
    license_key_id: u64,
    identifier: Uuid,
    name: String,
    created_at: Option<String>,
}

#[derive(Deserialize)]
struct OrderItem {
    variant_id: u64,
}

#[derive(Default)]
struct Listing {
    /// Each key with its line and its id.
    keys: Vec<(u64, Option<u64>, Key)>,
    /// How many keys all pages hold, as each page says.
    keys_total: u64,
    instances: HashMap<u64, Vec<KeyInstance>>,
    variant_of_order_item: HashMap<u64, u64>,
}

pub(super) fn is_listing(text: &str) -> bool {
    let start = text.trim_start();
    start.strip_prefix('[').unwrap_or(start).trim_start().starts_with(['{', ']'])
}

pub(super) fn read(
    context: &mut ReadContext<'_>,
    keys: &str,
    instances: Option<&str>,
    without_instances: bool,
) -> Result<(), LineError> {
    let mut listing = Listing::default();
    listing.add_file(keys)?;
    instances.map_or(Ok(()), |instances| listing.add_file(instances)).map_err(in_file("instances"))?;
    if listing.keys.is_empty() {
        return Err((1, "this JSON holds no resources of the type license-keys".to_owned()));
    }
    let found = HashSet::<&String>::from_iter(listing.keys.iter().map(|(.., key)| &key.key)).len() as u64;
    if found < listing.keys_total {
        let total = listing.keys_total;
        return Err((
            1,
            format!("the file holds {found} of the listing's {total} keys; add the missing pages"),
        ));
    }
    for (line, id, mut key) in listing.keys {
        key.variant_id =
            key.variant_id.or_else(|| listing.variant_of_order_item.get(&key.order_item_id?).copied());
        let mut instances = id.and_then(|id| listing.instances.remove(&id)).unwrap_or_default();
        let mut seen = HashSet::new();
        instances.retain(|instance| seen.insert(instance.identifier));
        let row = match key.instances_count {
            _ if key.test_mode == Some(true) => Ok(None),
            Some(count) if count > instances.len() && !without_instances => Err(format!(
                "this key has {count} instances, and {} are listed; give their listing with --instances, or say --without-instances",
                instances.len()
            )),
            _ => row(context, (line, id), key, instances),
        };
        context.add_row(line, row.map_err(|cause| with_key_id(id, &cause)));
    }
    if !listing.instances.is_empty() {
        context
            .report
            .note("Some instances belong to keys that are not in the file. A page of keys may be missing.");
    }
    Ok(())
}

/// A listing is often saved as one line, so a problem also names the key's id.
pub(super) fn with_key_id(id: Option<u64>, cause: &str) -> String {
    id.map_or(cause.to_owned(), |id| format!("{cause} (the key with the id {id})"))
}

impl Listing {
    fn add_file(&mut self, text: &str) -> Result<(), LineError> {
        let line_starts = Vec::from_iter(text.match_indices('\n').map(|(at, _)| at));
        let line_of = |part: &RawValue| {
            1 + line_starts.partition_point(|at| *at < part.get().as_ptr().addr() - text.as_ptr().addr())
                as u64
        };
        for document in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
            self.add(
                document
                    .map_err(|error| (error.line() as u64, format!("this is not valid JSON: {error}")))?,
                0,
                &line_of,
            )?;
        }
        Ok(())
    }

    fn add(
        &mut self,
        part: &RawValue,
        depth: u32,
        line_of: &impl Fn(&RawValue) -> u64,
    ) -> Result<(), LineError> {
        let line = line_of(part);
        let unreadable = |error: serde_json::Error| {
            (
                line,
                format!(
                    "this is not as Lemon Squeezy lists it: {}",
                    error.to_string().split(" at line").next().unwrap_or_default()
                ),
            )
        };
        if depth > NESTING_MAX {
            return Err((line, "this is nested more deeply than a listing".to_owned()));
        }
        if part.get().starts_with('[') {
            let items: Vec<&RawValue> = serde_json::from_str(part.get()).map_err(unreadable)?;
            return items.into_iter().try_for_each(|item| self.add(item, depth + 1, line_of));
        }
        let Resource { kind, id, meta, attributes, data, included } =
            serde_json::from_str(part.get()).map_err(unreadable)?;
        let id = id.and_then(|id| id.as_u64().or_else(|| id.as_str()?.parse().ok()));
        let attributes = attributes.map_or("{}", RawValue::get);
        match kind.as_deref() {
            Some("license-keys") => {
                self.keys.push((line, id, serde_json::from_str(attributes).map_err(unreadable)?))
            }
            Some("license-key-instances") => {
                let instance: KeyInstance = serde_json::from_str(attributes).map_err(unreadable)?;
                self.instances.entry(instance.license_key_id).or_default().push(instance);
            }
            Some("order-items") => {
                let OrderItem { variant_id } = serde_json::from_str(attributes).map_err(unreadable)?;
                self.variant_of_order_item.extend(id.map(|id| (id, variant_id)));
            }
            None if data.is_none() => {
                return Err((
                    line,
                    "this is neither a page of a listing nor one of its resources".to_owned(),
                ));
            }
            _ => {}
        }
        let keys_before = self.keys.len();
        data.map_or(Ok(()), |data| self.add(data, depth + 1, line_of))?;
        if self.keys.len() > keys_before {
            let total = meta.and_then(|meta| meta["page"]["total"].as_u64());
            self.keys_total = self.keys_total.max(total.unwrap_or(0));
        }
        included.map_or(Ok(()), |included| self.add(included, depth + 1, line_of))
    }
}

fn row(
    context: &mut ReadContext<'_>,
    (line, id): (u64, Option<u64>),
    key: Key,
    instances: Vec<KeyInstance>,
) -> RowResult {
    let Key { store_id, customer_id, order_id, order_item_id, product_id, variant_id, .. } = key;
    let is_disabled = key.disabled.is_some_and(|flag| flag == true || flag == 1)
        || key.status.as_deref() == Some("disabled");
    let expires_at = context.dates.expiry(key.expires_at.as_deref().unwrap_or_default())?.flatten();
    let status = match key.status.as_deref() {
        _ if is_disabled => Status::Suspended,
        // The key of a subscription that has ended has no date, or a later one.
        Some("expired") if !context.has_passed(expires_at) => Status::Cancelled,
        None | Some("active" | "inactive" | "expired") => Status::Valid,
        Some(other) => return Err(format!("the status \"{other:.30}\" is not one of Lemon Squeezy's")),
    };
    let matches = Vec::from_iter(context.brand.products.values().filter(|product| {
        let ids = product.external_ids;
        let variants = ids.lemon_squeezy_variant_id.zip(variant_id);
        product_id.is_some()
            && ids.lemon_squeezy_product_id == product_id
            && variants.is_none_or(|(own, wanted)| own == wanted)
    }));
    let (mut sites, mut names) = (Vec::new(), HashSet::new());
    for (number, KeyInstance { identifier, name, created_at, .. }) in (1..).zip(instances) {
        let (mut instance, mut metadata) = lemon_squeezy_instance(&name, number)?;
        // Lemon Squeezy lets one site take two seats. Both are kept, since a client may hold either id.
        if !names.insert(instance.normalized().to_owned()) {
            instance = numbered_instance(&name, number)?;
        }
        metadata.extend(created_at.map(|at| ("created_at".to_owned(), at.into())));
        sites.push(Site { instance, public_id: Some(identifier), metadata });
    }
    let mut name = product_id.map(|id| id.to_string()).unwrap_or_default();
    name.extend(variant_id.map(|id| format!(", variant {id}")));
    Ok(Some(Row {
        line,
        key: cells::key(&key.key)?,
        email: cells::email(&key.user_email)?,
        customer_name: cells::name(key.user_name.as_deref().unwrap_or_default())?,
        product: context.product(
            &matches,
            &name,
            "give a product that external_ids.lemon_squeezy_product_id, and that variant's id or none",
        )?,
        status,
        expires_at: Some(expires_at),
        seat_limit: Some(cells::seats(key.activation_limit.unwrap_or(0))?),
        sites,
        provenance: Provenance {
            source: ImportSource::LemonSqueezy,
            originally_created_at: context.dates.creation(key.created_at.as_deref().unwrap_or_default())?,
            customer_name: None,
            id,
            customer_id,
            order_id,
            order_item_id,
            store_id,
            product_id,
            variant_id,
        },
    }))
}

/// Makes an instance from a Lemon Squeezy instance name, and metadata that keeps the name. Instances with the same name
/// are told apart by `number`, unless the name is a URL.
pub fn lemon_squeezy_instance(name: &str, number: u32) -> Result<(Instance, Map<String, Value>), String> {
    let named = Instance::parse(name).map_err(|problem| format!("an instance's name {problem}"))?;
    let is_url = named.is_site() && name.contains("://");
    let instance = if is_url { named } else { numbered_instance(name, number)? };
    Ok((instance, Map::from_iter([("instance_name".to_owned(), name.into())])))
}

/// The number goes in front, where normalizing a site's address cannot drop it.
fn numbered_instance(name: &str, number: u32) -> Result<Instance, String> {
    let identifier = format!("#{number} {}", name.trim());
    Instance::exact(&String::from_iter(identifier.chars().take(text::IDENTIFIER_CHARS_MAX)))
}
