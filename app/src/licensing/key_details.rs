//! A key as its brand sees it: with its customer, its licenses and the staff's notes.

use ledger_domain::license_key::LicenseKey;
use ledger_domain::vault::NoteValue;
use ledger_domain::{KeyId, KeyText, OrganizationId, Refusal, Timestamp, VaultId};
use ledger_projections::queries::licenses;
use ledger_store::{Database, Result, Vault};

use super::issuing::IssuedKey;
use super::keys::former_text;
use super::views::{LicenseView, key_or_mask};
use super::{LicenseQueries, mask_pasted_keys};
use crate::history::actor_names;
use crate::identity::Reader;

pub struct KeyDetails {
    pub key: IssuedKey,
    pub customer_name: Option<String>,
    pub organization_id: Option<OrganizationId>,
    pub is_anonymous: bool,
    /// Oldest first.
    pub licenses: Vec<LicenseView>,
    /// Those about its present customer, newest first.
    pub notes: Vec<NoteView>,
}

pub struct NoteView {
    pub id: VaultId,
    pub key_id: KeyId,
    pub text: String,
    /// In words, as in a history.
    pub author: String,
    pub written_at: Timestamp,
}

impl LicenseQueries {
    pub async fn key(&self, reader: &Reader, id: KeyId) -> Result<KeyDetails> {
        let state: LicenseKey = self.states.current(reader.brand.id, id).await?;
        let issued = state.issued.ok_or(Refusal::LicenseNotFound)?;
        let text = issued.key.filter(|_| reader.sees_license_keys());
        let mut values = self
            .vault
            .values(Vec::from_iter([text, issued.customer, issued.name].into_iter().flatten()))
            .await?;
        let mut value = |record: Option<VaultId>| values.remove(&record?);
        let key = IssuedKey {
            id,
            key: key_or_mask(value(text).as_deref(), &reader.brand)?,
            customer_email: value(issued.customer),
            created_at: issued.at,
        };
        let mut customer_name = value(issued.name);
        mask_pasted_keys(&self.database, reader, customer_name.iter_mut().collect()).await?;
        let tenure = state.tenures().pop();
        let notes =
            state.notes.iter().filter(|note| tenure.as_ref().is_some_and(|tenure| tenure.contains(**note)));
        let notes = Vec::from_iter(notes.map(|note| (id, *note)));
        Ok(KeyDetails {
            key,
            customer_name,
            organization_id: issued.organization,
            is_anonymous: state.is_anonymous(),
            licenses: self.on_keys(reader, &[id], u32::MAX).await?,
            notes: notes_with_ids(&self.database, &self.vault, reader, &notes).await?,
        })
    }

    pub async fn require_not_erased(&self, reader: &Reader, key: KeyId) -> Result<()> {
        Ok(self.states.current::<LicenseKey>(reader.brand.id, key).await?.require_not_erased()?)
    }

    pub async fn note(&self, reader: &Reader, key: KeyId, id: VaultId) -> Result<NoteView> {
        let state: LicenseKey = self.states.current(reader.brand.id, key).await?;
        let wanted = Vec::from_iter(state.notes.contains(&id).then_some((key, id)));
        Ok(notes_with_ids(&self.database, &self.vault, reader, &wanted)
            .await?
            .pop()
            .ok_or(Refusal::NoteNotFound)?)
    }

    /// Oldest first.
    pub async fn on_keys(&self, reader: &Reader, keys: &[KeyId], limit: u32) -> Result<Vec<LicenseView>> {
        let read = async |db: &mut _| licenses::on_keys(db, reader.brand.id, keys, limit).await;
        self.views(reader, self.database.run("licenses", read).await?).await
    }

    /// The key of the reader's brand that had this text before it was replaced or transferred.
    pub async fn replaced_key(&self, reader: &Reader, text: &KeyText) -> Result<Option<KeyId>> {
        let found = former_text(&self.database, text).await?;
        Ok(found.filter(|(known, _)| known.brand == reader.brand.id).map(|(known, _)| known.key))
    }
}

/// Newest first. Each id comes with that of its key.
pub(crate) async fn notes_with_ids(
    database: &Database,
    vault: &Vault,
    reader: &Reader,
    ids: &[(KeyId, VaultId)],
) -> Result<Vec<NoteView>> {
    let (values, mut notes) =
        (vault.values(Vec::from_iter(ids.iter().map(|(_, id)| *id))).await?, Vec::new());
    for &(key_id, id) in ids {
        let Some(value) = values.get(&id) else { continue };
        let NoteValue { text, author, written_at } = serde_json::from_str(value)?;
        notes.push(NoteView { id, key_id, text, author, written_at });
    }
    mask_pasted_keys(database, reader, notes.iter_mut().map(|note| &mut note.text).collect()).await?;
    let names =
        actor_names(vault, &reader.brand, Vec::from_iter(notes.iter().map(|note| note.author.clone())))
            .await?;
    notes.iter_mut().for_each(|note| note.author.clone_from(&names[&note.author]));
    notes.sort_by_key(|note| std::cmp::Reverse(note.written_at));
    Ok(notes)
}
