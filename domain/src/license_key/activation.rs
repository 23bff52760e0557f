//! Taking and freeing seats.

use super::{Activation, KeyEvent, License, LicenseKey, SeatKind};
use crate::brand::{NamedProduct, Policies};
use crate::{Country, Digest, Fingerprint, Refusal, Timestamp, VaultId, VaultRef};

/// Selects the license that a request is for: a usable one on which the instance is active, else the oldest usable
/// one, else the oldest. `candidates` must come oldest first.
///
/// Free seats play no part, so a full license never spills over into another product's.
pub fn select_license<L: Copy>(
    mut candidates: impl Iterator<Item = L> + Clone,
    is_usable: impl Fn(L) -> bool + Copy,
    has_the_instance: impl Fn(L) -> bool,
) -> Result<L, Refusal> {
    let mut usable = candidates.clone().filter(move |license| is_usable(*license));
    let in_use = usable.clone().find(|license| has_the_instance(*license));
    in_use.or_else(|| usable.next()).or_else(|| candidates.next()).ok_or(Refusal::LicenseNotFound)
}

impl LicenseKey {
    /// The license that [`select_license`] picks from this key's licenses for `product`.
    pub fn license_for(
        &self,
        product: Option<&NamedProduct>,
        instance: &Digest,
        at: Timestamp,
    ) -> Result<&License, Refusal> {
        self.require_no_unredeemed_code()?;
        select_license(
            self.licenses_of(product),
            |license| license.standing().at(at).is_valid,
            |license| license.activations.contains_key(instance),
        )
    }

    /// As [`LicenseKey::license_for`], but prefers a license on which the instance is active, even an unusable one.
    pub fn license_to_deactivate(
        &self,
        product: Option<&NamedProduct>,
        instance: &Digest,
        at: Timestamp,
    ) -> Result<&License, Refusal> {
        let selected = self.license_for(product, instance, at)?;
        let mut candidates = std::iter::once(selected).chain(self.licenses_of(product));
        Ok(candidates.find(|license| license.activations.contains_key(instance)).unwrap_or(selected))
    }

    /// The licenses that `product` accepts, or all licenses if it is `None`.
    pub fn licenses_of<'key>(
        &'key self,
        product: Option<&NamedProduct>,
    ) -> impl Iterator<Item = &'key License> + Clone {
        let is_accepted = move |license: &&License| {
            product.is_none_or(|named| named.accepts(license.product_id, &license.former_products))
        };
        self.licenses.iter().filter(is_accepted)
    }
}

/// An instance's request for a seat.
#[derive(Clone, Debug, Default)]
pub struct ActivationRequest {
    pub instance: Digest,
    /// The vault record to store if this becomes a new activation.
    pub record: VaultRef,
    pub is_staging_site: bool,
    pub country: Option<Country>,
    /// The device's fingerprint, and the record of its identifier to store if it is recognized as a known device.
    pub device: Option<(Fingerprint, VaultRef)>,
    /// An [unnamed seat](crate::Instance::unnamed_at_edd) of the license. It may be this site's own from before the
    /// import, so on a full license it gives way.
    pub unnamed_seat: Option<Digest>,
}

pub(super) fn activate(
    license: &License,
    request: ActivationRequest,
    policies: &Policies,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let ActivationRequest { instance, record, is_staging_site, country, device, unnamed_seat } = request;
    license.standing().require_usable(at)?;
    policies.require_country_allowed(country)?;
    let (license_id, used) = (license.id, license.seats_used());
    let (components, identifier) = device.unwrap_or_default();
    // Matching components may take over another identifier's seat, with three exceptions. A staging copy shares its
    // server's components with the live site. Clones of a floating device would all renew one lease. And a caller
    // chooses its components, so it could move a seat that only a mailed code may free.
    let may_replace_device =
        !is_staging_site && policies.lease_seconds.is_none() && !policies.confirm_deactivation;
    let changed = changed_device(license, instance, &components, may_replace_device, at);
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
    let unnamed_seat = unnamed_seat.and_then(|seat| Some((seat, license.activations.get(&seat)?.id)));
    let (mut events, seat) = match (license.terms.seat_limit, unnamed_seat) {
        _ if is_staging_site && license.staging_sites < policies.free_staging_sites => {
            (Vec::new(), SeatKind::Staging)
        }
        (Some(limit), Some(unnamed)) if used == limit => {
            (deactivate(license, unnamed, Confirmation::NotNeeded, None, at)?, SeatKind::Paid)
        }
        (Some(limit), _) if used >= limit => {
            return Err(Refusal::SeatLimitReached { license_id, limit, used });
        }
        _ => (Vec::new(), SeatKind::Paid),
    };
    events.push(KeyEvent::LicenseActivated { license_id, instance, activation: record, seat, components });
    Ok(events)
}

/// Finds the activation of this device, if the device is known but its identifier or some components have changed.
fn changed_device(
    license: &License,
    instance: Digest,
    components: &Fingerprint,
    may_replace_device: bool,
    at: Timestamp,
) -> Option<(Digest, VaultId)> {
    if components.is_empty() {
        return None;
    }
    if let Some(active) = license.activations.get(&instance) {
        return (license.fingerprints.get(&instance) != Some(components)).then_some((instance, active.id));
    }
    if !may_replace_device {
        return None;
    }
    let matches = license.devices_like(components).into_iter().filter_map(|known| {
        let shared = license.fingerprints.get(&known)?.majority_shared(components)?;
        // A free staging site must not turn into a live one.
        let active = license.activations.get(&known).filter(|active| !active.seat.is_staging())?;
        // A device that is offline would go on working beside its successor.
        license.offline_until(active.id, at).is_none().then_some((shared, active.id, known))
    });
    matches.max().map(|(_, activation_id, known)| (known, activation_id))
}

/// Whether a deactivation needs the code that was mailed to the customer.
#[derive(Clone, Copy, Debug, Default)]
pub enum Confirmation {
    #[default]
    NotNeeded,
    /// Holds the activation for which a valid code was given, if any.
    Needed(Option<VaultId>),
}

pub(super) fn deactivate(
    license: &License,
    (instance, activation_id): (Digest, VaultId),
    confirmation: Confirmation,
    reason: Option<VaultRef>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Some(instance) = license.instance_of(activation_id, instance) else { return Ok(Vec::new()) };
    match license.offline_until(activation_id, at) {
        Some(until) => Err(Refusal::SeatOffline { until }),
        None => free(license, instance, confirmation, reason),
    }
}

/// The instance must hold a seat.
pub(super) fn free(
    license: &License,
    instance: Digest,
    confirmation: Confirmation,
    reason: Option<VaultRef>,
) -> Result<Vec<KeyEvent>, Refusal> {
    let (license_id, Activation { id: activation_id, at: activated_at, .. }) =
        (license.id, license.activations[&instance]);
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
    at: Timestamp,
) -> Option<KeyEvent> {
    if license.offline_until(activation_id, at).is_some() {
        return None;
    }
    let instance = license.instance_of(activation_id, instance)?;
    let activated_at = license.activations[&instance].at;
    Some(KeyEvent::SeatLapsed { license_id: license.id, instance, activation_id, activated_at, leased_until })
}
