//! Adding and removing the staff's notes on a key's customer.

use ledger_domain::license_key::{CustomerCommand, KeyCommand, LicenseKey};
use ledger_domain::vault::{Kind, NoteValue};
use ledger_domain::{KeyId, Refusal, VaultId, text};
use ledger_store::{Command, Execute, Result, StreamId, UnitOfWork};

use super::Licenses;
use crate::identity::Agent;

impl Licenses {
    /// Returns the note's id.
    pub async fn add_note(&self, agent: &Agent, id: KeyId, text: String) -> Result<VaultId> {
        self.key_of_brand(agent, id).await?;
        self.writer.write_idempotent(agent.write_context(), AddNote { id, text }).await
    }

    pub async fn remove_note(&self, agent: &Agent, id: KeyId, note_id: VaultId) -> Result<()> {
        self.key_of_brand(agent, id).await?;
        let command =
            Execute::<LicenseKey>::new(id, KeyCommand::Customer(CustomerCommand::RemoveNote { note_id }));
        self.writer.write_idempotent(agent.write_context(), command).await.map(drop)
    }
}

struct AddNote {
    id: KeyId,
    text: String,
}

impl Command for AddNote {
    type Outcome = VaultId;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<LicenseKey>(self.id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<VaultId> {
        let text = self.text.trim().to_owned();
        text::check_bounded(&text, text::REASON_CHARS_MAX).map_err(Refusal::invalid("text"))?;
        let value = NoteValue {
            text,
            author: work.actor().to_owned(),
            written_at: work.instant::<LicenseKey>(self.id),
        };
        let note = work.put_in_vault(self.id, Kind::Note, serde_json::to_string(&value)?)?;
        work.execute::<LicenseKey>(self.id, KeyCommand::Customer(CustomerCommand::AddNote { note }))?;
        Ok(note.id)
    }
}
