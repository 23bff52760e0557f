//! The export of License Manager for WooCommerce. It has no email addresses, so those come from a second file.

use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Email, Status};

use super::table::{Layout, Record, Table};
use super::{ReadContext, ReadError, RowResult, cells};
use crate::row::Row;

pub(super) const LAYOUT: Layout = Layout {
    source: ImportSource::Lmfwc,
    required_columns: &["licensekey", "status", "expiresat"],
    aliases: &[],
    date_columns: &["expiresat", "createdat"],
    sites_column: "",
};

/// A plain CSV with a misnamed email column also matches this layout, and its active keys would be skipped as unsold
/// stock.
pub(super) fn check_columns(table: &Table<'_>) -> Result<(), ReadError> {
    if table.columns.iter().any(|name| name.contains("mail") || name == "productslug") {
        return Err(ReadError::at(table.header_line, "a plain CSV needs a column named customer_email"));
    }
    Ok(())
}

/// `email` is what the file of emails has for this row, if there is such a file.
pub(super) fn row(
    context: &mut ReadContext<'_>,
    record: &Record<'_>,
    email: Option<Result<Email, String>>,
) -> RowResult {
    let status = match record.get("status").to_uppercase().as_str() {
        "SOLD" | "DELIVERED" => Status::Valid,
        "DISABLED" => Status::Suspended,
        "ACTIVE" | "INACTIVE" if record.has("productid") || record.has("orderid") => {
            context.report.note(
                "Keys that are ACTIVE or INACTIVE in License Manager are unsold stock, and were skipped.",
            );
            return Ok(None);
        }
        other => {
            return Err(format!(
                "the status \"{other:.30}\" is not one of License Manager's; a plain CSV needs a column customer_email"
            ));
        }
    };
    let number = |column, what| cells::number(record.get(column), what);
    let order_id = number("orderid", "the order id")?;
    number("userid", "the user id")?;
    let product_id = number("productid", "the product id")?;
    let expires_at = context.dates.expiry(record.get("expiresat"))?.flatten();
    if expires_at.is_none() && number("validfor", "valid_for")? > Some(0) {
        return Err("this key is sold and has valid_for, but no expires_at; write its expiry".to_owned());
    }
    if number("timesactivated", "times_activated")? > Some(0) {
        context.report.note("This export counts activations but names no sites, so each license starts with all its seats free.");
    }
    let name = record.get("productid");
    let mut matches =
        Vec::from_iter(product_id.into_iter().flat_map(|id| context.brand.products_with_woocommerce_id(id)));
    if matches.is_empty() {
        matches = context.brand.products_named(name);
    }
    let seat_limit = cells::seat_limit(record.get("timesactivatedmax"))?.flatten();
    Ok(Some(Row {
        line: record.line,
        key: cells::key(record.get("licensekey"))?,
        email: email
            .ok_or("this export has no addresses; give a CSV of order_id and email with --emails")??,
        customer_name: None,
        product: context.product(
            &matches,
            name,
            "give a product that external_ids.woocommerce_product_id",
        )?,
        status,
        expires_at: Some(expires_at),
        updates_until: None,
        seat_limit: record.has("timesactivatedmax").then_some(seat_limit),
        sites: Vec::new(),
        provenance: Provenance {
            source: ImportSource::Lmfwc,
            originally_created_at: context.dates.creation(record.get("createdat"))?,
            id: number("id", "the id")?,
            order_id,
            product_id,
            ..Provenance::default()
        },
    }))
}
