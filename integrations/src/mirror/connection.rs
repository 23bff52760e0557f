//! The `eventstore` client, on a runtime of its own.
//!
//! The client's background task outlives it and keeps its socket, so ending the runtime is the only way to replace a
//! client without a leak. Its logs are dropped there too: they repeat at every try, and can show the settings.

use std::time::Duration;

use eventstore::{
    AppendToStreamOptions, Client, Credentials, Error, ExpectedRevision, ReadStreamOptions, RecordedEvent,
    StreamPosition,
};
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;
use tracing::Dispatch;

use super::Failure;
use super::destination::Destination;
use super::event::Event;

const CALL_TIME_MAX: Duration = Duration::from_secs(10);
/// A first call also looks for a node and connects.
const WAIT_MAX: Duration = Duration::from_secs(20);

pub struct Connection {
    client: Client,
    credentials: Option<Credentials>,
    runtime: Handle,
    _ends_runtime: oneshot::Sender<()>,
}

impl Connection {
    /// Connects on first use.
    pub fn new(destination: &Destination) -> Result<Self, Failure> {
        let runtime = start_runtime();
        let (runtime, _ends_runtime) = runtime.map_err(|error| Failure::Outage(error.to_string()))?;
        let client = Client::with_runtime_handle(runtime.clone(), destination.settings.clone())?;
        Ok(Self { client, credentials: destination.credentials.clone(), runtime, _ends_runtime })
    }

    pub async fn last_event(&self, stream: String) -> Result<Option<RecordedEvent>, Failure> {
        let mut options = ReadStreamOptions::default().position(StreamPosition::End).backwards();
        if let Some(credentials) = &self.credentials {
            options = options.authenticated(credentials.clone());
        }
        let (client, options) = (self.client.clone(), options.max_count(1).deadline(CALL_TIME_MAX));
        self.call(async move {
            match client.read_stream(stream, &options).await?.next().await {
                Err(Error::ResourceNotFound) => Ok(None),
                read => Ok(read?.and_then(|resolved| resolved.event)),
            }
        })
        .await
    }

    /// Stores all of `batch` from revision `from` on, or none of it.
    pub async fn append(&self, stream: String, from: u64, batch: Vec<Event>) -> Result<(), Failure> {
        let expected = from.checked_sub(1).map_or(ExpectedRevision::NoStream, ExpectedRevision::Exact);
        let mut options = AppendToStreamOptions::default().expected_revision(expected);
        if let Some(credentials) = &self.credentials {
            options = options.authenticated(credentials.clone());
        }
        let (client, options) = (self.client.clone(), options.deadline(CALL_TIME_MAX));
        let end = from + batch.len() as u64;
        let events = batch.into_iter().map(Event::into_data).collect::<Result<Vec<_>, _>>()?;
        let written =
            self.call(async move { client.append_to_stream(stream, &options, events).await }).await?;
        // A stream that was deleted passes for a new one, but numbers on from its old end.
        if written.next_expected_version.checked_add(1) == Some(end) {
            Ok(())
        } else {
            Err(Failure::Conflict)
        }
    }

    /// In a task, because the client panics at an answer that it does not expect.
    async fn call<T: Send + 'static>(
        &self,
        call: impl Future<Output = eventstore::Result<T>> + Send + 'static,
    ) -> Result<T, Failure> {
        match tokio::time::timeout(WAIT_MAX, self.runtime.spawn(call)).await {
            Ok(Ok(answer)) => Ok(answer?),
            Ok(Err(panic)) => Err(Failure::Outage(format!("its client failed: {panic}"))),
            Err(_) => Err(Failure::Outage(format!("no answer in {} s", WAIT_MAX.as_secs()))),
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

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let lasting = |cause: &str| Self::Lasting(cause.to_owned());
        match error {
            Error::WrongExpectedVersion { .. } => Self::Conflict,
            Error::AccessDenied => lasting("EventStoreDB denies access; check the user and password"),
            Error::ResourceDeleted => lasting("the stream was deleted"),
            Error::Grpc { code: tonic::Code::InvalidArgument, message } => {
                lasting(&format!("EventStoreDB refuses the batch: {message}"))
            }
            _ => Self::Outage(error.to_string()),
        }
    }
}
