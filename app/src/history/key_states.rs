//! A key's present state, as the write path has it.

use ledger_domain::KeyId;
use ledger_domain::license_key::LicenseKey;
use ledger_store::{Command, Result, StreamId, UnitOfWork, Writer};

use crate::identity::Reader;

/// Keeps the writer to itself, so that [`History`](super::History) still cannot write.
#[derive(Clone)]
pub(super) struct KeyStates(Writer);

impl KeyStates {
    pub fn new(writer: &Writer) -> Self {
        Self(writer.clone())
    }

    pub async fn current(&self, reader: &Reader, id: KeyId) -> Result<LicenseKey> {
        self.0.write(reader.write_context().without_idempotency(), ReadKey(id)).await
    }
}

/// Appends nothing. As a command it shares the node's cache of streams, and its state is checked against the log.
struct ReadKey(KeyId);

impl Command for ReadKey {
    type Outcome = LicenseKey;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.0)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<LicenseKey> {
        work.state::<LicenseKey>(self.0).cloned()
    }
}
