//! Multipart uploads. The bodies of large ones are read only after the caller is authenticated, and their files go to disk.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::SeekFrom;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::task::Poll;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::{HeaderMap, Method, StatusCode, header};
use futures::{StreamExt, TryStreamExt, stream};
use headers::{ContentLength, HeaderMapExt};
use ledger_store::Error;
use multer::{Constraints, Field, Multipart, SizeLimit};
use ring::digest::{Context, SHA256};
use tokio::fs::File;
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::error::{ApiError, Result};

/// Enough for the jobs that build one release for each platform.
const CONCURRENT_MAX: usize = 8;
/// How far past its limit a browser's upload is read and thrown away, for the sake of the form's other fields.
const DISCARDED_BYTES_MAX: u64 = 1 << 30;
const DEADLINE: Duration = Duration::from_secs(600);
/// An upload gets further time for the bytes that it has delivered, so a large one needs only to keep this pace.
const BYTES_PER_SECOND_MIN: u64 = 256 << 10;
const PARTS_MAX: usize = 32;
const TEXT_BYTES_MAX: usize = 128 << 10;
/// For what lies before, between and after the parts' contents: a preamble, a boundary with its headers, an epilogue.
const FRAMING_BYTES_MAX: usize = 8 << 10;
/// The allowance for everything in the body except the files.
const OVERHEAD_BYTES: u64 = 1 << 20;

/// Whether the route reads its own body, so that the body limiter must leave it alone.
pub fn is_upload(method: &Method, path: &str) -> bool {
    let is_release = |prefix, suffix| path.starts_with(prefix) && path.ends_with(suffix);
    method == Method::POST
        && (path == "/console/import"
            || is_release("/api/v1/brands/products/", "/releases")
            || is_release("/console/products/", "/releases/new"))
}

/// A text file's content. It honors a byte order mark, as Windows's editors and shells write one.
pub fn text_of(bytes: &[u8]) -> String {
    encoding_rs::UTF_8.decode(bytes).0.into_owned()
}

/// The parts of a buffered multipart form, with each file as text; `None` if the form is not multipart. Small files
/// come this way, so that they wait for no slot and take none.
pub async fn text_parts(headers: &HeaderMap, body: &Bytes) -> Result<Option<Vec<(String, String)>>> {
    let content_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let Ok(boundary) = multer::parse_boundary(content_type.unwrap_or_default()) else { return Ok(None) };
    let whole = stream::iter([Ok::<_, Infallible>(body.clone())]);
    let (mut parts, mut fields) = (Multipart::new(whole, boundary), Vec::new());
    while let Some(part) = parts.next_field().await.map_err(unreadable)? {
        if part.index() >= PARTS_MAX {
            return Err(too_many_parts());
        }
        let name = part.name().unwrap_or_default().to_owned();
        // No field may hold a NUL. A file that does is no text, and its reader will say so.
        fields.push((name, text_of(&part.bytes().await.map_err(unreadable)?).replace('\0', "\u{fffd}")));
    }
    Ok(Some(fields))
}

pub struct Uploads {
    slots: Arc<Semaphore>,
    /// Apart from the others, since whoever takes one of these is not signed in.
    slots_without_files: Arc<Semaphore>,
}

pub struct Upload {
    pub fields: Vec<(String, String)>,
    /// Each file is rewound. Empty files are left out, since browsers send one for each unused file field.
    pub files: HashMap<String, File>,
    /// The names that the sender gave the files.
    pub file_names: HashMap<String, String>,
    /// The hash of the parts' names and contents. It identifies a retry, whose raw body has a new multipart boundary.
    pub hash: Vec<u8>,
    /// Why the files were thrown away. Only [`Uploads::read_form`] sets it.
    pub too_large: Option<ApiError>,
    _slot: OwnedSemaphorePermit,
}

impl Uploads {
    pub fn new() -> Self {
        let slots = || Semaphore::new(CONCURRENT_MAX).into();
        Self { slots: slots(), slots_without_files: slots() }
    }

    /// `file_bytes_max` is for all the files together.
    pub async fn read(&self, request: Request, file_bytes_max: u64) -> Result<Upload> {
        PartReader::new(file_bytes_max, 0).run(&self.slots, request).await
    }

    /// As [`Uploads::read`], but files over the limit do not lose the text fields.
    pub async fn read_form(&self, request: Request, file_bytes_max: u64) -> Result<Upload> {
        PartReader::new(file_bytes_max, DISCARDED_BYTES_MAX).run(&self.slots, request).await
    }

    /// Throws the files away, so that nothing goes to disk.
    pub async fn read_fields(&self, request: Request, file_bytes_max: u64) -> Result<Vec<(String, String)>> {
        Ok(PartReader::new(0, file_bytes_max).run(&self.slots_without_files, request).await?.fields)
    }
}

struct PartReader {
    hash: Context,
    file_bytes: u64,
    file_bytes_max: u64,
    discarded_bytes_max: u64,
}

impl PartReader {
    fn new(file_bytes_max: u64, discarded_bytes_max: u64) -> Self {
        Self { hash: Context::new(&SHA256), file_bytes: 0, file_bytes_max, discarded_bytes_max }
    }

    async fn run(self, slots: &Arc<Semaphore>, request: Request) -> Result<Upload> {
        let content_type = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let boundary = multer::parse_boundary(content_type.unwrap_or_default())
            .map_err(|_| ApiError::invalid("body", "must be multipart/form-data, as `curl -F` sends it"))?;
        let busy = |_| Error::Unavailable(format!("This node is already taking {CONCURRENT_MAX} uploads"));
        let slot = slots.clone().try_acquire_owned().map_err(busy)?;
        let length = request.headers().typed_get::<ContentLength>();
        if length.is_some_and(|ContentLength(bytes)| bytes > self.body_bytes_max()) {
            return Err(self.too_large());
        }
        let (started, received) = (Instant::now(), AtomicU64::new(0));
        let deadline = || {
            started + DEADLINE + Duration::from_secs(received.load(Ordering::Relaxed) / BYTES_PER_SECOND_MIN)
        };
        let mut read = pin!(self.read(request.into_body(), boundary, slot, &received));
        while Instant::now() < deadline() {
            if let Ok(upload) = timeout_at(deadline(), &mut read).await {
                return upload;
            }
        }
        Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "REQUEST_TIMEOUT", "The upload took too long"))
    }

    fn body_bytes_max(&self) -> u64 {
        self.file_bytes_max + self.discarded_bytes_max + OVERHEAD_BYTES
    }

    async fn read(
        mut self,
        body: Body,
        boundary: String,
        slot: OwnedSemaphorePermit,
        received: &AtomicU64,
    ) -> Result<Upload> {
        let (mut fields, mut files, mut file_names) = (Vec::new(), HashMap::new(), HashMap::new());
        // The bytes that have arrived since the last part's content ended.
        let framing = AtomicUsize::new(0);
        let mut body = body.into_data_stream().fuse().inspect_ok(|chunk| {
            framing.fetch_add(chunk.len(), Ordering::Relaxed);
            received.fetch_add(chunk.len() as u64, Ordering::Relaxed);
        });
        let size_limit = SizeLimit::new().whole_stream(self.body_bytes_max());
        let mut parts =
            Multipart::with_constraints(&mut body, boundary, Constraints::new().size_limit(size_limit));
        while let Some(part) = self.next_part(&mut parts, &framing).await? {
            if part.index() >= PARTS_MAX {
                return Err(too_many_parts());
            }
            let name = String::from_iter(part.name().unwrap_or_default().chars().take(60));
            self.hash.update(format!("\0{name}\0").as_bytes());
            if let Some(file_name) = part.file_name() {
                if file_names.insert(name.clone(), file_name.to_owned()).is_some() {
                    return Err(ApiError::invalid(
                        &name,
                        "must be one file; send each in a request of its own",
                    ));
                }
                files.extend(self.file(part).await?.map(|file| (name, file)));
            } else {
                let text = self.text(&name, part).await?;
                fields.push((name, text));
            }
        }
        drop(parts);
        while framing.load(Ordering::Relaxed) <= FRAMING_BYTES_MAX {
            if body.try_next().await.map_err(unreadable)?.is_none() {
                let too_large = (self.file_bytes > self.file_bytes_max).then(|| self.too_large());
                files.retain(|_, _| too_large.is_none());
                return Ok(Upload {
                    fields,
                    files,
                    file_names,
                    hash: self.hash.finish().as_ref().to_vec(),
                    too_large,
                    _slot: slot,
                });
            }
        }
        Err(ApiError::invalid("body", "must end at its last boundary"))
    }

    /// multer has no limit of its own here: it keeps all that arrives before a part's content, and searches it again
    /// after each chunk.
    async fn next_part<'body>(
        &self,
        parts: &mut Multipart<'body>,
        framing: &AtomicUsize,
    ) -> Result<Option<Field<'body>>> {
        framing.store(0, Ordering::Relaxed);
        poll_fn(|context| match parts.poll_next_field(context) {
            Poll::Pending if framing.load(Ordering::Relaxed) > FRAMING_BYTES_MAX => {
                let problem = format!(
                    "must have each part's boundary and headers within {} KiB; check the boundary in Content-Type",
                    FRAMING_BYTES_MAX >> 10
                );
                Poll::Ready(Err(ApiError::invalid("body", problem)))
            }
            polled => polled.map_err(|error| self.api_error(error)),
        })
        .await
    }

    async fn text(&mut self, name: &str, mut part: Field<'_>) -> Result<String> {
        let mut bytes = Vec::new();
        while let Some(chunk) = part.chunk().await.map_err(|error| self.api_error(error))? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > TEXT_BYTES_MAX {
                return Err(ApiError::invalid(name, "is too long for a text; a file needs a file name"));
            }
        }
        self.hash.update(&bytes);
        let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        text.ok_or_else(|| ApiError::invalid(name, "must be UTF-8 text without NUL"))
    }

    async fn file(&mut self, mut part: Field<'_>) -> Result<Option<File>> {
        let (mut file, before) =
            (File::from_std(tempfile::tempfile().map_err(ApiError::internal)?), self.file_bytes);
        while let Some(chunk) = part.chunk().await.map_err(|error| self.api_error(error))? {
            self.file_bytes += chunk.len() as u64;
            if self.file_bytes > self.file_bytes_max + self.discarded_bytes_max {
                return Err(self.too_large());
            }
            if self.file_bytes <= self.file_bytes_max {
                self.hash.update(&chunk);
                file.write_all(&chunk).await.map_err(ApiError::internal)?;
            }
        }
        file.flush().await.map_err(ApiError::internal)?;
        file.seek(SeekFrom::Start(0)).await.map_err(ApiError::internal)?;
        Ok((self.file_bytes > before).then_some(file))
    }

    fn api_error(&self, error: multer::Error) -> ApiError {
        match error {
            multer::Error::StreamSizeExceeded { .. } => self.too_large(),
            other => unreadable(other),
        }
    }

    fn too_large(&self) -> ApiError {
        let message = format!("An upload here may have at most {} MiB", self.file_bytes_max >> 20);
        ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, "PAYLOAD_TOO_LARGE", message)
    }
}

fn too_many_parts() -> ApiError {
    ApiError::invalid("body", format!("must have at most {PARTS_MAX} parts"))
}

fn unreadable(cause: impl std::fmt::Display) -> ApiError {
    ApiError::invalid("body", format!("could not be read: {cause:.200}"))
}

impl Upload {
    pub async fn take_file(&mut self, name: &str) -> Option<std::fs::File> {
        Some(self.files.remove(name)?.into_std().await)
    }

    /// A text that was sent as a field or as a file. It is empty if there is neither.
    pub async fn take_text(&mut self, name: &str) -> Result<String> {
        let (Some(file), mut bytes) = (self.files.remove(name), Vec::new()) else {
            let field = self.fields.iter().find(|(own, _)| own == name);
            return Ok(field.map(|(_, text)| text.clone()).unwrap_or_default());
        };
        file.take(TEXT_BYTES_MAX as u64 + 1).read_to_end(&mut bytes).await.map_err(ApiError::internal)?;
        if bytes.len() > TEXT_BYTES_MAX {
            return Err(ApiError::invalid(name, "is too long for a text"));
        }
        String::from_utf8(bytes).map_err(|_| ApiError::invalid(name, "must be UTF-8 text"))
    }
}
