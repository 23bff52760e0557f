//! The plain CSV layout, for licenses from any other system.

use ledger_domain::Status;
use ledger_domain::license_key::Provenance;

use super::columns::{EXPIRY, OptionalColumn, SEAT_LIMIT, SITES};
use super::table::{Layout, Record};
use super::{ReadContext, RowResult, cells};
use crate::FileKind;
use crate::row::Row;

pub(super) const NO_LAYOUT: &str = "no header was found; the file must be an export of Easy Digital Downloads, License \
    Manager for WooCommerce, Digital License Manager or Lemon Squeezy with its keys, statuses and expiries, or a CSV \
    with the columns license_key, customer_email and product_slug";

pub(super) const LAYOUT: Layout = Layout {
    kind: FileKind::Csv,
    required_columns: &["licensekey", "customeremail"],
    optional_columns: &[
        OptionalColumn { title: "updates_until", fragments: &["updates", "supportuntil", "maintenance"] },
        OptionalColumn { title: "expires_at", fragments: EXPIRY },
        OptionalColumn { title: "seat_limit", fragments: SEAT_LIMIT },
        OptionalColumn {
            title: "status",
            fragments: &["stat", "disabled", "revok", "cancel", "refund", "suspend", "isactive"],
        },
        OptionalColumn { title: "sites", fragments: SITES },
    ],
    other_columns: &["productslug", "customername", "createdat"],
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
    let seat_limit = cells::seat_limit(record.get("seatlimit"))?;
    if seat_limit.is_none() {
        context.report.note(cells::DEFAULT_SEATS);
    }
    Ok(vec![Row {
        line: record.line,
        key: cells::key(record.get("licensekey"))?,
        email: cells::email(record.get("customeremail"))?,
        customer_name: cells::name(record.get("customername"))?,
        product,
        status,
        expires_at,
        updates_until: context.dates.expiry(record.get("updatesuntil"))?,
        seat_limit,
        sites: cells::sites(sites(record.get("sites")).map(cells::site))?,
        provenance: Provenance {
            originally_created_at: context.dates.creation(record.get("createdat"))?,
            ..Provenance::default()
        },
    }])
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
