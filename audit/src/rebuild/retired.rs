//! Drops the schemas that a rebuild no longer needs.
//!
//! A schema is first retired, by a rename that waits for no reader, and then dropped when nobody holds a lock in it.

use futures::future::BoxFuture;
use ledger_store::{Database, Error};
use sqlx::{Executor, PgConnection};

use super::shadow::{RETIRED, schemas_with_prefix};
use super::{is_lock_timeout, with_deadline};

const DROP_ATTEMPTS_MAX: u32 = 10;

/// What the operator has built on a schema's tables from outside it, oldest first: views, also through other views,
/// foreign keys, functions and policies. Each has its definition where Postgres can give one.
const DEPENDENTS: &str = "
    WITH RECURSIVE relation (id, is_outside) AS (
        SELECT oid, false FROM pg_class WHERE relnamespace = to_regnamespace($1)
        UNION SELECT view.oid, view.relnamespace <> to_regnamespace($1)
            FROM relation JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = relation.id
            JOIN pg_rewrite rule ON classid = 'pg_rewrite'::regclass AND rule.oid = objid AND rulename = '_RETURN'
            JOIN pg_class view ON view.oid = ev_class
    ), dependent (class, id, definition) AS (
        SELECT 'pg_class'::regclass::oid, id, pg_get_viewdef(id) FROM relation WHERE is_outside
        UNION SELECT classid, objid, CASE classid
                WHEN 'pg_constraint'::regclass THEN pg_get_constraintdef(objid)
                WHEN 'pg_proc'::regclass THEN pg_get_functiondef(objid) END
            FROM relation JOIN pg_depend ON refclassid = 'pg_class'::regclass AND refobjid = relation.id
            WHERE deptype = 'n' AND classid <> 'pg_rewrite'::regclass
                AND (pg_identify_object(classid, objid, 0)).schema IS DISTINCT FROM $1
    )
    SELECT pg_describe_object(class, id, 0), definition FROM dependent ORDER BY id";

/// A failure leaves the read models whole, so it is logged as a warning.
pub fn drop_retired(database: &Database) -> BoxFuture<'_, ()> {
    let drop_all = async {
        let mut connection = database.dedicated().await?;
        for schema in schemas_with_prefix(&mut connection, RETIRED).await? {
            // Before the drop, so that a kill cannot lose a definition.
            warn_of_dependents(&mut connection, &schema).await?;
            drop_schema(&mut connection, &schema).await?;
        }
        Ok::<_, Error>(())
    };
    Box::pin(async {
        if let Err(error) = with_deadline(drop_all).await {
            tracing::warn!(
                %error,
                "cannot drop the old read models, {RETIRED}*, so any view on them still shows their data, which no \
                 longer changes; end the sessions that use them, and run `license-ledger migrate`"
            );
        }
    })
}

async fn warn_of_dependents(connection: &mut PgConnection, schema: &str) -> sqlx::Result<()> {
    let dependents: Vec<(String, Option<String>)> =
        sqlx::query_as(DEPENDENTS).bind(schema).fetch_all(connection).await?;
    for (object, definition) in dependents {
        let definition = definition.map(|definition| definition.replace(schema, "read"));
        tracing::warn!(object, definition, "this is dropped with the old read models; create it again");
    }
    Ok(())
}

/// Each attempt gives up its locks long before Postgres would look for a deadlock, so no request that still uses the
/// schema fails.
async fn drop_schema(connection: &mut PgConnection, schema: &str) -> sqlx::Result<()> {
    let sql = format!("SET LOCAL lock_timeout = '100ms'; DROP SCHEMA IF EXISTS {schema} CASCADE");
    for _ in 1..DROP_ATTEMPTS_MAX {
        match connection.execute(sql.as_str()).await {
            Err(error) if is_lock_timeout(&error) => {}
            outcome => return outcome.map(drop),
        }
    }
    connection.execute(sql.as_str()).await.map(drop)
}
