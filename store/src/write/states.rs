//! Reads streams' present states through the write path's cache, so that a long one is loaded once.

use std::sync::Arc;

use ledger_domain::BrandId;
use ledger_projections::Project;
use uuid::Uuid;

use super::load::load_in_pages;
use super::resources::WriteResources;
use crate::{Result, Stream};

/// It joins no queue of writes, so it also answers while they are stalled.
#[derive(Clone)]
pub struct States(pub(super) Arc<WriteResources>);

impl States {
    pub async fn current<A: Project>(&self, brand: BrandId, id: impl Into<Uuid>) -> Result<A> {
        let (Self(resources), id) = (self, id.into());
        let generation = resources.changes.generation();
        let known = resources.streams.get(&(generation, brand, id)).unwrap_or_else(|| Stream::empty::<A>(id));
        let known_version = known.version;
        let stream =
            Box::pin(load_in_pages(&resources.database, &resources.page_permits, brand, known)).await?;
        let state = stream.state::<A>()?.clone();
        if stream.version != known_version {
            resources.cache(generation, brand, stream);
        }
        Ok(state)
    }
}
