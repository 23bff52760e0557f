//! The license export of Easy Digital Downloads.

use std::collections::HashMap;
use std::fs::File;

use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Instance, Status};

use super::table::{Layout, Record, Table, first_lines};
use super::{ReadContext, ReadError, RowResult, cells};
use crate::row::Row;

pub(super) const LAYOUT: Layout = Layout {
    source: ImportSource::Edd,
    required_columns: &["licensekey", "licensestatus", "customeremail", "expirationdate", "activationlimit"],
    aliases: &[],
    date_columns: &["purchasedate", "expirationdate"],
    sites_column: "activatedurls",
};

const COLUMNS: &str = "licenseid licensekey licensestatus customerid customeremail customername userid productname \
    priceid purchasedate expirationdate activationlimit activationcount activatedurls";
const STATUSES: [&str; 4] = ["active", "inactive", "expired", "disabled"];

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
    let expires_at = context
        .dates
        .expiry(record.get("expirationdate"))?
        .ok_or("the expiry is empty; write a date or lifetime")?;
    let status = match record.get("licensestatus").to_lowercase().as_str() {
        "expired" if !context.has_passed(expires_at) => {
            return Err("the license is expired, but has no expiry in the past".to_owned());
        }
        "active" | "inactive" | "expired" => Status::Valid,
        "disabled" => Status::Suspended,
        other => return Err(format!("the status \"{other:.30}\" must be one of {}", STATUSES.join(", "))),
    };
    let urls = unescaped(record.get("activatedurls"));
    let urls = urls.split(|c: char| c == ',' || c.is_whitespace()).filter(|url| !url.is_empty());
    let sites = cells::sites(urls.map(site))?;
    if cells::number(record.get("activationcount"), "the activation count")? > Some(sites.len() as u64) {
        context.lines_missing_sites.get_or_insert((record.line, 0)).1 += 1;
    }
    Ok(Some(Row {
        line: record.line,
        key: cells::key(&unescaped(record.get("licensekey")))?,
        email: cells::email(&unescaped(record.get("customeremail")))?,
        customer_name: cells::name(&unescaped(record.get("customername")))?,
        product: context.product_named(&unescaped(record.get("productname")))?,
        status,
        expires_at: Some(expires_at),
        updates_until: None,
        seat_limit: Some(
            cells::seat_limit(record.get("activationlimit"))?
                .ok_or("the activation limit is empty; write 0 for unlimited")?,
        ),
        sites,
        provenance: Provenance {
            source: ImportSource::Edd,
            originally_created_at: context.dates.creation(record.get("purchasedate"))?,
            id: cells::number(record.get("licenseid"), "the license id")?,
            customer_id: cells::number(record.get("customerid"), "the customer id")?,
            variant_id: cells::number(record.get("priceid"), "the price id")?,
            ..Provenance::default()
        },
    }))
}

/// EDD stores addresses without their scheme, so `intranet/` is a site too.
fn site(url: &str) -> Result<Instance, String> {
    let mut site = cells::site(url)?;
    if !site.is_site() {
        site = cells::site(&format!("http://{url}"))?;
    }
    Ok(site.without_port())
}

/// The export puts a backslash before each apostrophe and backslash.
fn unescaped(cell: &str) -> String {
    let mut parts = cell.split(r"\\").map(|part| part.replace(r"\'", "'"));
    let first = parts.next().unwrap_or_default();
    parts.fold(first, |text, part| text + r"\" + &part)
}
