//! The [`Command`] trait, which every write implements, and the general-purpose commands.

use ledger_projections::Project;
use serde::Serialize;
use uuid::Uuid;

use super::unit_of_work::UnitOfWork;
use crate::{Result, StreamId};

/// A write: the streams that it reads, and what it decides on them.
pub trait Command: Send + 'static {
    /// What the caller is answered. It is stored if the request has an `Idempotency-Key`.
    type Outcome: Serialize + Send + 'static;

    /// The existing streams that [`Command::decide`] reads. They are loaded beforehand. Any other stream is taken to
    /// be new, at the price of deciding again if it is not.
    fn streams(&self) -> Vec<StreamId>;

    /// May run several times, and only the last run counts. So it changes nothing but `work`, and does no I/O. It may
    /// draw new ids and secrets. After an error, nothing that it did to `work` is written.
    fn decide(&self, work: &mut UnitOfWork) -> Result<Self::Outcome>;
}

/// A write that is just one of the domain's commands, on one stream. Its outcome is whether anything changed.
pub struct Execute<A: Project> {
    stream: Uuid,
    command: A::CommandValue,
}

impl<A: Project> Execute<A> {
    pub fn new(stream: impl Into<Uuid>, command: A::CommandValue) -> Self {
        Self { stream: stream.into(), command }
    }
}

impl<A: Project<CommandValue: Clone + Send>> Command for Execute<A> {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<A>(self.stream)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        work.execute::<A>(self.stream, self.command.clone())
    }
}

/// Writes an idempotency record, and no event.
pub(super) struct StoreOutcome<T>(pub Result<T>);

impl<T: Clone + Serialize + Send + 'static> Command for StoreOutcome<T> {
    type Outcome = T;

    fn streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    fn decide(&self, _: &mut UnitOfWork) -> Result<T> {
        self.0.clone()
    }
}
