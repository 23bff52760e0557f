use super::{Activation, Issued, KeyEvent, License, LicenseKey};
use crate::{Status, Timestamp};

/// Folds an event into the state. It cannot fail and judges nothing: the event holds the conclusion.
pub fn evolve(state: &mut LicenseKey, event: KeyEvent, at: Timestamp) {
    match event {
        KeyEvent::LicenseKeyIssued { key, customer } => {
            state.issued =
                Some(Issued { key: Some(key.id), customer: Some(customer.id), organization: None, at });
        }
        KeyEvent::LicenseKeyRotated { key, .. } => {
            state.issued = state.issued.map(|issued| Issued { key: Some(key.id), ..issued });
            state.reissued_at = Some(at);
        }
        KeyEvent::LicenseKeyTransferred { key, customer, .. } => {
            let (key, customer) = (Some(key.id), Some(customer.id));
            state.issued = state.issued.map(|issued| Issued { key, customer, organization: None, ..issued });
            (state.reissued_at, state.was_transferred) = (Some(at), true);
        }
        KeyEvent::LicenseKeyAssigned { organization_id } => {
            state.issued =
                state.issued.map(|issued| Issued { organization: Some(organization_id), ..issued });
        }
        KeyEvent::CustomerIdentified { customer } => {
            state.issued = state.issued.map(|issued| Issued { customer: Some(customer.id), ..issued });
        }
        KeyEvent::CustomerForgotten { records } => {
            if let Some(issued) = &mut state.issued {
                issued.customer.take_if(|customer| records.contains(customer));
            }
        }
        KeyEvent::CustomerErased { .. } => {
            state.issued = state.issued.map(|issued| Issued { key: None, customer: None, ..issued });
        }
        KeyEvent::LicenseProvisioned { license_id, product_id, expires_at, terms, imported, .. } => {
            // Most keys have one license, and many keys are cached.
            state.licenses.reserve_exact(1);
            state.licenses.push(License {
                id: license_id,
                product_id,
                expires_at,
                terms,
                billing: None,
                imported,
                holds: Default::default(),
                activations: Default::default(),
                staging_sites: 0,
                fingerprints: Default::default(),
                created_at: at,
                updated_at: at,
            });
        }
        event => {
            let id = event.license_id();
            if let Some(license) = state.licenses.iter_mut().find(|license| Some(license.id) == id) {
                evolve_license(license, event, at);
            }
        }
    }
}

fn evolve_license(license: &mut License, event: KeyEvent, at: Timestamp) {
    match event {
        KeyEvent::LicenseKeyIssued { .. }
        | KeyEvent::LicenseProvisioned { .. }
        | KeyEvent::LicenseKeyAssigned { .. }
        | KeyEvent::LicenseDownloaded { .. }
        | KeyEvent::LicenseKeyRotated { .. }
        | KeyEvent::LicenseKeyTransferred { .. }
        | KeyEvent::BundleProvisioned { .. }
        | KeyEvent::DeactivationConfirmed { .. }
        | KeyEvent::CustomerForgotten { .. }
        | KeyEvent::CustomerIdentified { .. }
        | KeyEvent::CustomerErased { .. } => return,
        KeyEvent::LicenseActivated { instance, activation, seat, components, .. } => {
            return license.admit(instance, Activation { id: activation.id, at, seat }, components);
        }
        KeyEvent::DeviceRecognized { previous_instance, instance, components, .. } => {
            if let Some(activation) = license.release(&previous_instance) {
                license.admit(instance, activation, components);
            }
            return;
        }
        KeyEvent::LicenseDeactivated { instance, .. } | KeyEvent::SeatLapsed { instance, .. } => {
            license.release(&instance);
            return;
        }
        KeyEvent::LicenseSuspended { cause, .. } => {
            license.holds.insert(cause, Status::Suspended);
        }
        KeyEvent::LicenseCancelled { cause, .. } => {
            license.holds.insert(cause, Status::Cancelled);
        }
        KeyEvent::LicenseResumed { cause, .. } | KeyEvent::LicenseReinstated { cause, .. } => {
            license.holds.remove(&cause);
        }
        KeyEvent::LicenseRenewed { expires_at, .. } => license.expires_at = expires_at,
        KeyEvent::LicenseShortened { expires_at, .. } => license.expires_at = Some(expires_at),
        KeyEvent::LicenseBilled { billing, .. } => license.billing = Some(billing),
        KeyEvent::LicensePlanChanged { product_id, .. } => license.product_id = product_id,
        KeyEvent::SeatLimitChanged { seat_limit, .. } => license.terms.seat_limit = seat_limit,
        KeyEvent::GraceChanged { grace_days, .. } => license.terms.grace_days = grace_days,
        KeyEvent::TierChanged { tier, .. } => license.terms.tier = tier,
        KeyEvent::FeaturesChanged { features, .. } => license.terms.features = features,
        KeyEvent::AllowedVersionsChanged { allowed_versions, .. } => {
            license.terms.allowed_versions = allowed_versions;
        }
    }
    license.updated_at = at;
}
