//! One person's part of a key's history, for a privacy request.

use std::collections::HashMap;

use ledger_domain::license_key::{KeyEvent, LicenseAfter, LicenseKey, Tenure};
use ledger_domain::vault::{ActivationValue, NoteValue};
use ledger_domain::{Actor, Event, KeyId, LicenseId, Timestamp, Timestamped, VaultId};
use ledger_store::{Entry, Result};

use super::History;
use super::actors::Audience;
use super::key_history::{DescribedEvent, FoundEvent};
use super::past_key::status_at;
use crate::identity::Reader;
use crate::licensing::{LicenseStatus, OrderView, mask_keys_in_orders, mask_pasted_keys};

#[derive(Default)]
pub struct PersonalKey {
    /// Only while the key is theirs. It is masked where the reader may not see it.
    pub key: Option<String>,
    /// `None` if they never had the key, and only used it as a member.
    pub held_from: Option<Timestamp>,
    pub held_until: Option<Timestamp>,
    pub addresses: Vec<String>,
    pub names: Vec<String>,
    /// As they are or, for a former owner, as they left them. Each has its order if that was theirs.
    pub licenses: Vec<(LicenseStatus, Option<OrderView>)>,
    pub activations: Vec<PersonalActivation>,
    pub notes: Vec<NoteValue>,
    pub history: Vec<DescribedEvent>,
}

pub struct PersonalActivation {
    pub license_id: LicenseId,
    pub value: ActivationValue,
    pub activated_at: Timestamp,
    pub deactivated_at: Option<Timestamp>,
}

impl History {
    /// What happened to the key in the person's `tenure`, except what other members did, and what the person did to it
    /// as one of the `members`.
    pub(crate) async fn personal_key(
        &self,
        reader: &Reader,
        id: KeyId,
        tenure: Option<&Tenure>,
        members: &[VaultId],
    ) -> Result<PersonalKey> {
        let (mut personal, mut last_state) = (PersonalKey::default(), None);
        let mut found = Vec::<(Timestamp, FoundEvent)>::new();
        let visit = |entry: Entry,
                     Timestamped { at, value: event }: Timestamped<KeyEvent>,
                     key: &LicenseKey| {
            let is_theirs = tenure.is_some_and(|tenure| tenure.number == key.tenure_number());
            if is_theirs {
                last_state = Some(key.clone());
                personal.held_from.get_or_insert(at);
            } else if personal.held_from.is_some() {
                personal.held_until.get_or_insert(at);
            }
            let is_included = match entry.stored().actor().ok().and_then(|actor| Actor::parse(&actor, id)) {
                Some(Actor::Member(member)) => members.contains(&member),
                // A transfer's reason is about both owners.
                _ => is_theirs && !matches!(event, KeyEvent::LicenseKeyTransferred { .. }),
            };
            if is_included {
                let license =
                    event.license_id().and_then(|license| key.license(license).ok()).map(LicenseAfter::of);
                found.push((at, (entry, event, license)));
            }
        };
        let present = self.replay_key((reader.brand.id, id), None, u64::MAX, visit).await?;
        let brand = self.brands.current(reader.brand.id).await?;

        let addresses = tenure.map_or(&[][..], |tenure| &tenure.addresses);
        let text =
            present.issued.and_then(|issued| issued.key).filter(|_| tenure.is_some_and(Tenure::is_current));
        let records = found.iter().flat_map(|(_, (_, event, _))| event.vault_refs()).map(|record| record.id);
        let values =
            self.vault_values(records.chain(addresses.iter().copied()).chain(text).collect()).await?;
        let text_of = |record: VaultId| values.get(Some(record)).map(str::to_owned);
        personal.key =
            text.map(|_| values.key_or_mask(&present, &brand, reader.sees_license_keys())).transpose()?;
        personal.addresses = addresses.iter().copied().filter_map(text_of).collect();
        for license in last_state.iter().flat_map(|key| &key.licenses) {
            let status =
                status_at(&brand, id, license, personal.held_until.unwrap_or(self.clock.now()), None)?;
            let was_theirs = tenure
                .zip(personal.held_from)
                .is_some_and(|(tenure, from)| tenure.has_order_of(license, from));
            let order =
                was_theirs.then(|| OrderView::of(&status.license, values.get(license.order))).transpose()?;
            personal.licenses.push((status, order));
        }
        let mut places = HashMap::new();
        for (at, (_, event, _)) in &found {
            match *event {
                KeyEvent::LicenseActivated { license_id, activation, .. } => {
                    let Some(value) = values.activation(activation.id)? else { continue };
                    places.insert(activation.id, personal.activations.len());
                    personal.activations.push(PersonalActivation {
                        license_id,
                        value,
                        activated_at: *at,
                        deactivated_at: None,
                    });
                }
                KeyEvent::LicenseDeactivated { activation_id, .. }
                | KeyEvent::SeatLapsed { activation_id, .. } => {
                    if let Some(place) = places.get(&activation_id) {
                        personal.activations[*place].deactivated_at = Some(*at);
                    }
                }
                KeyEvent::NoteAdded { note } => {
                    personal.notes.extend(values.parsed::<NoteValue>(Some(note.id))?);
                }
                KeyEvent::CustomerNamed { name: Some(name), .. } => personal.names.extend(text_of(name.id)),
                KeyEvent::LicenseProvisioned { imported: Some(ref provenance), .. } => {
                    personal.names.extend(provenance.customer_name.and_then(|name| text_of(name.id)));
                }
                _ => {}
            }
        }
        personal.names.dedup();
        let texts = personal.notes.iter_mut().map(|note| &mut note.text).chain(&mut personal.names);
        mask_pasted_keys(&self.database, reader, texts.collect()).await?;
        let orders = personal.licenses.iter_mut().filter_map(|(_, order)| order.as_mut());
        mask_keys_in_orders(&self.database, reader, orders.collect()).await?;
        personal.history = self
            .describe(reader, brand, Audience::Customer, found.into_iter().map(|(_, event)| event).collect())
            .await?;
        Ok(personal)
    }
}
