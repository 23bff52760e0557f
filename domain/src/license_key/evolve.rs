//! How each event changes a license key's state.

use super::{Activation, Address, Code, Issued, KeyEvent, License, LicenseKey, Source, Step};
use crate::period::Anniversary;
use crate::{LicenseId, Status, Timestamp, VaultRef};

/// Applies an event to the state. It cannot fail and checks no rule, since the event records what was decided.
#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(state: &mut LicenseKey, event: KeyEvent, at: Timestamp) {
    let step = Step::of(&event, at);
    match event {
        KeyEvent::LicenseKeyIssued { key, customer } => {
            state.issue(key, at);
            state.set_address(customer, false);
        }
        KeyEvent::AnonymousKeyIssued { key } => state.issue(key, at),
        KeyEvent::CodeIssued { key, batch_id, .. } => {
            state.issue(key, at);
            state.code = Some(Code { batch_id, is_redeemed: false });
        }
        KeyEvent::CodeRedeemed { customer } => {
            state.set_address(customer, false);
            state.code = state.code.map(|code| Code { is_redeemed: true, ..code });
        }
        KeyEvent::LicenseKeyRotated { key, .. } => {
            state.issued = state.issued.map(|issued| Issued { key: Some(key.id), ..issued });
            state.reissued_at = Some(at);
        }
        KeyEvent::LicenseKeyTransferred { key, customer, .. } => {
            let key = Some(key.id);
            state.issued =
                state.issued.map(|issued| Issued { key, name: None, organization: None, ..issued });
            state.set_address(customer, false);
            (state.reissued_at, state.was_transferred) = (Some(at), true);
        }
        KeyEvent::LicenseKeyAssigned { organization_id } => {
            state.issued =
                state.issued.map(|issued| Issued { organization: Some(organization_id), ..issued });
        }
        KeyEvent::CustomerIdentified { customer } => state.set_address(customer, false),
        KeyEvent::CustomerAddressCorrected { customer, .. } => {
            state.set_address(customer, state.issued.is_some_and(|issued| issued.customer.is_some()));
        }
        KeyEvent::CustomerNamed { name, .. } => {
            state.issued = state.issued.map(|issued| Issued { name: name.map(|name| name.id), ..issued });
        }
        KeyEvent::NoteAdded { note } => state.notes.push(note.id),
        KeyEvent::NoteRemoved { note_id } => state.notes.retain(|note| *note != note_id),
        KeyEvent::CustomerForgotten { records } => {
            if let Some(issued) = &mut state.issued {
                issued.customer.take_if(|customer| records.contains(customer));
                issued.name.take_if(|name| records.contains(name));
            }
            state.notes.retain(|note| !records.contains(note));
        }
        KeyEvent::CustomerErased { .. } => {
            state.issued =
                state.issued.map(|issued| Issued { key: None, customer: None, name: None, ..issued });
            state.notes.clear();
        }
        KeyEvent::OrderRecorded { license_id, source, order, .. } => {
            state.update_license(license_id, at, |license| {
                (license.source, license.order) = (source, order.map(|order| order.id).or(license.order));
            });
        }
        KeyEvent::LicenseProvisioned { license_id, product_id, expires_at, terms, imported, .. } => {
            let source = match &imported {
                Some(_) => Source::Import,
                None if state.code.is_some() && state.licenses.is_empty() => Source::Code,
                None => Source::Sale,
            };
            let imported_name = imported.as_ref().and_then(|provenance| provenance.customer_name);
            if let Some(issued) = &mut state.issued {
                issued.name = issued.name.or(imported_name.map(|name| name.id));
            }
            // Avoid spare capacity: most keys have one license, and many keys are cached.
            state.licenses.reserve_exact(1);
            state.licenses.push(License {
                id: license_id,
                product_id,
                expires_at,
                anniversary: Anniversary::of(at).moved_to(expires_at.unwrap_or(at)),
                updates_until: None,
                is_trial: false,
                source,
                order: None,
                former_products: Vec::new(),
                terms,
                billing: None,
                recorded_grants: Vec::new(),
                imported,
                holds: Default::default(),
                activations: Default::default(),
                staging_sites: 0,
                fingerprints: Default::default(),
                device_index: None,
                offline: Default::default(),
                created_at: at,
                updated_at: at,
            });
        }
        KeyEvent::LicenseActivated { license_id, instance, activation, seat, components } => {
            if let Some(license) = state.license_mut(license_id) {
                license.add_activation(instance, Activation { id: activation.id, at, seat }, components);
            }
        }
        KeyEvent::DeviceRecognized { license_id, previous_instance, instance, components, .. } => {
            if let Some(license) = state.license_mut(license_id)
                && let Some(activation) = license.remove_activation(&previous_instance)
            {
                license.add_activation(instance, activation, components);
                if instance != previous_instance {
                    license.offline.remove(activation.id);
                }
            }
        }
        KeyEvent::LicenseDeactivated { license_id, instance, activation_id, .. }
        | KeyEvent::SeatLapsed { license_id, instance, activation_id, .. } => {
            if let Some(license) = state.license_mut(license_id) {
                license.remove_activation(&instance);
                license.offline.remove(activation_id);
            }
        }
        KeyEvent::SeatTakenOffline { license_id, activation_id, nonce, offline_until: until, .. } => {
            if let Some(license) = state.license_mut(license_id) {
                license.offline.record_answer(activation_id, nonce, until);
            }
        }
        KeyEvent::SeatReturned { license_id, activation_id, nonce } => {
            if let Some(license) = state.license_mut(license_id) {
                license.offline.record_return(activation_id, nonce);
            }
        }
        KeyEvent::SeatReclaimed { license_id, activation_id, .. } => {
            if let Some(license) = state.license_mut(license_id) {
                license.offline.remove(activation_id);
            }
        }
        KeyEvent::LicenseSuspended { license_id, cause, .. } => {
            state.update_license(license_id, at, |license| {
                license.holds.insert(cause, Status::Suspended);
            });
        }
        KeyEvent::LicenseCancelled { license_id, cause, .. } => {
            state.update_license(license_id, at, |license| {
                license.holds.insert(cause, Status::Cancelled);
            });
        }
        KeyEvent::LicenseResumed { license_id, cause, .. }
        | KeyEvent::LicenseReinstated { license_id, cause, .. } => {
            state.update_license(license_id, at, |license| {
                license.holds.remove(&cause);
            });
        }
        KeyEvent::LicenseRenewed { license_id, expires_at, .. } => {
            state.update_license(license_id, at, |license| license.set_expiry(expires_at));
        }
        KeyEvent::LicenseShortened { license_id, expires_at, .. } => {
            state.update_license(license_id, at, |license| license.set_expiry(Some(expires_at)));
        }
        KeyEvent::LicenseUpdatesChanged { license_id, updates_until, .. } => {
            state.update_license(license_id, at, |license| license.updates_until = updates_until);
        }
        KeyEvent::TrialStarted { license_id, .. } => {
            state.update_license(license_id, at, |license| {
                (license.is_trial, license.source) = (true, Source::Trial)
            });
        }
        KeyEvent::TrialConverted { license_id, expires_at, .. } => {
            state.update_license(license_id, at, |license| {
                (license.is_trial, license.anniversary) = (false, Anniversary::of(at));
                license.source = Source::Sale;
                license.set_expiry(expires_at);
            });
        }
        KeyEvent::LicenseBilled { license_id, billing } => {
            state.update_license(license_id, at, |license| license.billing = Some(billing));
        }
        KeyEvent::LicenseGranted { license_id, place, grant, .. } => {
            state.update_license(license_id, at, |license| match license.recorded_grants.get_mut(place) {
                Some(known) => *known = *grant,
                None => license.recorded_grants.push(*grant),
            });
        }
        KeyEvent::LicensePlanChanged { license_id, product_id, .. } => {
            state.update_license(license_id, at, |license| license.set_product(product_id));
        }
        KeyEvent::SeatLimitChanged { license_id, seat_limit, .. } => {
            state.update_license(license_id, at, |license| license.terms.seat_limit = seat_limit);
        }
        KeyEvent::GraceChanged { license_id, grace_days, .. } => {
            state.update_license(license_id, at, |license| license.terms.grace_days = grace_days);
        }
        KeyEvent::TierChanged { license_id, tier, .. } => {
            state.update_license(license_id, at, |license| license.terms.tier = tier);
        }
        KeyEvent::FeaturesChanged { license_id, features, .. } => {
            state.update_license(license_id, at, |license| license.terms.features = features);
        }
        KeyEvent::AllowedVersionsChanged { license_id, allowed_versions, .. } => {
            state.update_license(license_id, at, |license| license.terms.allowed_versions = allowed_versions);
        }
        // These are kept for the history. No later decision depends on them.
        KeyEvent::BundleProvisioned { .. }
        | KeyEvent::DeactivationConfirmed { .. }
        | KeyEvent::LicenseKeyMailRequested
        | KeyEvent::LicenseDownloaded { .. } => {}
    }
    state.past.record(step, &state.licenses);
}

impl LicenseKey {
    fn issue(&mut self, key: VaultRef, at: Timestamp) {
        self.issued = Some(Issued { key: Some(key.id), customer: None, name: None, organization: None, at });
    }

    fn set_address(&mut self, VaultRef { id: record, .. }: VaultRef, is_correction: bool) {
        self.issued = self.issued.map(|issued| Issued { customer: Some(record), ..issued });
        self.addresses.reserve_exact(1);
        self.addresses.push(Address { record, is_correction });
    }

    fn license_mut(&mut self, id: LicenseId) -> Option<&mut License> {
        self.licenses.iter_mut().find(|license| license.id == id)
    }

    /// Changes a license's status or terms. Taking or freeing a seat does not count as an update.
    fn update_license(&mut self, id: LicenseId, at: Timestamp, change: impl FnOnce(&mut License)) {
        if let Some(license) = self.license_mut(id) {
            change(license);
            license.updated_at = at;
        }
    }
}
