//! A command on its way from the queue to its answer.

use ledger_domain::Timestamp;
use tokio::sync::oneshot;
use uuid::Uuid;

use super::batch::Batch;
use super::command::Command;
use super::unit_of_work::UnitOfWork;
use crate::idempotency::IdempotencyRecords;
use crate::{Charge, Error, Result, Stream, WriteContext};

pub(super) type PendingWrites = Vec<Box<dyn PendingWrite>>;

/// A [`Pending`] command with its type erased, so that one queue holds commands of all kinds.
pub(super) trait PendingWrite: Send {
    /// The streams that the command declared. Each is empty, unless a loaded state was attached.
    fn reads(&self) -> &[Stream];
    /// Attaches a state that was loaded for this write, since the cache may have no room for it.
    fn attach(&mut self, stream: Stream);
    /// Whether its caller has stopped waiting.
    fn is_abandoned(&self) -> bool;
    fn decide(&mut self, batch: &mut Batch, now: Timestamp, records: &IdempotencyRecords);
    fn answer(self: Box<Self>, committed: Result<()>);

    fn is_reading(&self, stream: Uuid) -> bool {
        self.reads().iter().any(|read| read.id == stream)
    }
}

pub(super) struct Pending<C: Command> {
    context: WriteContext,
    command: C,
    reads: Vec<Stream>,
    /// What the command costs if it appends an event, and has not paid yet.
    charges: Vec<Charge>,
    has_paid_for_no_op: bool,
    outcome: Option<Result<C::Outcome>>,
    reply: oneshot::Sender<Result<C::Outcome>>,
}

impl<C: Command> Pending<C> {
    pub fn new(
        context: WriteContext,
        command: C,
        charges: Vec<Charge>,
        reply: oneshot::Sender<Result<C::Outcome>>,
    ) -> Self {
        let reads = command.streams().into_iter().map(|id| id.empty_stream(context.brand)).collect();
        Self { context, command, reads, charges, has_paid_for_no_op: false, outcome: None, reply }
    }

    /// Each budget is spent once, however often the command decides.
    fn pay(
        &mut self,
        outcome: &Result<C::Outcome>,
        work: &UnitOfWork,
        records: &IdempotencyRecords,
    ) -> Result<()> {
        let is_no_op = !work.has_appended() || matches!(outcome, Err(Error::Refused(_)));
        if is_no_op && work.context.request.idempotency.is_some() && !self.has_paid_for_no_op {
            records.spend_no_op_budget(&self.context)?;
            self.has_paid_for_no_op = true;
        }
        if work.has_appended() && outcome.is_ok() {
            while let Some(Charge { budget, spender, units }) = self.charges.last() {
                budget.spend_units(spender, *units)?;
                self.charges.pop();
            }
        }
        Ok(())
    }
}

impl<C: Command> PendingWrite for Pending<C> {
    fn reads(&self) -> &[Stream] {
        &self.reads
    }

    fn attach(&mut self, stream: Stream) {
        self.reads.retain(|read| read.id != stream.id);
        self.reads.push(stream);
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn decide(&mut self, batch: &mut Batch, now: Timestamp, records: &IdempotencyRecords) {
        let mut work = UnitOfWork::new(batch, self.context, now);
        let outcome = self.command.decide(&mut work);
        let outcome = self.pay(&outcome, &work, records).and(outcome);
        let record = records.record_of(&work.context, &outcome, work.subjects());
        self.outcome = Some(record.and_then(|record| {
            work.finish(outcome.is_ok() && !self.context.request.is_dry_run, record);
            outcome
        }));
    }

    fn answer(self: Box<Self>, committed: Result<()>) {
        let undecided = || Err(Error::Internal("a command was committed without a decision".to_owned()));
        let Self { reply, outcome, .. } = *self;
        // The caller may have stopped waiting; its idempotency record still tells it the outcome.
        drop(reply.send(committed.and_then(|()| outcome.unwrap_or_else(undecided))));
    }
}
