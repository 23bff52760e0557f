//! Jobs that wait for a long stream, while their brand's writer goes on with the others.

use std::collections::HashMap;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::task::JoinHandle;
use uuid::Uuid;

use super::Jobs;
use crate::stream::Stream;
use crate::{Error, Result};

const JOBS_MAX: usize = 2_048;
/// So that a rush on one stream leaves room for the others.
const JOBS_PER_STREAM_MAX: usize = 1_024;
const STREAMS_MAX: usize = 512;

#[derive(Default)]
pub(super) struct Parking {
    /// Has an entry for each of `loads`.
    waiting: HashMap<Uuid, Jobs>,
    loads: FuturesUnordered<BoxFuture<'static, (Uuid, Result<Stream>)>>,
}

impl Parking {
    /// Parks the jobs that read a stream that is being loaded, and gives back the others.
    pub fn sift(&mut self, jobs: Jobs) -> Jobs {
        if self.waiting.is_empty() {
            return jobs;
        }
        self.waiting.values_mut().for_each(|jobs| jobs.retain(|job| !job.is_abandoned()));
        let (mut parked, mut others) = (self.waiting.values().map(Vec::len).sum::<usize>(), Vec::new());
        for job in jobs {
            let awaited = job.reads().iter().find(|read| self.waiting.contains_key(&read.id));
            match awaited.and_then(|read| self.waiting.get_mut(&read.id)) {
                None => others.push(job),
                Some(jobs) if parked < JOBS_MAX && jobs.len() < JOBS_PER_STREAM_MAX => {
                    jobs.push(job);
                    parked += 1;
                }
                Some(_) => job.answer(Err(full())),
            }
        }
        others
    }

    /// Has `load` bring in a stream for those of `jobs` that read it, which the next [`Parking::sift`] parks.
    pub fn request(
        &mut self,
        stream: Stream,
        jobs: &mut Jobs,
        load: impl FnOnce(Stream) -> JoinHandle<Result<Stream>>,
    ) {
        let id = stream.id;
        if self.waiting.contains_key(&id) {
            return;
        }
        if self.waiting.len() >= STREAMS_MAX {
            jobs.extract_if(.., |job| job.is_reading(id)).for_each(|job| job.answer(Err(full())));
            return;
        }
        self.waiting.insert(id, Vec::new());
        let loaded = load(stream).map(move |joined| (id, joined.unwrap_or_else(|error| Err(error.into()))));
        self.loads.push(loaded.boxed());
    }

    /// The jobs of the next load to end, carrying its state; none if it failed. `None` if nothing is loading.
    pub async fn release(&mut self) -> Option<Jobs> {
        let (id, loaded) = self.loads.next().await?;
        let mut jobs = self.waiting.remove(&id).unwrap_or_default();
        match loaded {
            Ok(stream) => jobs.iter_mut().for_each(|job| job.carry(stream.clone())),
            Err(error) => {
                tracing::warn!(stream = %id, %error, "cannot load a long stream");
                jobs.drain(..).for_each(|job| job.answer(Err(error.clone())));
            }
        }
        Some(jobs)
    }
}

fn full() -> Error {
    Error::Unavailable("Too many writes are waiting for their history to be read".to_owned())
}
