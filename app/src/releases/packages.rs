//! Stores releases' files in Postgres in chunks, so that no file is ever whole in memory.

use ledger_domain::{BrandId, Digest, Refusal, ReleaseId};
use ledger_store::{Database, Error, Result, Store};
use ring::digest::{Context, SHA256};
use sqlx::PgConnection;
use tokio::io::{AsyncRead, AsyncReadExt};

pub const PACKAGE_BYTES_MAX: u64 = 100 << 20;
const CHUNK_BYTES: u64 = 256 << 10;

/// The table of files.
#[derive(Clone)]
pub(super) struct Packages {
    database: Database,
}

impl Packages {
    pub fn new(store: &Store) -> Self {
        Self { database: store.database.clone() }
    }

    /// Stores a file, and returns its size and its SHA-256.
    pub async fn store(
        &self,
        brand: BrandId,
        release: ReleaseId,
        mut file: impl AsyncRead + Unpin,
    ) -> Result<(u64, Digest)> {
        let open = sqlx::query("INSERT INTO files.packages (release, brand) VALUES ($1, $2)")
            .bind(release.0)
            .bind(brand.0);
        self.database.run("package", async |db: &mut PgConnection| open.execute(db).await).await?;
        let (mut size, mut hash) = (0, Context::new(&SHA256));
        for number in 0_i32.. {
            let mut chunk = Vec::new();
            let read = (&mut file).take(CHUNK_BYTES).read_to_end(&mut chunk).await;
            if read.map_err(|error| Error::Internal(format!("cannot read an upload back: {error}")))? == 0 {
                break;
            }
            size += chunk.len() as u64;
            if size > PACKAGE_BYTES_MAX {
                return Err(
                    Refusal::invalid("file")(format!("must have at most {PACKAGE_BYTES_MAX} bytes")).into()
                );
            }
            hash.update(&chunk);
            let store = sqlx::query("INSERT INTO files.chunks VALUES ($1, $2, $3)")
                .bind(release.0)
                .bind(number)
                .bind(chunk);
            self.database.run("package", async |db: &mut PgConnection| store.execute(db).await).await?;
        }
        Ok((size, Digest::of_output(hash.finish().as_ref())))
    }

    pub async fn chunk(&self, release: ReleaseId, number: i32) -> Result<Option<Vec<u8>>> {
        let sql = "SELECT bytes FROM files.chunks WHERE release = $1 AND number = $2";
        let read = sqlx::query_scalar(sql).bind(release.0).bind(number);
        self.database.run("package", async |db: &mut PgConnection| read.fetch_optional(db).await).await
    }

    pub async fn set_pending(&self, release: ReleaseId, is_pending: bool) -> Result<()> {
        let sql = "UPDATE files.packages SET pending_since = CASE WHEN $2 THEN now() END WHERE release = $1";
        let set = sqlx::query(sql).bind(release.0).bind(is_pending);
        self.database.run("package", async |db: &mut PgConnection| set.execute(db).await).await.map(drop)
    }

    pub async fn delete(&self, release: ReleaseId) -> Result<()> {
        let delete = sqlx::query("DELETE FROM files.packages WHERE release = $1").bind(release.0);
        self.database.run("package", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
    }
}

/// Deletes the files whose release was never published, or was withdrawn. It checks the log, so a damaged read
/// model cannot cause a deletion.
pub(crate) async fn sweep_packages(database: &Database) -> Result<()> {
    let is_orphan = "pending_since < now() - interval '1 hour' AND 1 <> (SELECT count(*) FROM events \
        WHERE aggregate_type = 'brand' AND aggregate_id = packages.brand::text \
          AND coalesce(payload->'release'->>'id', payload->>'release_id') = release::text)";
    database.sweep("files.packages", is_orphan).await
}
