//! The shadow schema that a rebuild fills.

use ledger_migrations::grants;
use ledger_projections::{Rows, Write};
use ledger_store::snapshots::{self, Snapshot};
use ledger_store::{Database, Error, Result};
use sqlx::postgres::types::Oid;
use sqlx::{Connection, Executor, PgConnection};
use uuid::Uuid;

use super::{lock_schema, with_deadline};

const SHADOW: &str = "read_shadow_";
pub(super) const RETIRED: &str = "read_retired_";

/// The new schema belongs to whoever owns the log, so nodes can use it even if an administrator rebuilds.
const ACT_AS_OWNER: &str =
    "SELECT set_config('role', pg_get_userbyid(relowner), true) FROM pg_class WHERE oid = 'logs'::regclass";

pub(super) struct Shadow {
    pub name: String,
    oid: Oid,
}

pub(super) enum ShadowStatus {
    Pending,
    InUse,
    Superseded,
}

impl Shadow {
    /// Creates an empty shadow schema. This supersedes any other rebuild, running or killed.
    pub async fn create(connection: &mut PgConnection) -> Result<Self> {
        let name = unique_name(SHADOW);
        let mut transaction = connection.begin().await?;
        lock_schema(&mut transaction).await?;
        for older in schemas_with_prefix(&mut transaction, SHADOW).await? {
            rename(&mut transaction, &older, &unique_name(RETIRED)).await?;
        }

        // The migrations create the schema `read`, so the live one is renamed while they run. No other transaction
        // sees that.
        let aside = unique_name(RETIRED);
        let has_read = rename(&mut transaction, "read", &aside).await?;
        transaction.execute(ACT_AS_OWNER).await?;
        for migration in ledger_migrations::read_model_sql() {
            transaction.execute(migration).await?;
        }
        let oid = sqlx::query_scalar("SELECT 'read'::regnamespace::oid").fetch_one(&mut *transaction).await?;
        rename(&mut transaction, "read", &name).await?;
        transaction.execute("SET LOCAL role = DEFAULT").await?;
        if has_read {
            rename(&mut transaction, &aside, "read").await?;
            grants::copy(&mut transaction, "read", &name).await?;
        }
        grants::close_to_web_api(&mut transaction).await?;
        transaction.commit().await?;
        Ok(Self { name, oid })
    }

    pub async fn write(
        &self,
        connection: &mut PgConnection,
        rows: &Rows,
        snapshots: &[Snapshot],
    ) -> Result<()> {
        for Write { json, sql } in rows.writes()? {
            with_deadline(sqlx::query(&sql(&self.name, "$1")).bind(json).execute(&mut *connection)).await?;
        }
        if !snapshots.is_empty() {
            with_deadline(snapshots::upsert(connection, &self.name, snapshots)).await?;
        }
        Ok(())
    }

    /// Without statistics, the first queries after the swap would be planned for empty tables.
    pub async fn analyze(&self, connection: &mut PgConnection) -> Result<()> {
        let sql =
            "SELECT format('ANALYZE %I.%I', schemaname, tablename) FROM pg_tables WHERE schemaname = $1";
        let statements: Vec<String> =
            with_deadline(sqlx::query_scalar(sql).bind(&self.name).fetch_all(&mut *connection)).await?;
        for statement in statements {
            with_deadline(connection.execute(statement.as_str())).await?;
        }
        Ok(())
    }

    /// Makes this schema `read`, and retires the old one, when the caller's transaction commits.
    pub async fn put_in_use(&self, transaction: &mut PgConnection) -> sqlx::Result<()> {
        rename(transaction, "read", &unique_name(RETIRED)).await?;
        transaction.execute(format!("ALTER SCHEMA {} RENAME TO read", self.name).as_str()).await.map(drop)
    }

    pub async fn status(&self, connection: &mut PgConnection) -> Result<ShadowStatus> {
        let query =
            sqlx::query_scalar("SELECT nspname::text FROM pg_namespace WHERE oid = $1").bind(self.oid);
        let name: Option<String> = with_deadline(query.fetch_optional(connection)).await?;
        Ok(match name.as_deref() {
            Some("read") => ShadowStatus::InUse,
            Some(name) if name == self.name => ShadowStatus::Pending,
            _ => ShadowStatus::Superseded,
        })
    }

    /// Retires this schema, and gives the error to report.
    pub async fn abort(&self, database: &Database, error: Error) -> Error {
        let retire = async {
            let mut connection = database.dedicated().await?;
            let status = self.status(&mut connection).await?;
            rename(&mut connection, &self.name, &unique_name(RETIRED)).await?;
            Ok::<_, Error>(status)
        };
        match with_deadline(retire).await {
            Ok(ShadowStatus::Superseded) => {
                Error::Internal("this rebuild was superseded by a newer one".to_owned())
            }
            Ok(ShadowStatus::Pending | ShadowStatus::InUse) => error,
            Err(cause) => {
                tracing::warn!(%cause, "cannot remove the schema {}; the next rebuild will", self.name);
                error
            }
        }
    }
}

fn unique_name(prefix: &str) -> String {
    format!("{prefix}{}", Uuid::new_v4().simple())
}

/// The schemas whose names [`unique_name`] made with this prefix.
pub(super) async fn schemas_with_prefix(
    connection: &mut PgConnection,
    prefix: &str,
) -> sqlx::Result<Vec<String>> {
    let query = sqlx::query_scalar("SELECT nspname::text FROM pg_namespace WHERE nspname ~ $1");
    query.bind(format!("^{prefix}[0-9a-f]{{32}}$")).fetch_all(connection).await
}

/// `false` if there is no such schema.
async fn rename(connection: &mut PgConnection, from: &str, to: &str) -> sqlx::Result<bool> {
    let query = sqlx::query_scalar("SELECT to_regnamespace($1) IS NOT NULL").bind(from);
    let exists = query.fetch_one(&mut *connection).await?;
    if exists {
        connection.execute(format!("ALTER SCHEMA {from} RENAME TO {to}").as_str()).await?;
    }
    Ok(exists)
}
