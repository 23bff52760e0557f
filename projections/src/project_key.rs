//! Maps each event of a license key to the rows that it changes.

#![deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]

use ledger_domain::license_key::{Activation, KeyEvent, License, LicenseKey};
use ledger_domain::{BrandId, Digest, EncodingError, KeyId, Rules, Timestamped};

use crate::plan_changes::PlanChangeRow;
use crate::tallies::Column;
use crate::{
    ActivationRow, EncodedState, LicenseKeyRow, LicenseRow, Origin, Project, Rows, Tallies, is_short_key,
    seats,
};

impl Project for LicenseKey {
    const IS_SAVED_WITH_EVENTS: bool = true;

    fn project(&self, origin: Origin<'_, Self>, event: &Timestamped<KeyEvent>, rows: &mut Rows) {
        let Origin { brand, stream, sequence, before } = origin;
        let (key, at) = (KeyId(stream), event.at);
        let license = event.value.license_id().and_then(|id| self.license(id).ok());
        let license_before = license.and_then(|license| before.license(license.id).ok());
        if is_short_key(sequence - 1) && !is_short_key(sequence) {
            for license in &self.licenses {
                license.activations.keys().for_each(|instance| add_seat(key, license, *instance, rows));
            }
        }

        let mut counted = None;
        match event.value {
            KeyEvent::LicenseKeyIssued { .. }
            | KeyEvent::AnonymousKeyIssued { .. }
            | KeyEvent::CodeIssued { .. }
            | KeyEvent::CodeRedeemed { .. }
            | KeyEvent::LicenseKeyRotated { .. }
            | KeyEvent::LicenseKeyTransferred { .. }
            | KeyEvent::BundleProvisioned { .. }
            | KeyEvent::LicenseKeyAssigned { .. }
            | KeyEvent::CustomerIdentified { .. }
            | KeyEvent::CustomerAddressCorrected { .. }
            | KeyEvent::CustomerNamed { .. }
            | KeyEvent::CustomerForgotten { .. }
            | KeyEvent::CustomerErased { .. } => {
                rows.license_keys.extend(key_row(brand, key, self).map(|row| (key, row)));
            }
            KeyEvent::LicenseActivated { instance, .. } | KeyEvent::DeviceRecognized { instance, .. } => {
                counted =
                    matches!(event.value, KeyEvent::LicenseActivated { .. }).then_some(Column::Activations);
                if let Some(license) = license.filter(|_| !is_short_key(sequence)) {
                    add_seat(key, license, instance, rows);
                }
            }
            KeyEvent::LicenseDeactivated { license_id, activation_id, instance, activated_at, .. }
            | KeyEvent::SeatLapsed { license_id, activation_id, instance, activated_at, .. } => {
                counted = Some(Column::Deactivations);
                let row = ActivationRow {
                    license_key_id: key,
                    id: activation_id,
                    license_id,
                    instance,
                    activated_at,
                    deactivated_at: Some(at),
                    is_staging: false,
                };
                rows.activations.insert(activation_id, row);
            }
            KeyEvent::LicenseProvisioned { .. } => {
                counted = Some(Column::Licenses);
                // An imported license can bring its customer's name.
                if self.issued != before.issued {
                    rows.license_keys.extend(key_row(brand, key, self).map(|row| (key, row)));
                }
            }
            // Notes are read from the vault, and mails from their own table.
            KeyEvent::NoteAdded { .. } | KeyEvent::NoteRemoved { .. } | KeyEvent::LicenseKeyMailRequested => {
            }
            KeyEvent::LicenseRenewed { .. } => counted = Some(Column::Renewals),
            // A license without an expiry is renewed by extending its updates.
            KeyEvent::LicenseUpdatesChanged { updates_until, .. } => {
                let previous = license_before
                    .filter(|before| before.expires_at.is_none())
                    .and_then(|before| before.updates_until);
                counted =
                    previous.filter(|previous| Some(*previous) < updates_until).map(|_| Column::Renewals);
            }
            KeyEvent::TrialStarted { .. } => counted = Some(Column::Trials),
            KeyEvent::TrialConverted { .. } => counted = Some(Column::Conversions),
            KeyEvent::LicensePlanChanged { .. } => {
                let change = license_before.map(|before| PlanChangeRow::of(brand, key, before, at));
                rows.plan_changes.extend(change.map(|change| (change.id, change)));
            }
            // Whatever these change is in the license's row and its tallies, which are written below.
            KeyEvent::DeactivationConfirmed { .. }
            | KeyEvent::SeatTakenOffline { .. }
            | KeyEvent::SeatReturned { .. }
            | KeyEvent::SeatReclaimed { .. }
            | KeyEvent::LicenseSuspended { .. }
            | KeyEvent::LicenseResumed { .. }
            | KeyEvent::LicenseCancelled { .. }
            | KeyEvent::LicenseReinstated { .. }
            | KeyEvent::LicenseShortened { .. }
            | KeyEvent::SeatLimitChanged { .. }
            | KeyEvent::GraceChanged { .. }
            | KeyEvent::TierChanged { .. }
            | KeyEvent::FeaturesChanged { .. }
            | KeyEvent::AllowedVersionsChanged { .. }
            | KeyEvent::LicenseBilled { .. }
            | KeyEvent::OrderRecorded { .. }
            | KeyEvent::LicenseGranted { .. }
            | KeyEvent::LicenseDownloaded { .. } => {}
        }
        if let Some(license) = license {
            // Everything in the row but `seats_used` moves `updated_at` when it changes.
            match license.updated_at == at {
                true => rows.set_license(LicenseRow::of(brand, key, license)),
                false => rows.set_seats_used(license.id, license.seats_used()),
            }
            rows.tallies.add(Tallies::of_event(brand, at, counted, license_before, license));
        }
    }

    fn to_snapshot(&self, version: i64) -> Result<EncodedState, EncodingError> {
        let mut key = self.clone();
        let seats = if is_short_key(version) { seats::pack(&mut key) } else { None };
        Ok(EncodedState { state: key.encode()?, seats })
    }

    fn from_snapshot(state: &[u8], seats: Option<&[u8]>) -> Result<Self, EncodingError> {
        let mut key = Self::decode(state)?;
        seats.map_or(Ok(()), |seats| seats::unpack(seats, &mut key))?;
        Ok(key)
    }
}

fn key_row(brand: BrandId, id: KeyId, key: &LicenseKey) -> Option<LicenseKeyRow> {
    key.issued.map(|issued| LicenseKeyRow {
        id,
        brand,
        key_record: issued.key,
        customer_record: issued.customer,
        name_record: issued.name,
        organization_id: issued.organization,
        created_at: issued.at,
        reissued_at: key.reissued_at,
        batch_id: key.code.map(|code| code.batch_id),
    })
}

fn add_seat(license_key_id: KeyId, license: &License, instance: Digest, rows: &mut Rows) {
    let Some(&Activation { id, at, seat }) = license.activations.get(&instance) else { return };
    let row = ActivationRow {
        license_key_id,
        id,
        license_id: license.id,
        instance,
        activated_at: at,
        deactivated_at: None,
        is_staging: seat.is_staging(),
    };
    rows.activations.insert(id, row);
}
