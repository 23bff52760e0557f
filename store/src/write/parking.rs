//! Parks the writes that wait for a long stream to load, so that their brand's committer can go on with the others.

use std::collections::HashMap;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::pending::PendingWrites;
use crate::{Error, Result, Stream};

const WRITES_MAX: usize = 2_048;
/// So that a rush on one stream leaves room for the others.
const WRITES_PER_STREAM_MAX: usize = 1_024;
const STREAMS_MAX: usize = 512;

#[derive(Default)]
pub(super) struct Parking {
    /// The parked writes, by stream. There is an entry for each of `loads`.
    waiting: HashMap<Uuid, PendingWrites>,
    loads: FuturesUnordered<BoxFuture<'static, (Uuid, Result<Stream>)>>,
}

impl Parking {
    /// Parks the writes that read a stream that is being loaded, and gives back the others.
    pub fn park_blocked(&mut self, writes: PendingWrites) -> PendingWrites {
        if self.waiting.is_empty() {
            return writes;
        }
        self.waiting.values_mut().for_each(|writes| writes.retain(|write| !write.is_abandoned()));
        let (mut parked, mut others) = (self.waiting.values().map(Vec::len).sum::<usize>(), Vec::new());
        for write in writes {
            let awaited = write.reads().iter().find(|read| self.waiting.contains_key(&read.id));
            match awaited.and_then(|read| self.waiting.get_mut(&read.id)) {
                None => others.push(write),
                Some(writes) if parked < WRITES_MAX && writes.len() < WRITES_PER_STREAM_MAX => {
                    writes.push(write);
                    parked += 1;
                }
                Some(_) => write.answer(Err(full())),
            }
        }
        others
    }

    /// Starts loading a stream, unless it is loading already. The next [`Parking::park_blocked`] parks the writes
    /// that read it. If too many streams are loading, those writes are refused instead.
    pub fn request(
        &mut self,
        stream: Stream,
        writes: &mut PendingWrites,
        load: impl FnOnce(Stream) -> JoinHandle<Result<Stream>>,
    ) {
        let id = stream.id;
        if self.waiting.contains_key(&id) {
            return;
        }
        if self.waiting.len() >= STREAMS_MAX {
            writes.extract_if(.., |write| write.is_reading(id)).for_each(|write| write.answer(Err(full())));
            return;
        }
        self.waiting.insert(id, Vec::new());
        let loaded = load(stream).map(move |joined| (id, joined.unwrap_or_else(|error| Err(error.into()))));
        self.loads.push(loaded.boxed());
    }

    /// Waits for a load to end, and returns its writes with the stream attached. If the load failed, they are
    /// answered with its error instead. `None` if nothing is loading.
    pub async fn release(&mut self) -> Option<PendingWrites> {
        let (id, loaded) = self.loads.next().await?;
        let mut writes = self.waiting.remove(&id).unwrap_or_default();
        match loaded {
            Ok(stream) => writes.iter_mut().for_each(|write| write.attach(stream.clone())),
            Err(error) => {
                tracing::warn!(stream = %id, %error, "cannot load a long stream");
                writes.drain(..).for_each(|write| write.answer(Err(error.clone())));
            }
        }
        Some(writes)
    }
}

fn full() -> Error {
    Error::Unavailable("Too many writes are waiting for their history to be read".to_owned())
}
