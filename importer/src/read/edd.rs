//! The license export of Easy Digital Downloads.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;

use ledger_domain::brand::{Brand, Bundle};
use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Instance, ProductId, Status};

use super::columns::{OptionalColumn, SITES};
use super::table::{Layout, Record, Table, first_lines};
use super::{ReadContext, ReadError, RowResult, cells};
use crate::FileKind;
use crate::row::{LICENSE_SITES_MAX, Row, Site};

pub(super) const LAYOUT: Layout = Layout {
    kind: FileKind::Edd,
    required_columns: &["licensekey", "licensestatus", "customeremail", "expirationdate", "activationlimit"],
    optional_columns: &[
        OptionalColumn { title: "Price ID", fragments: &["priceoption", "variant"] },
        OptionalColumn { title: "Product Name", fragments: &["product", "download", "item"] },
        OptionalColumn { title: "Activated URLs", fragments: SITES },
    ],
    other_columns: &["licenseid", "customerid", "customername", "userid", "purchasedate", "activationcount"],
    aliases: &[],
    date_columns: &["purchasedate", "expirationdate"],
    sites_column: "activatedurls",
};

const COLUMNS: &str = "licenseid licensekey licensestatus customerid customeremail customername userid productname \
    priceid purchasedate expirationdate activationlimit activationcount activatedurls";
const STATUSES: [&str; 4] = ["active", "inactive", "expired", "disabled"];

/// What the rows show of the store's settings, which the export does not name.
#[derive(Default)]
pub(super) struct Store {
    activates_bundle_keys: bool,
    ignores_local_sites: bool,
    products: BTreeSet<ProductId>,
}

impl Store {
    /// Sees every row before any is read.
    pub fn observe(&mut self, brand: &Brand, record: &Record<'_>) {
        self.activates_bundle_keys |=
            !record.get("activatedurls").is_empty() && bundle(brand, record).is_some();
    }

    pub fn products_needing_staging_sites(&self, brand: &Brand) -> Vec<ProductId> {
        let has_none = |id: &ProductId| brand.products[id].policies.free_staging_sites == 0;
        self.products.iter().copied().filter(|id| self.ignores_local_sites && has_none(id)).collect()
    }
}

/// A store in another language translates the header, and keeps the columns' order.
pub(super) fn find_translated(text: &File) -> Result<Option<Table<'_>>, ReadError> {
    let columns = Vec::from_iter(COLUMNS.split(' ').map(str::to_owned));
    let is_license = |cells: &[String]| {
        cells.len() == columns.len()
            && cells[0].parse::<u64>().is_ok()
            && STATUSES.contains(&cells[2].as_str())
    };
    let mut line_above = HashMap::new();
    for line in first_lines(text) {
        let line = line?;
        let is_first_license = is_license(&line.names);
        if let Some(header) = line_above.insert(line.delimiter, line)
            && is_first_license
            && header.names.len() == columns.len()
            && header.names[0].parse::<u64>().is_err()
        {
            return Table::new(text, &header, &LAYOUT, columns).map(Some);
        }
    }
    Ok(None)
}

/// Requires the column of sites. Without it every installed plugin would lose its seat, and no later import would give
/// it back.
pub(super) fn check_columns(table: &Table<'_>, without_instances: bool) -> Result<(), ReadError> {
    if table.has(LAYOUT.sites_column) || without_instances {
        return Ok(());
    }
    let cause = "the column Activated URLs is missing, so no site would stay active; export again, or say --without-instances";
    Err(ReadError::at(table.header_line, cause))
}

pub(super) fn row(context: &mut ReadContext<'_>, record: &Record<'_>) -> RowResult {
    let expires_at = match record.get("expirationdate") {
        // EDD's database has this for a lifetime license.
        "0" => None,
        cell => context.dates.expiry(cell)?.ok_or("the expiry is empty; write a date or lifetime")?,
    };
    let status = match record.get("licensestatus").to_lowercase().as_str() {
        "expired" if !context.has_passed(expires_at) => {
            return Err("the license is expired, but has no expiry in the past".to_owned());
        }
        "active" | "inactive" | "expired" => Status::Valid,
        "disabled" => Status::Suspended,
        other => return Err(format!("the status \"{other:.30}\" must be one of {}", STATUSES.join(", "))),
    };
    let price_id = cells::number(record.get("priceid"), "the price id")?;
    let bundle = bundle(context.brand, record);
    let products = match bundle {
        Some(bundle) => bundle.product_ids.clone(),
        None => vec![product(context, record, price_id)?],
    };
    let license = Row {
        line: record.line,
        key: cells::key(&unescaped(record.get("licensekey")))?,
        email: cells::email(&unescaped(record.get("customeremail")))?,
        customer_name: cells::name(&unescaped(record.get("customername")))?,
        product: products[0],
        status,
        expires_at: Some(expires_at),
        updates_until: None,
        seat_limit: Some(
            cells::seat_limit(record.get("activationlimit"))?
                .ok_or("the activation limit is empty; write 0 for unlimited")?,
        ),
        sites: sites(context, record)?,
        provenance: Provenance {
            source: ImportSource::Edd,
            originally_created_at: context.dates.creation(record.get("purchasedate"))?,
            id: cells::number(record.get("licenseid"), "the license id")?,
            customer_id: cells::number(record.get("customerid"), "the customer id")?,
            // A bundle's price is none of its products'.
            variant_id: price_id.filter(|_| bundle.is_none()),
            ..Provenance::default()
        },
    };
    if bundle.is_some() {
        let consequence = match context.edd_store.activates_bundle_keys {
            true => "Each gets a license for every product of its bundle.",
            false => {
                "Each gets a license for every product of its bundle. As at EDD, plugins activate only with the products' own keys."
            }
        };
        context.count("Keys of bundles", record.line, consequence);
    }
    let mut licenses = Vec::from_iter(products.iter().map(|&product| Row { product, ..license.clone() }));
    if context.edd_store.activates_bundle_keys {
        // Licenses that share an id would refuse EDD's clients; see `Provenance::is_same_edd_bundle`.
        licenses[1..].iter_mut().for_each(|license| license.provenance.id = None);
    }
    for product in products.iter().map(|id| &context.brand.products[id]) {
        if context.edd_store.products.insert(product.id) && context.brand.edd_item_id_of(product).is_none() {
            context.report.note(&format!(
                "The product {} has no EDD item id, so a plugin that sends item_id is refused until it has.",
                product.slug
            ));
        }
    }
    Ok(licenses)
}

/// The bundle that a row names, unless a product has that name.
fn bundle<'brand>(brand: &'brand Brand, record: &Record<'_>) -> Option<&'brand Bundle> {
    let name = unescaped(record.get("productname"));
    (!brand.bundles.is_empty() && brand.products_named(&name).is_empty())
        .then(|| brand.bundle_named(&name))?
}

/// The product with the row's name or, if one of its editions has the row's price id, that edition.
fn product(
    context: &mut ReadContext<'_>,
    record: &Record<'_>,
    price_id: Option<u64>,
) -> Result<ProductId, String> {
    let (brand, name) = (context.brand, unescaped(record.get("productname")));
    let mut named = brand.products_named(&name);
    // Editions may have their base's name.
    let bases = Vec::from_iter(named.iter().filter(|one| one.edition_of.is_none()).map(|base| base.id));
    named.retain(|one| one.edition_of.as_ref().is_none_or(|base| !bases.contains(&base.id)));
    let download = context.product(&named, &name, "create a product or a bundle with that slug or name")?;
    let editions = Vec::from_iter(brand.edd_prices_of(&brand.products[&download]));
    let edition = editions.iter().find(|edition| edition.external_ids.edd_price_id == price_id);
    if edition.is_none() && price_id.is_some() && !editions.is_empty() {
        let consequence = "They get the product that has their name.";
        context.count("Licenses whose price id is that of no edition", record.line, consequence);
    }
    Ok(edition.map_or(download, |edition| edition.id))
}

/// The export lists local sites, and leaves them out of its count if the store ignores them.
fn sites(context: &mut ReadContext<'_>, record: &Record<'_>) -> Result<Vec<Site>, String> {
    let urls = unescaped(record.get("activatedurls"));
    let read = |url| Instance::stored_by_edd(url).map_err(|problem| format!("a site {problem}"));
    let instances =
        split_sites(&urls).take(LICENSE_SITES_MAX + 1).map(read).collect::<Result<Vec<_>, _>>()?;
    let listed = instances.len() as u64;
    let counted = cells::number(record.get("activationcount"), "the activation count")?.unwrap_or(listed);
    let mut sites = cells::sites(instances.iter().cloned().map(Ok))?;
    let local = sites.iter_mut().zip(&instances).filter(|(_, instance)| instance.is_local_at_edd());
    for (site, _) in local.take(listed.saturating_sub(counted) as usize) {
        site.was_free = true;
        context.edd_store.ignores_local_sites = true;
    }
    // A row that lists a site is from a store that tracks them, where no other site was valid.
    if counted > listed && (listed > 0 || !record.has(LAYOUT.sites_column)) {
        context.count_missing_sites(record.line);
    } else if counted > listed {
        let consequence =
            "The store did not track their URLs, so they hold unnamed seats and are valid for any site.";
        context.count("Licenses with more activations than sites", record.line, consequence);
        let numbers = (1..=Instance::UNNAMED_AT_EDD_MAX).take(counted as usize);
        sites.extend(cells::sites(numbers.map(Instance::unnamed_at_edd).map(Ok))?);
    }
    Ok(sites)
}

/// EDD ends each site with a slash, so only a comma after one separates two: a site can hold commas and spaces. In a
/// list that was written by hand, any comma or space separates.
fn split_sites(cell: &str) -> impl Iterator<Item = &str> {
    let is_separator = |c: char| c == ',' || c.is_whitespace();
    let entries = cell.split_inclusive("/,").map(move |entry| entry.trim_matches(is_separator));
    entries.flat_map(move |entry| {
        let mut words = entry.split(is_separator).filter(|word| !word.is_empty());
        let is_list = !entry.ends_with('/')
            || entry.contains(char::is_whitespace)
                && words.all(|word| cells::site(word).is_ok_and(|site| site.is_site()));
        entry.split(move |c| is_list && is_separator(c)).filter(|site| !site.is_empty())
    })
}

/// The export puts a backslash before each apostrophe and backslash.
fn unescaped(cell: &str) -> String {
    let mut parts = cell.split(r"\\").map(|part| part.replace(r"\'", "'"));
    let first = parts.next().unwrap_or_default();
    parts.fold(first, |text, part| text + r"\" + &part)
}
