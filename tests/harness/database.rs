//! One test's own database, seen as a superuser.

use sqlx::{Connection, Executor, PgConnection};
use tokio::sync::{Semaphore, SemaphorePermit};
use url::Url;
use uuid::Uuid;

use super::cluster::Cluster;
use super::program::Run;

/// Every node has a connection pool. Without a bound, a machine with many cores would run enough tests
/// at once to use up the cluster's connections.
const DATABASES_AT_ONCE_MAX: usize = 3;
static SLOTS: Semaphore = Semaphore::const_new(DATABASES_AT_ONCE_MAX);

pub struct Database {
    pub url: Url,
    name: String,
    _slot: SemaphorePermit<'static>,
}

impl Database {
    pub async fn create() -> Database {
        let slot = SLOTS.acquire().await.unwrap();
        let mut url = Cluster::shared().url.clone();
        let name = format!("test_{}", Uuid::new_v4().simple());
        let mut connection = PgConnection::connect(url.as_str()).await.unwrap();
        connection.execute(format!("CREATE DATABASE {name}").as_str()).await.unwrap();
        url.set_path(&name);
        Database { url, name, _slot: slot }
    }

    pub async fn connect(&self) -> PgConnection {
        PgConnection::connect(self.url.as_str()).await.unwrap()
    }

    pub async fn execute(&self, sql: &str) -> sqlx::Result<()> {
        self.connect().await.execute(sql).await.map(drop)
    }

    /// The rows of a query with one `text` column.
    pub async fn texts(&self, sql: &str) -> Vec<String> {
        let rows = sqlx::query_scalar(sql).fetch_all(&mut self.connect().await).await;
        rows.unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// Counts rows. `rows` is the SQL after `FROM`: a table, and perhaps a condition.
    pub async fn count(&self, rows: &str) -> usize {
        self.texts(&format!("SELECT count(*)::text FROM {rows}")).await[0].parse().unwrap()
    }

    pub async fn dump(&self, options: &[&str]) -> String {
        let mut pg_dump = Cluster::shared().tool("pg_dump");
        pg_dump.args(options).arg(self.url.as_str());
        Run::of(pg_dump).await.text()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Through psql, because a destructor cannot await.
        let cluster = Cluster::shared();
        let sql = format!("DROP DATABASE {} WITH (FORCE)", self.name);
        let psql = cluster.tool("psql").args(["--no-psqlrc", "-c", &sql, cluster.url.as_str()]).output();
        if !psql.as_ref().is_ok_and(|output| output.status.success()) {
            eprintln!("{sql} failed: {psql:?}");
        }
    }
}
