//! What no event may ever have done. The audit judges old logs by these, so unlike `decide` they only ever grow more
//! precise, and never follow a change of policy.

use super::{KeyEvent, License, LicenseKey, Seat};
use crate::{Breach, Timestamp};

impl LicenseKey {
    pub(super) fn breach_by(&self, event: &KeyEvent, at: Timestamp) -> Option<Breach> {
        let license_id = event.license_id();
        let rule = match (event, license_id.and_then(|id| self.license(id).ok())) {
            (KeyEvent::LicenseKeyIssued { .. }, _) => {
                self.issued.map(|_| "a key was issued twice".to_owned())
            }
            _ if self.issued.is_none() => Some("something happened to a key before it was issued".to_owned()),
            _ if self.is_erased() => Some("something happened to a key after it was erased".to_owned()),
            (KeyEvent::LicenseProvisioned { .. }, Some(_)) => {
                Some("a license was provisioned twice".to_owned())
            }
            (KeyEvent::LicenseProvisioned { product_id, .. }, None)
            | (KeyEvent::LicensePlanChanged { product_id, .. }, Some(_)) => {
                let has_one = self.licenses.iter().any(|license| license.product_id == *product_id);
                has_one.then(|| "a key got a second license for one product".to_owned())
            }
            (_, Some(license)) => seat_breach(license, event, at),
            (_, None) => license_id.map(|_| "an event names a license that its key does not have".to_owned()),
        };
        rule.map(|rule| Breach { license_id, rule })
    }
}

fn seat_breach(license: &License, event: &KeyEvent, at: Timestamp) -> Option<String> {
    match event {
        KeyEvent::LicenseActivated { instance, seat, .. } => {
            if seat.is_imported() && (license.imported.is_none() || at != license.created_at) {
                return Some(
                    "an activation claims to be imported, but did not come with an imported license"
                        .to_owned(),
                );
            }
            if let (false, Err(refusal)) = (seat.is_imported(), license.standing().require_usable(at)) {
                return Some(format!("a license was activated that could not be used ({})", refusal.code()));
            }
            if license.activations.contains_key(instance) {
                return Some("an instance was activated while it was active".to_owned());
            }
            let limit = license
                .terms
                .seat_limit
                .filter(|limit| *seat == Seat::Paid && license.seats_used() >= *limit)?;
            Some(format!("a seat was oversold: {} of {limit} were in use", license.seats_used()))
        }
        KeyEvent::DeviceRecognized { activation_id, previous_instance, instance, components, .. } => {
            let known = license.fingerprints.get(previous_instance);
            let is_same = instance == previous_instance
                || !license.activations.contains_key(instance)
                    && known.is_some_and(|known| known.majority_shared(components).is_some());
            let is_held = license.held_by(previous_instance, *activation_id).is_some();
            (!is_held || !is_same)
                .then(|| "a seat went to a device that is not the one that held it".to_owned())
        }
        KeyEvent::LicenseDeactivated { instance, activation_id, .. }
        | KeyEvent::SeatLapsed { instance, activation_id, .. } => {
            let is_held = license.held_by(instance, *activation_id).is_some();
            (!is_held).then(|| "a seat was freed that this activation did not hold".to_owned())
        }
        _ => None,
    }
}
