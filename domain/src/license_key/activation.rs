//! Taking and freeing seats.

use super::{KeyEvent, License, LicenseKey, Seat};
use crate::brand::Policies;
use crate::{Country, Digest, Fingerprint, ProductId, Refusal, Sealed, Timestamp, VaultId};

/// The license that an installed product means, of those that it may mean, oldest first. Seats play no part, so a
/// full license never spills into another product's.
pub fn meant<L: Copy>(
    mut candidates: impl Iterator<Item = L> + Clone,
    is_usable: impl Fn(L) -> bool + Copy,
    has_the_instance: impl Fn(L) -> bool,
) -> Result<L, Refusal> {
    let mut usable = candidates.clone().filter(move |license| is_usable(*license));
    let in_use = usable.clone().find(|license| has_the_instance(*license));
    in_use.or_else(|| usable.next()).or_else(|| candidates.next()).ok_or(Refusal::LicenseNotFound)
}

impl LicenseKey {
    /// The license that is [`meant`].
    pub fn license_for(
        &self,
        product: Option<ProductId>,
        instance: &Digest,
        at: Timestamp,
    ) -> Result<&License, Refusal> {
        meant(
            self.licenses_of(product),
            |license| license.standing().at(at).is_valid,
            |license| license.activations.contains_key(instance),
        )
    }

    /// As [`LicenseKey::license_for`], but a seat is found on a license of any status.
    pub fn license_to_leave(
        &self,
        product: Option<ProductId>,
        instance: &Digest,
        at: Timestamp,
    ) -> Result<&License, Refusal> {
        let meant = self.license_for(product, instance, at)?;
        let mut candidates = std::iter::once(meant).chain(self.licenses_of(product));
        Ok(candidates.find(|license| license.activations.contains_key(instance)).unwrap_or(meant))
    }

    /// All of them, if no product is given.
    pub fn licenses_of(&self, product: Option<ProductId>) -> impl Iterator<Item = &License> + Clone {
        self.licenses.iter().filter(move |license| product.is_none_or(|id| id == license.product_id))
    }
}

/// An instance that asks for a seat.
#[derive(Clone, Debug, Default)]
pub struct Applicant {
    pub instance: Digest,
    /// For a new activation.
    pub record: Sealed,
    pub is_staging_site: bool,
    pub country: Option<Country>,
    /// Its components, and its identifier in case it is known by another.
    pub device: Option<(Fingerprint, Sealed)>,
}

pub(super) fn activate(
    license: &License,
    applicant: Applicant,
    policies: &Policies,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Applicant { instance, record, is_staging_site, country, device } = applicant;
    license.standing().require_usable(at)?;
    policies.admit_country(country)?;
    let (license_id, used) = (license.id, license.seats_used());
    let (components, identifier) = device.unwrap_or_default();
    // A copy of a site shares its server's components. Clones of a floating device would all renew its one lease.
    let may_succeed_another = !is_staging_site && policies.lease_seconds.is_none();
    let changed = changed_device(license, instance, &components)
        .filter(|(known, _)| *known == instance || may_succeed_another);
    if let Some((previous_instance, activation_id)) = changed {
        let recognized = KeyEvent::DeviceRecognized {
            license_id,
            activation_id,
            previous_instance,
            instance,
            identifier,
            components,
        };
        return Ok(vec![recognized]);
    }
    // A reinstall must not cost a second seat.
    if license.activations.contains_key(&instance) {
        return Ok(Vec::new());
    }
    let seat = match license.terms.seat_limit {
        _ if is_staging_site && license.staging_sites < policies.free_staging_sites => Seat::Staging,
        Some(limit) if used >= limit => return Err(Refusal::SeatLimitReached { license_id, limit, used }),
        _ => Seat::Paid,
    };
    Ok(vec![KeyEvent::LicenseActivated { license_id, instance, activation: record, seat, components }])
}

/// The active device that this one is, if its identifier or some of its components are new.
fn changed_device(
    license: &License,
    instance: Digest,
    components: &Fingerprint,
) -> Option<(Digest, VaultId)> {
    if components.is_empty() {
        return None;
    }
    if let Some(active) = license.activations.get(&instance) {
        return (license.fingerprints.get(&instance) != Some(components)).then_some((instance, active.id));
    }
    let matches = license.fingerprints.iter().filter_map(|(known, fingerprint)| {
        let shared = fingerprint.majority_shared(components)?;
        // A free staging site must not turn into a live one.
        let active = license.activations.get(known).filter(|active| !active.seat.is_staging())?;
        Some((shared, active.id, *known))
    });
    matches.max().map(|(_, activation_id, known)| (known, activation_id))
}

/// What a deactivation has to show, where the product wants the customer's word for it.
#[derive(Clone, Copy, Debug, Default)]
pub enum Confirmation {
    #[default]
    NotNeeded,
    /// With the activation whose mailed code was given, if any.
    Needed(Option<VaultId>),
}

pub(super) fn deactivate(
    license: &License,
    (instance, activation_id): (Digest, VaultId),
    confirmation: Confirmation,
    reason: Option<Sealed>,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Some(instance) = license.instance_of(activation_id, instance) else { return Ok(Vec::new()) };
    let (license_id, activated_at) = (license.id, license.activations[&instance].at);
    let freed = KeyEvent::LicenseDeactivated { license_id, instance, activation_id, activated_at, reason };
    match confirmation {
        Confirmation::NotNeeded => Ok(vec![freed]),
        Confirmation::Needed(given) if given == Some(activation_id) => {
            Ok(vec![KeyEvent::DeactivationConfirmed { license_id, activation_id }, freed])
        }
        Confirmation::Needed(_) => Err(Refusal::ConfirmationRequired),
    }
}

pub(super) fn lapse(
    license: &License,
    (instance, activation_id): (Digest, VaultId),
    leased_until: Timestamp,
) -> Option<KeyEvent> {
    let instance = license.instance_of(activation_id, instance)?;
    let activated_at = license.activations[&instance].at;
    Some(KeyEvent::SeatLapsed { license_id: license.id, instance, activation_id, activated_at, leased_until })
}
