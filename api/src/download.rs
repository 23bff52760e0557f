//! Streams files that are too large to hold in memory, while they are produced.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use ledger_store::Error;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;
use tracing::Instrument;

use crate::error::Result;

/// An export or a report reads a whole log, so more of them would take the database away from license checks.
pub const CONCURRENT_LOGS_MAX: usize = 2;
pub const CONCURRENT_RELEASES_MAX: usize = 64;
const WAITING_CHUNKS_MAX: usize = 4;
const SEND_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Downloads(Arc<Semaphore>);

pub struct Attachment {
    pub content_type: &'static str,
    /// The file name that a browser saves it under.
    pub name: String,
}

/// The channel through which a producer sends the file.
pub struct ChunkSender(mpsc::Sender<Bytes>);

impl ChunkSender {
    /// Waits for the client, and fails if it has disconnected or stalls. An empty chunk only checks that it is still
    /// connected.
    pub async fn send(&self, chunk: impl Into<Bytes>) -> ledger_store::Result<()> {
        let sent = self.0.send_timeout(chunk.into(), SEND_TIMEOUT).await;
        sent.map_err(|_| Error::Unavailable("The reader left or stalled".to_owned()))
    }
}

impl Downloads {
    pub fn new(concurrent_max: usize) -> Self {
        Self(Arc::new(Semaphore::new(concurrent_max)))
    }

    /// A failure before the first chunk becomes an error response. A later one breaks the connection before the body
    /// ends, so that no client mistakes part of a file for the whole.
    pub async fn start<Work: Future<Output = ledger_store::Result<()>> + Send + 'static>(
        &self,
        attachment: Attachment,
        produce: impl FnOnce(ChunkSender) -> Work,
    ) -> Result<Response> {
        let busy =
            |_| Error::Unavailable("This node is already sending as many downloads as it may".to_owned());
        let slot = self.0.clone().try_acquire_owned().map_err(busy)?;
        let (sender, chunks) = mpsc::channel(WAITING_CHUNKS_MAX);
        let work = produce(ChunkSender(sender));
        let work = async move {
            let _slot = slot;
            work.await.inspect_err(|cause| tracing::warn!(%cause, "a download broke off"))
        };
        let mut producer = Producer { chunks, task: tokio::spawn(work.in_current_span()) };

        let body = match producer.next_chunk().await? {
            None => Body::empty(),
            Some(first) => {
                let rest = stream::try_unfold(producer, async |mut producer| {
                    let chunk = producer.next_chunk().await.map_err(io::Error::other)?;
                    io::Result::Ok(chunk.map(|chunk| (chunk, producer)))
                });
                Body::from_stream(stream::iter([Ok(first)]).chain(rest))
            }
        };
        let name = attachment.name.replace(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c), "-");
        let headers = [
            (header::CONTENT_TYPE, attachment.content_type.to_owned()),
            (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
        ];
        Ok((headers, body).into_response())
    }
}

struct Producer {
    chunks: mpsc::Receiver<Bytes>,
    task: JoinHandle<ledger_store::Result<()>>,
}

impl Producer {
    /// `None` only once the producer has returned without an error.
    async fn next_chunk(&mut self) -> ledger_store::Result<Option<Bytes>> {
        if let Some(chunk) = self.chunks.recv().await {
            return Ok(Some(chunk));
        }
        let outcome = (&mut self.task).await;
        outcome.map_err(|_| Error::Internal("a download's producer stopped".to_owned()))?.map(|()| None)
    }
}

#[cfg(test)]
mod tests {
    use axum::http::StatusCode;
    use http_body_util::BodyExt;

    use super::*;

    fn file() -> Attachment {
        Attachment { content_type: "text/plain", name: "a \"b\".txt".to_owned() }
    }

    async fn endless(chunks: ChunkSender) -> ledger_store::Result<()> {
        loop {
            chunks.send("more").await?;
        }
    }

    #[tokio::test]
    async fn a_file_ends_only_if_its_producer_succeeds() {
        let downloads = Downloads::new(2);
        let ending_with = |outcome| {
            downloads.start(file(), async |chunks| {
                chunks.send("one ").await?;
                chunks.send("two").await?;
                outcome
            })
        };

        let whole = ending_with(Ok(())).await.unwrap();
        assert_eq!(whole.headers()[header::CONTENT_DISPOSITION], "attachment; filename=\"a--b-.txt\"");
        assert_eq!(whole.into_body().collect().await.unwrap().to_bytes(), "one two");

        let cut = ending_with(Err(Error::Unavailable("gone".to_owned()))).await.unwrap();
        assert!(cut.into_body().collect().await.is_err());

        let never_begun = downloads.start(file(), async |_| Err(Error::Unavailable("gone".to_owned()))).await;
        assert_eq!(never_begun.into_response().status(), StatusCode::SERVICE_UNAVAILABLE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_reader_loses_its_place() {
        let downloads = Downloads::new(2);
        let stalled = downloads.start(file(), endless).await.unwrap();
        let _also_stalled = downloads.start(file(), endless).await.unwrap();
        let third = downloads.start(file(), endless).await;
        assert_eq!(third.into_response().status(), StatusCode::SERVICE_UNAVAILABLE);

        tokio::time::sleep(SEND_TIMEOUT + Duration::from_secs(1)).await;

        assert!(downloads.start(file(), endless).await.is_ok());
        assert!(stalled.into_body().collect().await.is_err());
    }
}
