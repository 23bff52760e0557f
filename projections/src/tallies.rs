//! The sums behind a brand's overview, for each day and product.
//!
//! Unlike a row of the other read models, a tally comes from many streams, so an event gives an amount to add. Expiry
//! writes no event, so a license is counted ahead, on the day on which it will end, and taken off that day if it
//! changes before then.

use std::collections::BTreeMap;

use chrono::NaiveDate;
use futures::TryStreamExt;
use ledger_domain::license_key::License;
use ledger_domain::{BrandId, ProductId, Status, Timestamp};
use sqlx::PgConnection;
use strum::{EnumCount, VariantNames};

use crate::table::Write;

/// The columns of `read.tallies`, in their order.
#[derive(Clone, Copy, strum::EnumCount, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum Column {
    Licenses,
    Renewals,
    Activations,
    Deactivations,
    /// Licenses that became usable, minus those that an event made unusable.
    Began,
    /// Licenses that run out on this day. Lifetime ones do on the last day that there is.
    Ending,
    EndingUnlimited,
    EndingSeatsUsed,
    EndingSeatsTotal,
    /// Licenses without a hold whose expiry is on this day. Their grace follows it.
    Expiring,
    Trials,
    /// Of the trials that began on this day, whenever they were converted.
    Conversions,
}

type Amounts = [i64; Column::COUNT];

#[derive(Debug, Default)]
pub struct Tallies(BTreeMap<(BrandId, NaiveDate, ProductId), Amounts>);

impl Tallies {
    /// What an event at `at` adds: one to `counted`, and the change of the license's share.
    pub(crate) fn of_event(
        brand: BrandId,
        at: Timestamp,
        counted: Option<Column>,
        before: Option<&License>,
        after: &License,
    ) -> Self {
        let mut tallies = Self::default();
        for (license, sign) in before.map(|before| (before, -1)).into_iter().chain([(after, 1)]) {
            share(license, at, |on, column, amount| {
                tallies.0.entry((brand, on.date(), license.product_id)).or_default()[column as usize] +=
                    sign * amount;
            });
        }
        if let Some(column) = counted {
            let on = if let Column::Conversions = column { after.created_at } else { at };
            tallies.0.entry((brand, on.date(), after.product_id)).or_default()[column as usize] += 1;
        }
        tallies.0.retain(|_, amounts| *amounts != Amounts::default());
        tallies
    }

    pub fn columns() -> impl Iterator<Item = &'static str> {
        ["brand", "day", "product_id"].iter().chain(Column::VARIANTS).copied()
    }

    pub fn add(&mut self, other: Self) {
        for (key, amounts) in other.0 {
            self.0.entry(key).or_default().iter_mut().zip(amounts).for_each(|(sum, amount)| *sum += amount);
        }
    }

    pub(crate) fn write(&self) -> Option<serde_json::Result<Write>> {
        let rows =
            self.0.iter().map(|((brand, day, product), amounts)| (brand, day.to_string(), product, amounts));
        let write = || Ok(Write { json: serde_json::to_string(&Vec::from_iter(rows))?, sql: add_sql });
        (!self.0.is_empty()).then(write)
    }

    /// Describes each stored tally of the brand that differs from `self`, which must be the sum of its whole log.
    pub async fn compare(
        mut self,
        connection: &mut PgConnection,
        brand: BrandId,
        mut report: impl FnMut(String),
    ) -> sqlx::Result<()> {
        let mut differs = |day, product| {
            report(format!("the sums of product {product} on {day} in read.tallies differ from the replay"));
        };
        let columns = Column::VARIANTS.join(", ");
        let sql = format!("SELECT day, product_id, ARRAY[{columns}] FROM read.tallies WHERE brand = $1");
        let mut rows = sqlx::query_as::<_, (_, _, Amounts)>(&sql).bind(brand.0).fetch(connection);
        while let Some((day, product, stored)) = rows.try_next().await? {
            if self.0.remove(&(brand, day, ProductId(product))).unwrap_or_default() != stored {
                differs(day, ProductId(product));
            }
        }
        let missing = self.0.into_iter().filter(|(_, amounts)| *amounts != Amounts::default());
        missing.for_each(|((_, day, product), _)| differs(day, product));
        Ok(())
    }
}

/// Gives the amounts with which a license counts from `at` on, each with an instant of its day.
fn share(license: &License, at: Timestamp, mut add: impl FnMut(Timestamp, Column, i64)) {
    let standing = license.standing();
    if let (Status::Valid, Some(expiry)) = (standing.status, standing.expires_at) {
        add(expiry, Column::Expiring, 1);
    }
    if standing.at(at).is_valid {
        let end = standing.usable_until().map_or(Timestamp::MAX, |last| last.saturating_add_micros(1));
        add(at, Column::Began, 1);
        add(end, Column::Ending, 1);
        add(end, Column::EndingSeatsUsed, license.seats_used().into());
        match license.terms.seat_limit {
            Some(seats) => add(end, Column::EndingSeatsTotal, seats.into()),
            None => add(end, Column::EndingUnlimited, 1),
        }
    }
}

fn add_sql(schema: &str, json: &str) -> String {
    let list = |item: &dyn Fn(usize, &str) -> String| {
        Vec::from_iter(Column::VARIANTS.iter().enumerate().map(|(place, name)| item(place, name))).join(", ")
    };
    let amounts = list(&|place, _| format!("(added->3->>{place})::bigint"));
    let sums = list(&|_, name| format!("{name} = tally.{name} + excluded.{name}"));
    format!(
        "INSERT INTO {schema}.tallies AS tally SELECT (added->>0)::uuid, (added->>1)::date, (added->>2)::uuid, {amounts} \
         FROM jsonb_array_elements({json}::jsonb) added ON CONFLICT (brand, day, product_id) DO UPDATE SET {sums}"
    )
}
