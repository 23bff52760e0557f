//! The plain CSV layout, for licenses from any other system.

use ledger_domain::Status;
use ledger_domain::license_key::{ImportSource, Provenance};

use super::table::{Layout, Record, Table};
use super::{ReadContext, ReadError, RowResult, cells};
use crate::ImportReport;
use crate::row::Row;

pub(super) const NO_LAYOUT: &str = "no header was found; the file must be an export of Easy Digital Downloads, License \
    Manager for WooCommerce or Lemon Squeezy, or a CSV with the columns license_key, customer_email and product_slug";

pub(super) const LAYOUT: Layout = Layout {
    source: ImportSource::Csv,
    required_columns: &["licensekey", "customeremail"],
    aliases: &[
        ("key", "licensekey"),
        ("licencekey", "licensekey"),
        ("email", "customeremail"),
        ("product", "productslug"),
        ("productname", "productslug"),
        ("seats", "seatlimit"),
    ],
    date_columns: &["expiresat", "updatesuntil", "createdat"],
    sites_column: "sites",
};

/// Each column's reduced name, its documented name, and fragments that another name for it is likely to contain.
const OPTIONAL_COLUMNS: [(&str, &str, &[&str]); 4] = [
    ("expiresat", "expires_at", &["expir", "until", "valid", "renew", "enddate", "endsat", "endson"]),
    ("seatlimit", "seat_limit", &["seat", "limit", "max"]),
    ("status", "status", &["stat", "disabled", "revok", "cancel", "refund", "suspend", "isactive"]),
    ("sites", "sites", &["site", "url", "domain", "instance"]),
];
const OTHER_COLUMNS: [&str; 7] =
    ["licensekey", "customeremail", "productslug", "customername", "createdat", "updatesuntil", ""];
const UNREAD_COLUMNS_NAMED_MAX: usize = 100;

/// Refuses an unknown column that looks like a missing optional one, so that a misspelt `expires_at` cannot give away
/// lifetime licenses.
pub(super) fn check_columns(table: &Table<'_>, report: &mut ImportReport) -> Result<(), ReadError> {
    let is_known = |name: &&String| {
        OTHER_COLUMNS.contains(&name.as_str()) || OPTIONAL_COLUMNS.iter().any(|column| column.0 == *name)
    };
    let unknown = Vec::from_iter(table.columns.iter().filter(|name| !is_known(name)));
    for name in &unknown {
        let intended = OPTIONAL_COLUMNS.iter().find(|(column, _, fragments)| {
            !table.has(column) && fragments.iter().any(|fragment| name.contains(fragment))
        });
        if let Some((_, intended, _)) = intended {
            return Err(ReadError::at(
                table.header_line,
                format!("the column \"{name:.40}\" is not known; rename it to {intended}, or remove it"),
            ));
        }
    }
    for name in unknown.iter().take(UNREAD_COLUMNS_NAMED_MAX) {
        report.note(&format!("The column \"{name:.40}\" was not read."));
    }
    if let more @ 1.. = unknown.len().saturating_sub(UNREAD_COLUMNS_NAMED_MAX) {
        report.note(&format!("Further columns that were not read: {more}."));
    }
    Ok(())
}

pub(super) fn row(context: &mut ReadContext<'_>, record: &Record<'_>) -> RowResult {
    let (product, expires_at) =
        (context.product_named(record.get("productslug"))?, context.dates.expiry(record.get("expiresat"))?);
    let status = match record.get("status").to_lowercase().as_str() {
        "expired" if !context.has_passed(expires_at.flatten()) => {
            return Err("an expired license needs an expires_at in the past".to_owned());
        }
        "" | "valid" | "active" | "expired" => Status::Valid,
        "suspended" | "disabled" => Status::Suspended,
        "cancelled" | "canceled" => Status::Cancelled,
        other => return Err(format!("the status \"{other:.30}\" must be valid, suspended or cancelled")),
    };
    if expires_at.is_none() && context.brand.products[&product].duration.is_some() {
        context.report.note("Licenses without expires_at get their product's duration, from today. Write lifetime for those that never expire.");
    }
    Ok(Some(Row {
        line: record.line,
        key: cells::key(record.get("licensekey"))?,
        email: cells::email(record.get("customeremail"))?,
        customer_name: cells::name(record.get("customername"))?,
        product,
        status,
        expires_at,
        updates_until: context.dates.expiry(record.get("updatesuntil"))?,
        seat_limit: cells::seat_limit(record.get("seatlimit"))?,
        sites: cells::sites(sites(record.get("sites")).map(cells::site))?,
        provenance: Provenance {
            originally_created_at: context.dates.creation(record.get("createdat"))?,
            ..Provenance::default()
        },
    }))
}

/// Spaces separate site addresses too, but not the words of a device's name.
fn sites(cell: &str) -> impl Iterator<Item = &str> {
    let items = cell.split([',', ';', '|', '\n']).map(str::trim).filter(|item| !item.is_empty());
    items.flat_map(|item| {
        let is_site = |word| cells::site(word).is_ok_and(|site| site.is_site());
        let are_sites = item.split_whitespace().all(is_site);
        item.split(move |c: char| are_sites && c.is_whitespace()).filter(|site| !site.is_empty())
    })
}
