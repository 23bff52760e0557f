//! Taking and freeing seats.

use super::{KeyEvent, License, LicenseKey, Seat};
use crate::{Digest, ProductId, Refusal, Sealed, Timestamp, VaultId};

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

pub(super) fn activate(
    license: &License,
    instance: Digest,
    record: Sealed,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    license.standing().require_usable(at)?;
    // A reinstall must not cost a second seat.
    if license.activations.contains_key(&instance) {
        return Ok(Vec::new());
    }
    let (license_id, used) = (license.id, license.seats_used());
    match license.terms.seat_limit {
        Some(limit) if used >= limit => Err(Refusal::SeatLimitReached { license_id, limit, used }),
        _ => Ok(vec![KeyEvent::LicenseActivated {
            license_id,
            instance,
            activation: record,
            seat: Seat::Paid,
        }]),
    }
}

pub(super) fn deactivate(
    license: &License,
    instance: Digest,
    activation_id: VaultId,
    reason: Option<Sealed>,
) -> Vec<KeyEvent> {
    let active = license.activations.get(&instance).filter(|active| active.id == activation_id);
    Vec::from_iter(active.map(|active| KeyEvent::LicenseDeactivated {
        license_id: license.id,
        instance,
        activation_id,
        activated_at: active.at,
        reason,
    }))
}
