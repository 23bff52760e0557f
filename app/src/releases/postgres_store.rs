//! An object store in Postgres, which keeps each file in chunks of one size. A location's last part is the file's id.
//!
//! It does only what [`Files`](super::files::Files) needs. The chunks of a file belong to its row in `files.packages`,
//! which must exist first and takes them with it.

use std::fmt;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use ledger_store::Database;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use sqlx::PgConnection;
use uuid::Uuid;

const NAME: &str = "Postgres";
/// A stored format: a byte's chunk follows from its offset.
pub(super) const CHUNK_BYTES: u64 = 256 << 10;

#[derive(Clone)]
pub(super) struct PostgresStore(pub Database);

#[async_trait]
impl ObjectStore for PostgresStore {
    async fn put_multipart_opts(
        &self,
        location: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(Upload { store: self.clone(), file: file_id(location)?, size: 0 }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let (store, file) = (self.clone(), file_id(location)?);
        let missing = || Error::NotFound { path: location.to_string(), source: "it has no chunks".into() };
        let size = store.size(file).await?.ok_or_else(missing)?;
        let range = options.range.map_or(Ok(0..size), |range| range.as_range(size)).map_err(failure)?;
        let numbers = range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES);
        let wanted = range.clone();
        let chunks =
            stream::iter(numbers).then(move |number| store.clone().read(file, number, wanted.clone()));
        Ok(GetResult {
            payload: GetResultPayload::Stream(chunks.boxed()),
            meta: ObjectMeta {
                location: location.clone(),
                last_modified: Default::default(),
                size,
                e_tag: None,
                version: None,
            },
            range,
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    async fn put_opts(&self, _: &Path, _: PutPayload, _: PutOptions) -> Result<PutResult> {
        Err(unsupported("put"))
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        locations.map(|_| Err(unsupported("delete"))).boxed()
    }

    fn list(&self, _: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        stream::iter([Err(unsupported("list"))]).boxed()
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        Err(unsupported("list"))
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(unsupported("copy"))
    }
}

impl PostgresStore {
    async fn size(&self, file: Uuid) -> Result<Option<u64>> {
        let sql = "SELECT number * $2 + length(bytes) FROM files.chunks WHERE file = $1 ORDER BY number DESC LIMIT 1";
        let read = sqlx::query_scalar(sql).bind(file).bind(CHUNK_BYTES.cast_signed());
        let size = self.0.run("package", async |db: &mut PgConnection| read.fetch_optional(db).await).await;
        Ok(size.map_err(failure)?.map(i64::cast_unsigned))
    }

    /// The part of one chunk that lies in `range`.
    async fn read(self, file: Uuid, number: u64, range: Range<u64>) -> Result<Bytes> {
        let sql = "SELECT bytes FROM files.chunks WHERE file = $1 AND number = $2";
        let read = sqlx::query_scalar(sql).bind(file).bind(number as i32);
        let chunk: Option<Vec<u8>> = self
            .0
            .run("package", async |db: &mut PgConnection| read.fetch_optional(db).await)
            .await
            .map_err(failure)?;
        let chunk =
            Bytes::from(chunk.ok_or_else(|| failure(format!("chunk {number} of {file} is missing")))?);
        let within = |offset: u64| (offset.saturating_sub(number * CHUNK_BYTES) as usize).min(chunk.len());
        Ok(chunk.slice(within(range.start)..within(range.end)))
    }

    async fn write(self, file: Uuid, offset: u64, part: Bytes) -> Result<()> {
        if !offset.is_multiple_of(CHUNK_BYTES) {
            return Err(failure("every part but the last must be whole chunks"));
        }
        for (number, chunk) in (offset / CHUNK_BYTES..).zip(part.chunks(CHUNK_BYTES as usize)) {
            let write = sqlx::query("INSERT INTO files.chunks VALUES ($1, $2, $3)")
                .bind(file)
                .bind(number as i32)
                .bind(chunk.to_vec());
            self.0
                .run("package", async |db: &mut PgConnection| write.execute(db).await)
                .await
                .map_err(failure)?;
        }
        Ok(())
    }
}

#[derive(Debug)]
struct Upload {
    store: PostgresStore,
    file: Uuid,
    size: u64,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        let offset = self.size;
        self.size += part.content_length() as u64;
        Box::pin(self.store.clone().write(self.file, offset, part.into()))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        Ok(PutResult { e_tag: None, version: None, extensions: Default::default() })
    }

    async fn abort(&mut self) -> Result<()> {
        Ok(()) // The chunks go with the file's row.
    }
}

impl fmt::Display for PostgresStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(NAME)
    }
}

impl fmt::Debug for PostgresStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(NAME)
    }
}

fn file_id(location: &Path) -> Result<Uuid> {
    Uuid::try_parse(location.filename().unwrap_or_default()).map_err(failure)
}

fn failure(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: NAME, source: cause.into() }
}

fn unsupported(operation: &str) -> Error {
    Error::NotImplemented { operation: operation.to_owned(), implementer: NAME.to_owned() }
}
