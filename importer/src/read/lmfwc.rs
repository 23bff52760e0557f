//! The export of License Manager for WooCommerce. It has no email addresses, so those come from a second file.

use std::collections::HashMap;

use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Email, Status};

use super::table::{Layout, Record, Table};
use super::{LineError, ReadContext, Row, RowResult, cells};

pub(super) const LAYOUT: Layout = Layout {
    source: ImportSource::Lmfwc,
    required_columns: &["licensekey", "status", "expiresat"],
    aliases: &[],
    date_columns: &["expiresat", "createdat"],
    sites_column: "",
};

const ALIASES: &[(&str, &str)] = &[
    ("billingemail", "email"),
    ("customeremail", "email"),
    ("useremail", "email"),
    ("emailbilling", "email"),
    ("order", "orderid"),
    ("ordernumber", "orderid"),
];
const BY_ORDER: Layout = Layout {
    source: ImportSource::Csv,
    required_columns: &["orderid", "email"],
    aliases: ALIASES,
    date_columns: &[],
    sites_column: "",
};
const BY_USER: Layout = Layout { required_columns: &["userid", "email"], ..BY_ORDER };

/// Email addresses by id column and id. `None` where the file gives two different addresses for one id.
pub(super) struct Emails(HashMap<(&'static str, u64), Option<Email>>);

impl Emails {
    pub fn read(text: &str) -> Result<Self, LineError> {
        let table = Table::find(text, &[&BY_ORDER, &BY_USER])?;
        let table = table.ok_or((1, "no header has email together with order_id or user_id".to_owned()))?;
        let mut emails = HashMap::<_, Option<Email>>::new();
        for record in table.records() {
            let record = record?;
            let at_line = |cause| (record.line, cause);
            for column in ["orderid", "userid"].into_iter().filter(|_| !record.get("email").is_empty()) {
                // Guests are all user 0.
                let Some(id @ 1..) =
                    cells::number(record.get(column).trim_start_matches('#'), "an id").map_err(at_line)?
                else {
                    continue;
                };
                let email = cells::email(record.get("email")).map_err(at_line)?;
                let folded = email.folded();
                emails.entry((column, id)).or_insert(Some(email)).take_if(|known| known.folded() != folded);
            }
        }
        Ok(Self(emails))
    }

    fn look_up(&self, order: Option<u64>, user: Option<u64>) -> Result<Email, String> {
        let find = |column, id: Option<u64>| self.0.get(&(column, id?));
        match find("orderid", order).or(find("userid", user)) {
            Some(Some(email)) => Ok(email.clone()),
            Some(None) => Err("the file of emails has two addresses for this key's order or user".to_owned()),
            None => Err(format!(
                "the file of emails has no address for {}",
                order.map_or("this key's user".to_owned(), |order| format!("order {order}"))
            )),
        }
    }
}

/// A plain CSV with a misnamed email column also matches this layout, and its active keys would be skipped as unsold
/// stock.
pub(super) fn check_columns(table: &Table) -> Result<(), LineError> {
    if table.columns.iter().any(|name| name.contains("mail") || name == "productslug") {
        return Err((table.header_line, "a plain CSV needs a column named customer_email".to_owned()));
    }
    Ok(())
}

pub(super) fn row(context: &mut ReadContext<'_>, record: &Record<'_>, emails: Option<&Emails>) -> RowResult {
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
    let (order_id, user_id, product_id) = (
        number("orderid", "the order id")?,
        number("userid", "the user id")?,
        number("productid", "the product id")?,
    );
    let expires_at = context.dates.expiry(record.get("expiresat"))?.flatten();
    if expires_at.is_none() && number("validfor", "valid_for")? > Some(0) {
        return Err("this key is sold and has valid_for, but no expires_at; write its expiry".to_owned());
    }
    if number("timesactivated", "times_activated")? > Some(0) {
        context.report.note("This export counts activations but names no sites, so each license starts with all its seats free.");
    }
    let (products, name) = (context.brand.products.values(), record.get("productid"));
    let mut matches =
        Vec::from_iter(products.filter(|product| {
            product_id.is_some() && product.external_ids.woocommerce_product_id == product_id
        }));
    if matches.is_empty() {
        matches = context.brand.products_named(name);
    }
    let seat_limit = cells::seat_limit(record.get("timesactivatedmax"))?.flatten();
    Ok(Some(Row {
        line: record.line,
        key: cells::key(record.get("licensekey"))?,
        email: emails
            .ok_or("this export has no addresses; give a CSV of order_id and email with --emails")?
            .look_up(order_id, user_id)?,
        customer_name: None,
        product: context.product(
            &matches,
            name,
            "give a product that external_ids.woocommerce_product_id",
        )?,
        status,
        expires_at: Some(expires_at),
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
