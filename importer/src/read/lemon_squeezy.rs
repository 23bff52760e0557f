//! Lemon Squeezy's JSON listings of license keys and of their instances.

use std::collections::HashSet;
use std::fs::File;
use std::io;

use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Instance, Status, text};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use uuid::Uuid;

use super::json_listing::{self, Kind, Resource};
use super::{ReadContext, ReadError, RowResult, cells};
use crate::disk::{Index, IndexBuilder, Spool, SpoolWriter};
use crate::row::{LICENSE_SITES_MAX, Row, Site, SiteTotal, hash_key, present, with_key_id};

#[derive(Serialize, Deserialize)]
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
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    activation_limit: Option<Option<u64>>,
    instances_count: Option<usize>,
    /// `true` in some answers, and `1` in others.
    #[serde(default, deserialize_with = "is_set")]
    disabled: bool,
    status: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "present")]
    expires_at: Option<Option<String>>,
    created_at: Option<String>,
    test_mode: Option<bool>,
}

#[derive(Serialize, Deserialize)]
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

/// The resources of both files. They come in any order, so they are joined only when all have been read.
struct Listing {
    /// Each key with its line and its id.
    keys: SpoolWriter<(u64, Option<u64>, Key)>,
    key_hashes: IndexBuilder,
    instances: SpoolWriter<KeyInstance>,
    instances_by_key: IndexBuilder,
    variants_by_order_item: IndexBuilder,
}

struct Instances {
    all: Spool<KeyInstance>,
    by_key: Index,
    /// For each position in `by_key`, whether a key has taken that instance.
    is_taken: Vec<bool>,
}

pub(super) fn read(
    context: &mut ReadContext<'_>,
    keys: &File,
    instances: Option<File>,
    without_instances: bool,
) -> Result<(), ReadError> {
    let mut listing = Listing::new()?;
    let mut add_file = |text: &File| json_listing::read(text, &mut |resource| listing.add(resource));
    let total = add_file(keys)?;
    let more = instances.map_or(Ok(0), |file| add_file(&super::text::decode(file)?));
    let total = total.max(more.map_err(|error| error.in_file("instances"))?);
    require_all_keys(listing.key_hashes.finish()?, total)?;
    let (by_key, variants) = (listing.instances_by_key.finish()?, listing.variants_by_order_item.finish()?);
    let mut instances =
        Instances { all: listing.instances.finish()?, is_taken: vec![false; by_key.len() as usize], by_key };
    for listed in listing.keys.finish()? {
        let (line, id, mut key) = listed?;
        if let (None, Some(order_item)) = (key.variant_id, key.order_item_id) {
            key.variant_id = variants.get(order_item)?;
        }
        let sites = id.map_or(Ok(Ok(Vec::new())), |id| instances.take_sites_of(id))?;
        let row = match (key.instances_count, sites) {
            _ if key.test_mode == Some(true) => {
                context.count(
                    "Keys that were skipped because they are in test mode",
                    line,
                    "Nobody paid for them.",
                );
                Ok(Vec::new())
            }
            (Some(count), Ok(sites))
                if count.min(LICENSE_SITES_MAX + 1) > sites.len() && !without_instances =>
            {
                Err(format!(
                    "this key has {count} instances, and {} are listed; give their listing with --instances, or say --without-instances",
                    sites.len()
                ))
            }
            (count, sites) => sites.and_then(|sites| {
                if count > Some(sites.len()) {
                    context.count_missing_sites(line);
                }
                row(context, (line, id), key, sites)
            }),
        };
        context.add_row(line, row.map_err(|cause| with_key_id(id, &cause)))?;
    }
    if instances.is_taken.contains(&false) {
        context
            .report
            .note("Some instances belong to keys that are not in the file. A page of keys may be missing.");
    }
    Ok(())
}

fn require_all_keys(key_hashes: Index, total: u64) -> Result<(), ReadError> {
    let (mut found, mut previous) = (0, None);
    for entry in key_hashes.into_entries()? {
        let hash = entry?.0;
        found += u64::from(previous.replace(hash) != Some(hash));
    }
    if found == 0 {
        Err(ReadError::at(1, "this JSON holds no resources of the type license-keys"))
    } else if found < total {
        Err(ReadError::at(
            1,
            format!("the file holds {found} of the listing's {total} keys; add the missing pages"),
        ))
    } else {
        Ok(())
    }
}

impl Listing {
    fn new() -> io::Result<Self> {
        Ok(Self {
            keys: SpoolWriter::new()?,
            key_hashes: IndexBuilder::new()?,
            instances: SpoolWriter::new()?,
            instances_by_key: IndexBuilder::new()?,
            variants_by_order_item: IndexBuilder::new()?,
        })
    }

    fn add(&mut self, resource: Resource) -> Result<(), ReadError> {
        match resource.kind {
            Kind::LicenseKeys => {
                let key: Key = resource.attributes()?;
                self.key_hashes.insert(hash_key(&key.key), resource.line)?;
                self.keys.push(&(resource.line, resource.id, key))?;
            }
            Kind::LicenseKeyInstances => {
                let instance: KeyInstance = resource.attributes()?;
                self.instances_by_key.insert(instance.license_key_id, self.instances.push(&instance)?)?;
            }
            Kind::OrderItems => {
                let OrderItem { variant_id } = resource.attributes()?;
                resource.id.map_or(Ok(()), |id| self.variants_by_order_item.insert(id, variant_id))?;
            }
            Kind::Other => {}
        }
        Ok(())
    }
}

impl Instances {
    /// A key that is listed twice gets them once. Stops at one more than a license may bring, which is enough to
    /// refuse it. The inner error is a problem's cause.
    fn take_sites_of(&mut self, key_id: u64) -> io::Result<Result<Vec<Site>, String>> {
        let positions = self.by_key.find(key_id)?;
        let is_taken = &mut self.is_taken[positions.start as usize..positions.end as usize];
        if is_taken.first() != Some(&false) {
            return Ok(Ok(Vec::new()));
        }
        is_taken.fill(true);
        let (mut sites, mut total) = (Vec::new(), SiteTotal::default());
        let (mut ids, mut names) = (HashSet::new(), HashSet::new());
        for position in positions {
            let instance = self.all.get(self.by_key.entry_at(position)?.1)?;
            if sites.len() > LICENSE_SITES_MAX {
                break;
            } else if ids.insert(instance.identifier) {
                let added = site(instance, sites.len() as u32 + 1, &mut names).and_then(|site| {
                    total = total.plus(&site)?;
                    sites.push(site);
                    Ok(())
                });
                if let Err(cause) = added {
                    return Ok(Err(cause));
                }
            }
        }
        Ok(Ok(sites))
    }
}

/// `names` has the normal forms of the key's earlier sites.
fn site(listed: KeyInstance, number: u32, names: &mut HashSet<String>) -> Result<Site, String> {
    let KeyInstance { identifier, name, created_at, .. } = listed;
    let (mut instance, mut metadata) = lemon_squeezy_instance(&name, number)?;
    // Lemon Squeezy lets one site take two seats. Both are kept, since a client may hold either id.
    if !names.insert(instance.normalized().to_owned()) {
        instance = numbered_instance(&name, number)?;
    }
    metadata.extend(created_at.map(|at| ("created_at".to_owned(), at.into())));
    Ok(Site::new(&instance, Some(identifier), metadata))
}

fn is_set<'de, D: serde::Deserializer<'de>>(flag: D) -> Result<bool, D::Error> {
    match Box::<RawValue>::deserialize(flag)?.get().trim_matches('"') {
        "true" | "1" => Ok(true),
        "false" | "0" | "null" | "" => Ok(false),
        _ => Err(serde::de::Error::custom("disabled must be true or false")),
    }
}

fn row(
    context: &mut ReadContext<'_>,
    (line, id): (u64, Option<u64>),
    key: Key,
    sites: Vec<Site>,
) -> RowResult {
    let Key { store_id, customer_id, order_id, order_item_id, product_id, variant_id, .. } = key;
    let is_disabled = key.disabled || key.status.as_deref() == Some("disabled");
    if key.expires_at.is_none() {
        context.count("Keys without the attribute expires_at", line, "They never expire here.");
    }
    if key.activation_limit.is_none() {
        context.count("Keys without the attribute activation_limit", line, "They have no seat limit here.");
    }
    let expires_at = context.dates.expiry(&key.expires_at.flatten().unwrap_or_default())?.flatten();
    let status = match key.status.as_deref() {
        _ if is_disabled => Status::Suspended,
        // The key of a subscription that has ended has no date, or a later one.
        Some("expired") if !context.has_passed(expires_at) => Status::Cancelled,
        None | Some("active" | "inactive" | "expired") => Status::Valid,
        Some(other) => return Err(format!("the status \"{other:.30}\" is not one of Lemon Squeezy's")),
    };
    let products = product_id.into_iter().flat_map(|id| context.brand.products_with_lemon_squeezy_id(id));
    let matches = Vec::from_iter(products.filter(|product| {
        let variants = product.external_ids.lemon_squeezy_variant_id.zip(variant_id);
        variants.is_none_or(|(own, wanted)| own == wanted)
    }));
    let mut name = product_id.map(|id| id.to_string()).unwrap_or_default();
    name.extend(variant_id.map(|id| format!(", variant {id}")));
    Ok(vec![Row {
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
        updates_until: None,
        seat_limit: Some(cells::seats(key.activation_limit.flatten().unwrap_or(0))?),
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
    }])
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
