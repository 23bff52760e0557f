//! Holds writes at the moment of their commit, so that a test can act while one is in flight.

use sqlx::{Executor, PgConnection};

use super::database::Database;
use super::wait::wait_until;

/// A deferred trigger runs at commit, however many statements the transaction had.
const CLOSE: &str = "
    CREATE FUNCTION wait_at_gate() RETURNS trigger LANGUAGE plpgsql SET lock_timeout = 0
        AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(7, 7); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER gate AFTER INSERT ON events
        INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait_at_gate();
    SELECT pg_advisory_lock(7, 7)";

const WAITING_WRITES: &str = "pg_locks JOIN pg_database ON pg_database.oid = database
    WHERE datname = current_database() AND locktype = 'advisory' AND NOT granted";

pub struct CommitGate<'a> {
    database: &'a Database,
    lock_holder: PgConnection,
}

impl<'a> CommitGate<'a> {
    pub async fn close(database: &'a Database) -> CommitGate<'a> {
        let mut lock_holder = database.connect().await;
        lock_holder.execute(CLOSE).await.unwrap();
        CommitGate { database, lock_holder }
    }

    pub async fn wait_for_a_write(&self) {
        wait_until("a write is about to commit", async || self.database.count(WAITING_WRITES).await > 0)
            .await;
    }

    pub async fn open(mut self) {
        self.lock_holder.execute("SELECT pg_advisory_unlock_all()").await.unwrap();
    }
}
