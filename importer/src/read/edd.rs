//! The license export of Easy Digital Downloads.

use ledger_domain::Status;
use ledger_domain::license_key::{ImportSource, Provenance};

use super::table::{Layout, Record, Table};
use super::{LineError, ReadContext, Row, RowResult, Site, cells};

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
pub(super) fn find_translated(text: &str) -> Result<Option<Table>, LineError> {
    let columns = Vec::from_iter(COLUMNS.split(' ').map(str::to_owned));
    let is_license = |cells: &[String]| {
        cells.len() == columns.len()
            && cells[0].parse::<u64>().is_ok()
            && STATUSES.contains(&cells[2].as_str())
    };
    Table::find_by(text, |names, next| {
        let is_header = names.len() == columns.len() && names[0].parse::<u64>().is_err() && is_license(next);
        is_header.then(|| (&LAYOUT, columns.clone()))
    })
}

/// Requires the column of sites. Without it every installed plugin would lose its seat, and no later import would give
/// it back.
pub(super) fn check_columns(table: &Table, without_instances: bool) -> Result<(), LineError> {
    if table.has(LAYOUT.sites_column) || without_instances {
        return Ok(());
    }
    let cause = "the column Activated URLs is missing, so no site would stay active; export again, or say --without-instances";
    Err((table.header_line, cause.to_owned()))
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
    let sites = urls
        .split(|c: char| c == ',' || c.is_whitespace())
        .filter(|url| !url.is_empty())
        .map(site)
        .collect::<Result<Vec<_>, _>>()?;
    if cells::number(record.get("activationcount"), "the activation count")? > Some(sites.len() as u64) {
        context.lines_missing_sites.push(record.line);
    }
    Ok(Some(Row {
        line: record.line,
        key: cells::key(&unescaped(record.get("licensekey")))?,
        email: cells::email(&unescaped(record.get("customeremail")))?,
        customer_name: cells::name(&unescaped(record.get("customername")))?,
        product: context.product_named(&unescaped(record.get("productname")))?,
        status,
        expires_at: Some(expires_at),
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
fn site(url: &str) -> Result<Site, String> {
    let mut site = cells::site(url)?;
    if !site.instance.is_site() {
        site = cells::site(&format!("http://{url}"))?;
    }
    Ok(Site { instance: site.instance.without_port(), ..site })
}

/// The export puts a backslash before each apostrophe and backslash.
fn unescaped(cell: &str) -> String {
    Vec::from_iter(cell.split(r"\\").map(|part| part.replace(r"\'", "'"))).join(r"\")
}
