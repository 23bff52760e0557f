//! Keeps releases' files in an object store, without ever holding one whole in memory.
//!
//! Each file has a row in `files.packages`, wherever its bytes are. The row is pending until the log is known to have
//! the file, and again from its withdrawal on, so that a node that dies in between leaves nothing behind for long.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use ledger_domain::{BrandId, FileId};
use ledger_store::{Database, Error, Result, Store};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, WriteMultipart};
use sqlx::PgConnection;
use tokio::io::{AsyncRead, AsyncReadExt};
use uuid::Uuid;

use super::postgres_store::{CHUNK_BYTES, PostgresStore};

/// S3 takes no smaller parts.
const PART_BYTES: usize = 20 * CHUNK_BYTES as usize;
const PARTS_IN_FLIGHT_MAX: usize = 2;
const SWEPT_AT_ONCE: i64 = 100;
const CHUNKS_DELETED_AT_ONCE: u64 = 200;

/// The folder or bucket that files go to instead of Postgres.
pub type ExternalStore = Arc<dyn ObjectStore>;

#[derive(Clone)]
pub(crate) struct Files {
    database: Database,
    postgres: PostgresStore,
    external: Option<ExternalStore>,
}

impl Files {
    pub fn new(store: &Store, external: Option<ExternalStore>) -> Self {
        Self { database: store.database.clone(), postgres: PostgresStore(store.database.clone()), external }
    }

    /// Stores a file as pending, and shows each piece of it to `inspect`.
    pub(super) async fn store(
        &self,
        (brand, id): (BrandId, FileId),
        mut content: impl AsyncRead + Unpin,
        mut inspect: impl FnMut(&[u8]),
    ) -> Result<()> {
        let open =
            sqlx::query("INSERT INTO files.packages (file, brand) VALUES ($1, $2)").bind(id.0).bind(brand.0);
        self.database.run("package", async |db: &mut PgConnection| open.execute(db).await).await?;
        let store = self.external.as_deref().unwrap_or(&self.postgres);
        let upload = store.put_multipart(&location(brand, id)).await.map_err(unavailable)?;
        let (mut upload, mut piece) =
            (WriteMultipart::new_with_chunk_size(upload, PART_BYTES), vec![0; CHUNK_BYTES as usize]);
        let copy = async {
            loop {
                let read = content.read(&mut piece).await;
                let length =
                    read.map_err(|error| Error::Internal(format!("cannot read an upload back: {error}")))?;
                if length == 0 {
                    return Ok(());
                }
                inspect(&piece[..length]);
                upload.wait_for_capacity(PARTS_IN_FLIGHT_MAX).await.map_err(unavailable)?;
                upload.write(&piece[..length]);
            }
        };
        match copy.await {
            Ok(()) => upload.finish().await.map(drop).map_err(unavailable),
            Err(error) => {
                if let Err(cause) = upload.abort().await {
                    tracing::warn!(%cause, "the parts of a failed upload are left in the store of release files");
                }
                Err(error)
            }
        }
    }

    /// Postgres is asked first, since it still has the files from before another store was set.
    pub(super) async fn read(
        &self,
        (brand, id): (BrandId, FileId),
        range: Range<u64>,
    ) -> Result<BoxStream<'static, Result<Bytes>>> {
        let (location, options) =
            (location(brand, id), GetOptions { range: Some(range.into()), ..GetOptions::default() });
        for store in [&self.postgres as &dyn ObjectStore].into_iter().chain(self.external.as_deref()) {
            match store.get_opts(&location, options.clone()).await {
                Err(object_store::Error::NotFound { .. }) => {}
                found => return Ok(found.map_err(unavailable)?.into_stream().map_err(unavailable).boxed()),
            }
        }
        Err(Error::Internal(format!(
            "the release file {location} is neither in Postgres nor where LEDGER_RELEASE_FILES points"
        )))
    }

    pub(super) async fn set_pending(
        &self,
        files: impl IntoIterator<Item = FileId>,
        is_pending: bool,
    ) -> Result<()> {
        let sql =
            "UPDATE files.packages SET pending_since = CASE WHEN $2 THEN now() END WHERE file = ANY($1)";
        let set = sqlx::query(sql).bind(Vec::from_iter(files.into_iter().map(Uuid::from))).bind(is_pending);
        self.database.run("package", async |db: &mut PgConnection| set.execute(db).await).await.map(drop)
    }

    /// For a pending file whose fate the log has settled. If this fails, the sweep tries again.
    pub(super) async fn discard(&self, brand: BrandId, id: FileId) {
        if let Err(cause) = self.delete(brand, id).await {
            tracing::warn!(%cause, file = %id, "a release's file will be deleted later");
        }
    }

    /// Deletes the files that were never published, or were withdrawn. It checks the log, so a damaged read model
    /// cannot cause a deletion.
    pub async fn sweep(&self) -> Result<()> {
        let sql = "SELECT brand, file FROM files.packages WHERE pending_since < now() - interval '1 hour' AND NOT EXISTS ( \
            SELECT FROM events added WHERE aggregate_type = 'brand' AND aggregate_id = packages.brand::text \
                AND coalesce(payload->'file'->>'id', payload->'release'->>'id') = file::text AND NOT EXISTS ( \
                SELECT FROM events WHERE aggregate_type = 'brand' AND aggregate_id = added.aggregate_id \
                    AND event_type = 'ReleaseWithdrawn' \
                    AND payload->>'release_id' = coalesce(added.payload->>'release_id', file::text))) LIMIT $1";
        let find = sqlx::query_as(sql).bind(SWEPT_AT_ONCE);
        let orphans: Vec<(Uuid, Uuid)> =
            self.database.run("sweep", async |db: &mut PgConnection| find.fetch_all(db).await).await?;
        for (brand, id) in orphans {
            self.delete(BrandId(brand), FileId(id)).await?;
        }
        Ok(())
    }

    async fn delete(&self, brand: BrandId, id: FileId) -> Result<()> {
        if let Some(external) = &self.external {
            match external.delete(&location(brand, id)).await {
                Err(object_store::Error::NotFound { .. }) => {}
                deleted => deleted.map_err(unavailable)?,
            }
        }
        // In steps, since the chunks of 2 GiB take longer to delete than one statement may.
        self.database
            .sweep_in_steps("files.chunks", &format!("file = '{id}'"), CHUNKS_DELETED_AT_ONCE)
            .await?;
        let delete = sqlx::query("DELETE FROM files.packages WHERE file = $1").bind(id.0);
        self.database.run("package", async |db: &mut PgConnection| delete.execute(db).await).await.map(drop)
    }
}

fn location(brand: BrandId, id: FileId) -> Path {
    Path::from_iter([brand.to_string(), id.to_string()])
}

fn unavailable(cause: object_store::Error) -> Error {
    Error::Unavailable(format!("The store of release files failed: {cause}"))
}
