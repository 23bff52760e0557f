//! The second file of a WooCommerce import, which maps keys, orders or users to email addresses.

use std::fs::File;
use std::io;

use ledger_domain::Email;

use super::table::{Layout, Record, Table};
use super::{ReadError, cells};
use crate::FileKind;
use crate::disk::{Index, IndexBuilder, Spool, SpoolWriter};
use crate::row::hash_key;

const ALIASES: &[(&str, &str)] = &[
    ("billingemail", "email"),
    ("customeremail", "email"),
    ("useremail", "email"),
    ("emailbilling", "email"),
    ("order", "orderid"),
    ("ordernumber", "orderid"),
];
const BY_ORDER: Layout = Layout {
    kind: FileKind::Csv,
    required_columns: &["orderid", "email"],
    optional_columns: &[],
    other_columns: &[],
    aliases: ALIASES,
    date_columns: &[],
    sites_column: "",
};
const BY_USER: Layout = Layout { required_columns: &["userid", "email"], ..BY_ORDER };
const BY_KEY: Layout = Layout { required_columns: &["licensekey", "email"], ..BY_ORDER };
/// Stands for the address of an id that has two different ones.
const AMBIGUOUS: u64 = u64::MAX;

pub(super) struct Emails {
    addresses: Spool<Email>,
    by_key: Index,
    by_order: Index,
    by_user: Index,
}

impl Emails {
    pub fn read(text: &File) -> Result<Self, ReadError> {
        let table = Table::find(text, &[&BY_ORDER, &BY_USER, &BY_KEY])?;
        let table = table
            .ok_or(ReadError::at(1, "no header has email together with order_id, user_id or license_key"))?;
        let (mut addresses, mut by_key, mut by_order, mut by_user) =
            (SpoolWriter::new()?, IndexBuilder::new()?, IndexBuilder::new()?, IndexBuilder::new()?);
        for row in table.rows()? {
            let row = row?;
            let line = row.line;
            let at_line = |cause| ReadError::at(line, cause);
            let record = table.record(row).map_err(at_line)?;
            if record.get("email").is_empty() {
                continue;
            }
            if !record.get("licensekey").is_empty() {
                let address = addresses.push(&cells::email(record.get("email")).map_err(at_line)?)?;
                by_key.insert(hash_key(record.get("licensekey")), address)?;
            }
            for (column, index) in [("orderid", &mut by_order), ("userid", &mut by_user)] {
                let id =
                    cells::number(record.get(column).trim_start_matches('#'), "an id").map_err(at_line)?;
                // Guests are all user 0.
                if let Some(id @ 1..) = id {
                    index
                        .insert(id, addresses.push(&cells::email(record.get("email")).map_err(at_line)?)?)?;
                }
            }
        }
        let mut addresses = addresses.finish()?;
        let by_key = one_for_each_id(by_key, &mut addresses)?;
        let by_order = one_for_each_id(by_order, &mut addresses)?;
        let by_user = one_for_each_id(by_user, &mut addresses)?;
        Ok(Self { addresses, by_key, by_order, by_user })
    }

    pub fn names_key(&self, key: &str) -> io::Result<bool> {
        Ok(self.by_key.get(hash_key(key))?.is_some())
    }

    /// The address for a license's key, or else for its order, or else for its user. The inner error is a problem's cause.
    pub fn look_up(&mut self, key: &str, license: &Record<'_>) -> io::Result<Result<Email, String>> {
        // An id that is no number is reported with the rest of the license's row.
        let [order, user] = ["orderid", "userid"].map(|id| cells::number(license.get(id), id).ok().flatten());
        for (index, id) in [
            (&self.by_key, Some(hash_key(key))),
            (&self.by_order, order.map(u128::from)),
            (&self.by_user, user.map(u128::from)),
        ] {
            match id.map_or(Ok(None), |id| index.get(id))? {
                Some(AMBIGUOUS) => {
                    return Ok(Err(
                        "the file of emails has two addresses for this key, or for its order or user"
                            .to_owned(),
                    ));
                }
                Some(place) => return self.addresses.get(place).map(Ok),
                None => {}
            }
        }
        let whose = match (order, user) {
            (Some(order @ 1..), _) => format!("order {order}"),
            (_, Some(user @ 1..)) => format!("user {user}"),
            _ => "this key, which has no order or user; add it there under a column license_key".to_owned(),
        };
        Ok(Err(format!("the file of emails has no address for {whose}")))
    }
}

fn one_for_each_id(places: IndexBuilder, addresses: &mut Spool<Email>) -> io::Result<Index> {
    let (mut entries, mut unique) = (places.finish()?.into_entries()?.peekable(), IndexBuilder::new()?);
    while let Some((id, mut place)) = entries.next().transpose()? {
        while let Some(entry) = entries.next_if(|next| next.as_ref().is_ok_and(|next| next.0 == id)) {
            if place != AMBIGUOUS && addresses.get(place)?.folded() != addresses.get(entry?.1)?.folded() {
                place = AMBIGUOUS;
            }
        }
        unique.insert(id, place)?;
    }
    unique.finish()
}
