//! The exports of two plugins for WooCommerce: License Manager, and Digital License Manager, which descends from it.
//! Neither has email addresses, so those come from a second file.

use std::io;

use ledger_domain::license_key::Provenance;
use ledger_domain::{Email, Status};

use super::columns::{OptionalColumn, SEAT_LIMIT};
use super::emails::Emails;
use super::table::{Layout, Record, Table};
use super::{ReadContext, ReadError, RowResult, cells};
use crate::FileKind;
use crate::row::Row;

const ORDER: OptionalColumn = OptionalColumn { title: "order_id", fragments: &["order"] };
const USER: OptionalColumn = OptionalColumn { title: "user_id", fragments: &["user", "customer"] };
const PRODUCT: OptionalColumn = OptionalColumn { title: "product_id", fragments: &["product"] };
const DURATION: OptionalColumn = OptionalColumn { title: "valid_for", fragments: &["valid", "duration"] };
const SEATS: OptionalColumn = OptionalColumn { title: "times_activated_max", fragments: SEAT_LIMIT };
const ACTIVATIONS: OptionalColumn = OptionalColumn { title: "times_activated", fragments: &["activat"] };

pub(super) const LMFWC: Layout = Layout {
    kind: FileKind::Lmfwc,
    required_columns: &["licensekey", "status", "expiresat"],
    optional_columns: &[ORDER, USER, PRODUCT, DURATION, SEATS, ACTIVATIONS],
    other_columns: &["id", "source", "createdat", "createdby", "updatedat", "updatedby"],
    aliases: &[],
    date_columns: &["expiresat", "createdat"],
    sites_column: "",
};
pub(super) const DLM: Layout = Layout {
    kind: FileKind::Dlm,
    required_columns: &["licensekey", "status", "expiresat", "activationslimit"],
    optional_columns: &[ORDER, USER, PRODUCT, DURATION, ACTIVATIONS],
    ..LMFWC
};

/// A plain CSV with a misnamed email column also matches these layouts, and its active keys would be skipped as unsold
/// stock.
pub(super) fn check_columns(table: &Table<'_>) -> Result<(), ReadError> {
    if table.columns.iter().any(|name| name.contains("mail") || name == "productslug") {
        return Err(ReadError::at(table.header_line, "a plain CSV needs a column named customer_email"));
    }
    Ok(())
}

pub(super) fn row(
    context: &mut ReadContext<'_>,
    kind: FileKind,
    record: &Record<'_>,
    emails: Option<&mut Emails>,
) -> io::Result<RowResult> {
    let key = if kind == FileKind::Dlm {
        unescaped(record.get("licensekey"))
    } else {
        record.get("licensekey").to_owned()
    };
    let is_named = emails.as_ref().map_or(Ok(false), |emails| emails.names_key(&key))?;
    let email = match emails {
        Some(emails) => emails.look_up(&key, record)?,
        None => {
            Err("this export has no addresses; give a CSV of order_id and email with --emails".to_owned())
        }
    };
    Ok(match status(context, record, is_named) {
        Ok(Some(status)) => license(context, kind, record, (&key, status), email).map(|row| vec![row]),
        Ok(None) => Ok(Vec::new()),
        Err(cause) => Err(cause),
    })
}

/// `None` for unsold stock. `is_named` says that the file of emails has an address for this very key.
fn status(
    context: &mut ReadContext<'_>,
    record: &Record<'_>,
    is_named: bool,
) -> Result<Option<Status>, String> {
    let mut is_held = is_named;
    for (column, what) in
        [("orderid", "the order id"), ("userid", "the user id"), ("timesactivated", "times_activated")]
    {
        is_held |= cells::number(record.get(column), what)? > Some(0);
    }
    match record.get("status").to_uppercase().as_str() {
        "SOLD" | "DELIVERED" => Ok(Some(Status::Valid)),
        "ACTIVE" | "INACTIVE" if is_held => {
            context.count(
                "Keys that are ACTIVE or INACTIVE but have an order, a user, an activation or an address",
                record.line,
                "A customer may hold them, so they are valid here.",
            );
            Ok(Some(Status::Valid))
        }
        "DISABLED" if is_held || !record.has("orderid") => Ok(Some(Status::Suspended)),
        "ACTIVE" | "INACTIVE" | "DISABLED" if record.has("orderid") => {
            context.count(
                "Keys that were skipped as unsold stock, since they have no order, user or activation",
                record.line,
                "If you gave one away, list it in the file of emails, under the columns license_key and email.",
            );
            Ok(None)
        }
        "ACTIVE" | "INACTIVE" => Err("without the column order_id, nothing shows whether this key was sold; export again with it, or add a column customer_email if this is a plain CSV".to_owned()),
        other => Err(format!(
            "the status \"{other:.30}\" is not one of License Manager's; a plain CSV needs a column customer_email"
        )),
    }
}

fn license(
    context: &mut ReadContext<'_>,
    kind: FileKind,
    record: &Record<'_>,
    (key, status): (&str, Status),
    email: Result<Email, String>,
) -> Result<Row, String> {
    let number = |column, what| cells::number(record.get(column), what);
    let product_id = number("productid", "the product id")?;
    let expires_at = context.dates.expiry(record.get("expiresat"))?.flatten();
    if expires_at.is_none() && number("validfor", "valid_for")? > Some(0) {
        return Err("this key is sold and has valid_for, but no expires_at; write its expiry".to_owned());
    }
    if kind == FileKind::Dlm || number("timesactivated", "times_activated")? > Some(0) {
        context.report.note("This export names no sites, so each license starts with all its seats free.");
    }
    let name = record.get("productid");
    let mut matches =
        Vec::from_iter(product_id.into_iter().flat_map(|id| context.brand.products_with_woocommerce_id(id)));
    if matches.is_empty() {
        matches = context.brand.products_named(name);
    }
    let limit_column = if kind == FileKind::Dlm { "activationslimit" } else { "timesactivatedmax" };
    let seat_limit =
        record.has(limit_column).then_some(cells::seat_limit(record.get(limit_column))?.flatten());
    if seat_limit.is_none() {
        context.report.note(cells::DEFAULT_SEATS);
    }
    Ok(Row {
        line: record.line,
        key: cells::key(key)?,
        email: email?,
        customer_name: None,
        product: context.product(
            &matches,
            name,
            "give a product that external_ids.woocommerce_product_id",
        )?,
        status,
        expires_at: Some(expires_at),
        updates_until: None,
        seat_limit,
        sites: Vec::new(),
        provenance: Provenance {
            source: kind.source(),
            originally_created_at: context.dates.creation(record.get("createdat"))?,
            id: number("id", "the id")?,
            order_id: number("orderid", "the order id")?,
            product_id,
            ..Provenance::default()
        },
    })
}

/// Digital License Manager writes its cells as HTML attributes.
fn unescaped(cell: &str) -> String {
    let entities = [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&#039;", "'"), ("&amp;", "&")];
    entities.iter().fold(cell.to_owned(), |text, (entity, character)| text.replace(entity, character))
}
