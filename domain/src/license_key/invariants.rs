//! The invariants that the audit checks on each event of a license key.
//!
//! Old logs are judged by them too. So, unlike `decide`, they must not follow a change of policy: they may only
//! become more precise.

use super::{Grant, KeyEvent, License, LicenseKey, SeatKind};
use crate::{Digest, ProductId, Timestamp, Violation};

impl LicenseKey {
    pub(super) fn find_violation(&self, event: &KeyEvent, at: Timestamp) -> Option<Violation> {
        self.broken_rule(event, at).map(|rule| Violation { license_id: event.license_id(), rule })
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn broken_rule(&self, event: &KeyEvent, at: Timestamp) -> Option<String> {
        let license_id = event.license_id();
        let license = license_id.and_then(|id| self.license(id).ok());
        match event {
            KeyEvent::LicenseKeyIssued { .. }
            | KeyEvent::AnonymousKeyIssued { .. }
            | KeyEvent::CodeIssued { .. } => self.issued.map(|_| "a key was issued twice".to_owned()),
            _ if self.issued.is_none() => Some("something happened to a key before it was issued".to_owned()),
            _ if self.is_erased() => Some("something happened to a key after it was erased".to_owned()),
            KeyEvent::CodeRedeemed { .. } => self
                .require_redeemable()
                .err()
                .map(|_| "a key was redeemed that was no unredeemed code".to_owned()),
            KeyEvent::LicenseProvisioned { .. } if self.require_no_unredeemed_code().is_err() => {
                Some("a code got a license without being redeemed".to_owned())
            }
            KeyEvent::LicenseProvisioned { .. } if license.is_some() => {
                Some("a license was provisioned twice".to_owned())
            }
            KeyEvent::LicenseProvisioned { product_id, .. } => self.duplicate_product(*product_id),
            _ if license_id.is_some() && license.is_none() => {
                Some("an event names a license that its key does not have".to_owned())
            }
            KeyEvent::LicensePlanChanged { product_id, .. } => self.duplicate_product(*product_id),
            KeyEvent::TrialStarted { .. } => {
                let is_new = license.is_some_and(|license| license.created_at == at && !license.is_trial);
                (!is_new || license?.expires_at.is_none())
                    .then(|| "a trial began on a license that was not new, or has no end".to_owned())
            }
            KeyEvent::TrialConverted { .. } => {
                (!license?.is_trial).then(|| "a license was converted that was no trial".to_owned())
            }
            KeyEvent::LicenseGranted { place, grant, .. } => {
                let grants = &license?.recorded_grants;
                let is_repeat =
                    |(other, known): (usize, &Grant)| other != *place && known.source == grant.source;
                (*place > grants.len() || grants.iter().enumerate().any(is_repeat))
                    .then(|| "a purchase was granted to a license twice, or out of turn".to_owned())
            }
            KeyEvent::LicenseActivated { instance, seat, .. } => {
                wrong_activation(license?, instance, *seat, at)
            }
            KeyEvent::DeviceRecognized { activation_id, previous_instance, instance, components, .. } => {
                let license = license?;
                let known = license.fingerprints.get(previous_instance);
                let is_same = instance == previous_instance
                    || !license.activations.contains_key(instance)
                        && license.offline_until(*activation_id, at).is_none()
                        && known.is_some_and(|known| known.majority_shared(components).is_some());
                let is_held = license.current_activation(previous_instance, *activation_id).is_some();
                (!is_held || !is_same)
                    .then(|| "a seat went to a device that is not the one that held it".to_owned())
            }
            KeyEvent::LicenseDeactivated { instance, activation_id, .. }
            | KeyEvent::SeatLapsed { instance, activation_id, .. } => {
                if license?.offline_until(*activation_id, at).is_some() {
                    return Some(
                        "an offline seat was freed that was neither returned nor reclaimed".to_owned(),
                    );
                }
                let is_held = license?.current_activation(instance, *activation_id).is_some();
                (!is_held).then(|| "a seat was freed that this activation did not hold".to_owned())
            }
            KeyEvent::SeatTakenOffline { instance, activation_id, .. } => {
                let is_held = license?.current_activation(instance, *activation_id).is_some();
                (!is_held || license?.standing().require_usable(at).is_err())
                    .then(|| "a device went offline without a seat on a usable license".to_owned())
            }
            KeyEvent::SeatReturned { activation_id, nonce, .. } => (!license?
                .is_latest_request(*activation_id, *nonce))
            .then(|| "a seat was returned without the secret of its latest request".to_owned()),
            KeyEvent::SeatReclaimed { activation_id, offline_until, .. } => {
                (license?.offline_until(*activation_id, at) != Some(*offline_until))
                    .then(|| "a seat was reclaimed that was not offline until then".to_owned())
            }
            // These grant no license and move no seat, so the checks above are all that apply to them.
            KeyEvent::DeactivationConfirmed { .. }
            | KeyEvent::LicenseKeyRotated { .. }
            | KeyEvent::LicenseKeyTransferred { .. }
            | KeyEvent::BundleProvisioned { .. }
            | KeyEvent::LicenseSuspended { .. }
            | KeyEvent::LicenseResumed { .. }
            | KeyEvent::LicenseCancelled { .. }
            | KeyEvent::LicenseReinstated { .. }
            | KeyEvent::LicenseRenewed { .. }
            | KeyEvent::LicenseShortened { .. }
            | KeyEvent::LicenseUpdatesChanged { .. }
            | KeyEvent::SeatLimitChanged { .. }
            | KeyEvent::GraceChanged { .. }
            | KeyEvent::TierChanged { .. }
            | KeyEvent::FeaturesChanged { .. }
            | KeyEvent::AllowedVersionsChanged { .. }
            | KeyEvent::LicenseKeyAssigned { .. }
            | KeyEvent::CustomerIdentified { .. }
            | KeyEvent::LicenseBilled { .. }
            | KeyEvent::CustomerAddressCorrected { .. }
            | KeyEvent::CustomerNamed { .. }
            | KeyEvent::OrderRecorded { .. }
            | KeyEvent::NoteAdded { .. }
            | KeyEvent::NoteRemoved { .. }
            | KeyEvent::LicenseKeyMailRequested
            | KeyEvent::LicenseDownloaded { .. }
            | KeyEvent::CustomerForgotten { .. }
            | KeyEvent::CustomerErased { .. } => None,
        }
    }

    fn duplicate_product(&self, product_id: ProductId) -> Option<String> {
        let has_one = self.licenses.iter().any(|license| license.product_id == product_id);
        has_one.then(|| "a key got a second license for one product".to_owned())
    }
}

fn wrong_activation(license: &License, instance: &Digest, seat: SeatKind, at: Timestamp) -> Option<String> {
    if seat.is_imported() && (license.imported.is_none() || at != license.created_at) {
        return Some(
            "an activation claims to be imported, but did not come with an imported license".to_owned(),
        );
    }
    if let (false, Err(refusal)) = (seat.is_imported(), license.standing().require_usable(at)) {
        return Some(format!("a license was activated that could not be used ({})", refusal.code()));
    }
    if license.activations.contains_key(instance) {
        return Some("an instance was activated while it was active".to_owned());
    }
    let limit =
        license.terms.seat_limit.filter(|limit| seat == SeatKind::Paid && license.seats_used() >= *limit)?;
    Some(format!("a seat was oversold: {} of {limit} were in use", license.seats_used()))
}
