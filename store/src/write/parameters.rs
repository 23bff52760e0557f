//! Binds the values of a statement that is put together from parts.

use sqlx::postgres::PgArguments;
use sqlx::{Arguments, Encode, Postgres, Type};

/// Binds values, and gives the `$n` that stands for each.
#[derive(Default)]
pub(super) struct Parameters(pub PgArguments);

impl Parameters {
    pub fn one<'q>(
        &mut self,
        value: impl Encode<'q, Postgres> + Type<Postgres> + 'q,
    ) -> sqlx::Result<String> {
        self.0.add(value).map_err(sqlx::Error::Encode)?;
        Ok(format!("${}", self.0.len()))
    }

    /// Binds an array for `unnest`. The subquery hides its length from the planner, which would plan anew for every
    /// small batch.
    pub fn array<'q, T: 'q>(&mut self, values: impl Iterator<Item = T>) -> sqlx::Result<String>
    where
        Vec<T>: Encode<'q, Postgres> + Type<Postgres>,
    {
        Ok(format!("(SELECT {})", self.one(Vec::from_iter(values))?))
    }
}
