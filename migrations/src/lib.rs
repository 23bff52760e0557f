//! The SQL schema, embedded so that an installed binary carries it.
//!
//! A released migration is never edited: its checksum is stored, and a difference stops the server.

pub mod grants;

use std::future::{Future, ready};
use std::pin::Pin;

use sqlx::error::BoxDynError;
use sqlx::migrate::{MigrateError, Migration, MigrationSource, MigrationType, Migrator};
use sqlx::{Connection, Executor, PgConnection};

/// Which part of the database a migration changes. None changes both, so that a rebuild can create the schema `read`
/// on its own.
#[derive(PartialEq)]
enum Part {
    ReadModels,
    /// A change to the read models that only a replay of the log can fill. See [`are_read_models_outdated`].
    ReplayedReadModels,
    Other,
}

/// In order; a migration's version is its place in this list, from 1.
const MIGRATIONS: &[(&str, Part, &str)] = &[
    ("log", Part::Other, include_str!("../sql/0001_log.sql")),
    ("read models", Part::ReadModels, include_str!("../sql/0002_read_models.sql")),
    ("proofs", Part::Other, include_str!("../sql/0003_proofs.sql")),
    ("sign-in", Part::Other, include_str!("../sql/0004_sign_in.sql")),
    ("notifications", Part::Other, include_str!("../sql/0005_notifications.sql")),
    ("Stripe inbox", Part::Other, include_str!("../sql/0006_stripe_inbox.sql")),
    ("console", Part::Other, include_str!("../sql/0007_console.sql")),
    ("trends", Part::ReadModels, include_str!("../sql/0008_trends.sql")),
    ("policies", Part::Other, include_str!("../sql/0009_policies.sql")),
    ("read models of policies", Part::ReadModels, include_str!("../sql/0010_policy_read_models.sql")),
    ("release files", Part::Other, include_str!("../sql/0011_release_files.sql")),
    ("provenance", Part::ReadModels, include_str!("../sql/0012_provenance.sql")),
    ("invitations", Part::ReadModels, include_str!("../sql/0013_invitations.sql")),
    ("vault schema", Part::Other, include_str!("../sql/0014_vault_schema.sql")),
    ("lean indexes", Part::Other, include_str!("../sql/0015_lean_indexes.sql")),
    (
        "snapshots and tallies",
        Part::ReplayedReadModels,
        include_str!("../sql/0016_snapshots_and_tallies.sql"),
    ),
    ("Stripe batches", Part::Other, include_str!("../sql/0017_stripe_batches.sql")),
    ("catalog", Part::ReadModels, include_str!("../sql/0018_catalog.sql")),
    ("whole purchases", Part::ReplayedReadModels, include_str!("../sql/0019_whole_purchases.sql")),
    ("Stripe progress", Part::Other, include_str!("../sql/0020_stripe_progress.sql")),
    ("orders and bulk jobs", Part::ReplayedReadModels, include_str!("../sql/0021_orders_and_bulk_jobs.sql")),
    ("staff", Part::Other, include_str!("../sql/0022_staff.sql")),
    ("several files", Part::Other, include_str!("../sql/0023_several_files.sql")),
];

/// The schema version that this binary works with.
pub const VERSION: usize = MIGRATIONS.len();

/// Makes nodes that start together migrate one after the other. The lock belongs to the transaction, unlike
/// sqlx's own, so it works through a pooler.
const LOCK_SCHEMA: &str = "SELECT pg_advisory_xact_lock(hashtext('license-ledger migrations'))";

/// Whether the vault's table is, or must be, in `license_vault`: on Supabase another program owns the schema `vault`.
const IS_VAULT_TAKEN: &str = "SELECT coalesce( \
    (SELECT nspname = 'license_vault' FROM pg_class JOIN pg_namespace space ON space.oid = relnamespace \
        WHERE nspname IN ('license_vault', 'vault') AND relname = 'records' AND relkind = 'r' ORDER BY nspname LIMIT 1), \
    to_regnamespace('vault') IS NOT NULL)";

/// Takes the place of each change to read models that a rebuild will replace. The rebuild's swap removes the mark.
const MARK_OUTDATED: &str = "CREATE SCHEMA IF NOT EXISTS read; CREATE TABLE IF NOT EXISTS read.outdated ()";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the database has schema version {0}, which is newer than this binary's ({VERSION}); run a newer license-ledger"
    )]
    NewerSchema(i64),
    #[error(
        "the database has the encoding {0}, and the ledger needs UTF-8; create one with `CREATE DATABASE name ENCODING \
         'UTF8' LOCALE 'C' TEMPLATE template0`, and move any data there with pg_dump and pg_restore"
    )]
    Encoding(String),
    #[error(
        "this server is a standby; list the primary in DATABASE_URL, and add target_session_attrs=read-write"
    )]
    Standby,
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

pub struct Migrated {
    /// How many migrations were missing.
    pub applied: usize,
    /// See [`are_read_models_outdated`].
    pub awaits_rebuild: bool,
}

/// Applies the missing migrations in one transaction.
pub async fn migrate(connection: &mut PgConnection) -> Result<Migrated, Error> {
    let mut transaction = connection.begin().await?;
    if sqlx::query_scalar("SELECT pg_is_in_recovery()").fetch_one(&mut *transaction).await? {
        return Err(Error::Standby);
    }
    transaction.execute("SET LOCAL lock_timeout = '10min'; SET LOCAL client_min_messages = warning").await?;
    transaction.execute(LOCK_SCHEMA).await?;
    let applied_before = applied_count(&mut transaction).await?;
    check_encoding(&mut transaction, applied_before == 0).await?;
    let is_vault_taken = sqlx::query_scalar(IS_VAULT_TAKEN).fetch_one(&mut *transaction).await?;
    if (1..VERSION).contains(&applied_before) {
        tracing::info!(from = applied_before, to = VERSION, "migrating the schema");
    }
    let awaits_rebuild = awaits_rebuild(&mut transaction, applied_before).await?;
    let mut migrator = Migrator::new(Embedded { is_vault_taken, awaits_rebuild }).await?;
    migrator.set_locking(false).run(&mut *transaction).await?;
    grants::close_to_web_api(&mut transaction).await?;
    transaction.commit().await?;
    Ok(Migrated { applied: VERSION.saturating_sub(applied_before), awaits_rebuild })
}

/// Whether the read models are still those of an earlier version. They must then be rebuilt before they are used.
pub async fn are_read_models_outdated(connection: &mut PgConnection) -> sqlx::Result<bool> {
    // Unlike `to_regclass`, this cannot be answered from a catalog cache that is older than the statement.
    let sql = "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'read' AND tablename = 'outdated')";
    sqlx::query_scalar(sql).fetch_one(connection).await
}

async fn awaits_rebuild(connection: &mut PgConnection, applied: usize) -> sqlx::Result<bool> {
    let needs_replay = MIGRATIONS.iter().skip(applied).any(|(_, part, _)| *part == Part::ReplayedReadModels);
    Ok(applied > 0 && (needs_replay || are_read_models_outdated(connection).await?))
}

/// The SQL that creates the schema `read` with empty tables, in order.
pub fn read_model_sql() -> impl Iterator<Item = &'static str> {
    MIGRATIONS.iter().filter(|(_, part, _)| *part != Part::Other).map(|(_, _, sql)| *sql)
}

/// Blocks migrations, and other callers of this function, until the transaction ends. Returns the schema's version.
pub async fn lock_schema(transaction: &mut PgConnection) -> sqlx::Result<i64> {
    transaction.execute(LOCK_SCHEMA).await?;
    sqlx::query_scalar("SELECT max(version) FROM _sqlx_migrations").fetch_one(transaction).await
}

async fn check_encoding(connection: &mut PgConnection, is_new: bool) -> Result<(), Error> {
    let encoding: String =
        sqlx::query_scalar("SELECT getdatabaseencoding()::text").fetch_one(connection).await?;
    match &*encoding {
        "UTF8" => Ok(()),
        // It keeps the bytes that it is given, so a ledger that is there is whole. But it lets other clients store
        // any bytes, and its JSON functions fail on an escaped character.
        "SQL_ASCII" if !is_new => {
            tracing::warn!("{}", Error::Encoding(encoding));
            Ok(())
        }
        _ => Err(Error::Encoding(encoding)),
    }
}

async fn applied_count(connection: &mut PgConnection) -> Result<usize, Error> {
    use sqlx::migrate::Migrate;
    connection.ensure_migrations_table().await?;
    Ok(connection.list_applied_migrations().await?.len())
}

#[derive(Debug)]
struct Embedded {
    is_vault_taken: bool,
    awaits_rebuild: bool,
}

impl<'s> MigrationSource<'s> for Embedded {
    fn resolve(self) -> Pin<Box<dyn Future<Output = Result<Vec<Migration>, BoxDynError>> + Send + 's>> {
        let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, part, sql))| {
            let mut migration =
                Migration::new(version, (*name).into(), MigrationType::Simple, (*sql).into(), false);
            // In both cases the checksum stays that of the released text.
            if self.awaits_rebuild && *part != Part::Other {
                migration.sql = MARK_OUTDATED.into();
            } else if self.is_vault_taken && !sql.contains("license_vault") {
                // The table then gets the name that is otherwise its view's.
                let moved = sql.replace("SCHEMA vault;", "SCHEMA license_vault;");
                migration.sql = moved.replace("vault.records", "license_vault.records").into();
            }
            migration
        });
        Box::pin(ready(Ok(migrations.collect())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A rebuild runs only the read-model migrations. It would lose a change to `read` made in another migration, and
    /// repeat any other change made in one of these.
    #[test]
    fn each_migration_keeps_to_its_part() {
        for (name, part, sql) in MIGRATIONS {
            let code = sql.lines().filter_map(|line| line.split("--").next());
            let words = Vec::from_iter(code.flat_map(|line| line.split([' ', '(', ','])));
            let names = |schema: &str| words.iter().any(|word| word.starts_with(schema));
            assert_eq!(names("read."), *part != Part::Other, "{name}");
            assert!(
                *part == Part::Other || !["live.", "vault.", "license_vault."].into_iter().any(names),
                "{name}"
            );
        }
    }
}
