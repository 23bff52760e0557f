//! The `eventstore` client, on a runtime of its own.
//!
//! The client's background task outlives it and keeps its socket, so ending the runtime is the only way to replace a
//! client without a leak. That runtime also discards the client's logs, which repeat at every attempt and can show
//! the password.

use std::time::Duration;

use eventstore::{
    AppendToStreamOptions, Client, Credentials, Error, ExpectedRevision, ReadStreamOptions, RecordedEvent,
    StreamPosition,
};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tracing::Dispatch;

use super::MirrorError;
use super::destination::Destination;
use super::event::Event;

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than a call's own timeout, since the first call also discovers a node and connects.
const TASK_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Connection {
    client: Client,
    credentials: Option<Credentials>,
    runtime: Handle,
    _ends_runtime: oneshot::Sender<()>,
}

impl Connection {
    /// Connects on first use.
    pub fn new(destination: &Destination) -> Result<Self, MirrorError> {
        let runtime = start_runtime();
        let (runtime, _ends_runtime) =
            runtime.map_err(|error| MirrorError::Unavailable(error.to_string()))?;
        let client = Client::with_runtime_handle(runtime.clone(), destination.settings.clone())?;
        Ok(Self { client, credentials: destination.credentials.clone(), runtime, _ends_runtime })
    }

    pub async fn last_event(&self, stream: String) -> Result<Option<RecordedEvent>, MirrorError> {
        let mut options = ReadStreamOptions::default().position(StreamPosition::End).backwards();
        if let Some(credentials) = &self.credentials {
            options = options.authenticated(credentials.clone());
        }
        let (client, options) = (self.client.clone(), options.max_count(1).deadline(CALL_TIMEOUT));
        self.call(async move {
            match client.read_stream(stream, &options).await?.next().await {
                Err(Error::ResourceNotFound) => Ok(None),
                read => Ok(read?.and_then(|resolved| resolved.event)),
            }
        })
        .await
    }

    /// Stores all of `batch` from revision `from` on, or none of it.
    pub async fn append(&self, stream: String, from: u64, batch: Vec<Event>) -> Result<(), MirrorError> {
        let expected = from.checked_sub(1).map_or(ExpectedRevision::NoStream, ExpectedRevision::Exact);
        let mut options = AppendToStreamOptions::default().expected_revision(expected);
        if let Some(credentials) = &self.credentials {
            options = options.authenticated(credentials.clone());
        }
        let (client, options) = (self.client.clone(), options.deadline(CALL_TIMEOUT));
        let end = from + batch.len() as u64;
        let events = batch.into_iter().map(Event::into_data).collect::<Result<Vec<_>, _>>()?;
        let written =
            self.call(async move { client.append_to_stream(stream, &options, events).await }).await?;
        // A deleted stream is accepted as `NoStream`, but its revisions continue from where it ended.
        if written.next_expected_version.checked_add(1) == Some(end) {
            Ok(())
        } else {
            Err(MirrorError::Conflict)
        }
    }

    /// Runs the call in a task, because the client panics on an unexpected response.
    async fn call<T: Send + 'static>(
        &self,
        call: impl Future<Output = eventstore::Result<T>> + Send + 'static,
    ) -> Result<T, MirrorError> {
        match tokio::time::timeout(TASK_TIMEOUT, self.runtime.spawn(call)).await {
            Ok(Ok(response)) => Ok(response?),
            Ok(Err(panic)) => Err(MirrorError::Unavailable(format!("its client failed: {panic}"))),
            Err(_) => Err(MirrorError::Unavailable(format!("no answer in {} s", TASK_TIMEOUT.as_secs()))),
        }
    }
}

/// The runtime ends, with all its tasks, when the sender is dropped.
fn start_runtime() -> std::io::Result<(Handle, oneshot::Sender<()>)> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let (end, ended) = oneshot::channel();
    std::thread::Builder::new().name("eventstoredb".to_owned()).spawn(move || {
        tracing::dispatcher::with_default(&Dispatch::none(), || runtime.block_on(ended).unwrap_or_default());
    })?;
    Ok((handle, end))
}

impl From<Error> for MirrorError {
    fn from(error: Error) -> Self {
        let permanent = |cause: &str| Self::Permanent(cause.to_owned());
        match error {
            Error::WrongExpectedVersion { .. } => Self::Conflict,
            Error::AccessDenied => permanent("EventStoreDB denies access; check the user and password"),
            Error::ResourceDeleted => permanent("the stream was deleted"),
            Error::Grpc { code: tonic::Code::InvalidArgument, message } => {
                permanent(&format!("EventStoreDB refuses the batch: {message}"))
            }
            _ => Self::Unavailable(error.to_string()),
        }
    }
}
