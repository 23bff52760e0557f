//! The SQL schema, embedded so that an installed binary carries it.
//!
//! A released migration is never edited: its checksum is stored, and a difference stops the server.

use std::future::{Future, ready};
use std::pin::Pin;

use sqlx::error::BoxDynError;
use sqlx::migrate::{MigrateError, Migration, MigrationSource, MigrationType, Migrator};
use sqlx::{Connection, Executor, PgConnection};

/// What a migration changes. None changes both, so that a rebuild can make the schema `read` alone.
#[derive(PartialEq)]
enum Part {
    ReadModels,
    Rest,
}

/// In order; a migration's version is its place in this list, from 1.
const MIGRATIONS: &[(&str, Part, &str)] = &[
    ("log", Part::Rest, include_str!("../sql/0001_log.sql")),
    ("read models", Part::ReadModels, include_str!("../sql/0002_read_models.sql")),
    ("proofs", Part::Rest, include_str!("../sql/0003_proofs.sql")),
    ("sign-in", Part::Rest, include_str!("../sql/0004_sign_in.sql")),
    ("notifications", Part::Rest, include_str!("../sql/0005_notifications.sql")),
    ("Stripe inbox", Part::Rest, include_str!("../sql/0006_stripe_inbox.sql")),
    ("console", Part::Rest, include_str!("../sql/0007_console.sql")),
    ("trends", Part::ReadModels, include_str!("../sql/0008_trends.sql")),
    ("policies", Part::Rest, include_str!("../sql/0009_policies.sql")),
    ("read models of policies", Part::ReadModels, include_str!("../sql/0010_policy_read_models.sql")),
    ("release files", Part::Rest, include_str!("../sql/0011_release_files.sql")),
    ("provenance", Part::ReadModels, include_str!("../sql/0012_provenance.sql")),
];

/// The schema version that this binary works with.
pub const VERSION: usize = MIGRATIONS.len();

/// Makes nodes that start together migrate one after the other. The lock belongs to the transaction, unlike
/// sqlx's own, so it works through a pooler.
const TAKE_TURNS: &str = "SELECT pg_advisory_xact_lock(hashtext('license-ledger migrations'))";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the database has schema version {0}, which is newer than this binary's ({VERSION}); run a newer license-ledger"
    )]
    NewerSchema(i64),
    #[error("cannot migrate the database: {0}")]
    Migration(MigrateError),
    #[error("cannot migrate the database: {0}")]
    Database(#[from] sqlx::Error),
}

impl From<MigrateError> for Error {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(version) => Self::NewerSchema(version),
            other => Self::Migration(other),
        }
    }
}

/// Applies what is missing, all or nothing, and says how many migrations that was.
pub async fn migrate(connection: &mut PgConnection) -> Result<usize, Error> {
    let mut migrator = Migrator::new(Embedded).await?;
    migrator.set_locking(false);

    let mut transaction = connection.begin().await?;
    transaction.execute("SET LOCAL lock_timeout = '10min'; SET LOCAL client_min_messages = warning").await?;
    transaction.execute(TAKE_TURNS).await?;
    let applied_before = applied_count(&mut transaction).await?;
    migrator.run(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(VERSION.saturating_sub(applied_before))
}

/// The SQL that makes an empty schema `read`, in order.
pub fn of_read_models() -> impl Iterator<Item = &'static str> {
    MIGRATIONS.iter().filter(|(_, part, _)| *part == Part::ReadModels).map(|(_, _, sql)| *sql)
}

/// Keeps migrations, and other callers, waiting until the transaction ends. Gives the schema's version.
pub async fn hold(transaction: &mut PgConnection) -> sqlx::Result<i64> {
    transaction.execute(TAKE_TURNS).await?;
    sqlx::query_scalar("SELECT max(version) FROM _sqlx_migrations").fetch_one(transaction).await
}

async fn applied_count(connection: &mut PgConnection) -> Result<usize, Error> {
    use sqlx::migrate::Migrate;
    connection.ensure_migrations_table().await?;
    Ok(connection.list_applied_migrations().await?.len())
}

#[derive(Debug)]
struct Embedded;

impl<'s> MigrationSource<'s> for Embedded {
    fn resolve(self) -> Pin<Box<dyn Future<Output = Result<Vec<Migration>, BoxDynError>> + Send + 's>> {
        let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, _, sql))| {
            Migration::new(version, (*name).into(), MigrationType::Simple, (*sql).into(), false)
        });
        Box::pin(ready(Ok(migrations.collect())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A rebuild would lose a change to `read` made elsewhere, and repeat any other change made here.
    #[test]
    fn each_migration_keeps_to_its_part() {
        for (name, part, sql) in MIGRATIONS {
            let code = sql.lines().filter_map(|line| line.split("--").next());
            let words = Vec::from_iter(code.flat_map(|line| line.split([' ', '(', ','])));
            let names = |schema: &str| words.iter().any(|word| word.starts_with(schema));
            assert_eq!(names("read."), *part == Part::ReadModels, "{name}");
            assert!(*part == Part::Rest || !(names("live.") || names("vault.")), "{name}");
        }
    }
}
