//! Seats of machines with no network.
//!
//! Such a machine works until its answer ends, and nothing can tell it that its seat is gone. So until then the seat
//! is freed only by its return, or by staff.

use std::collections::VecDeque;

use rpds::RedBlackTreeMapSync;
use serde::{Deserialize, Serialize};

use super::activation::free;
use super::{Confirmation, KeyEvent, License, LicenseKey};
use crate::brand::NamedProduct;
use crate::{Digest, Refusal, Timestamp, VaultId, VaultRef};

const RETURNS_REMEMBERED: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct OfflineSeats {
    /// By activation. An entry outlasts its answer, so that a late return is still accepted.
    held: RedBlackTreeMapSync<VaultId, OfflineSeat>,
    /// The nonces of the latest returns, oldest first.
    returned: VecDeque<Digest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct OfflineSeat {
    /// That of its latest request: the SHA-256 of the secret that returns the seat.
    pub nonce: Digest,
    /// When the last of its answers ends.
    pub until: Timestamp,
    /// When the last answer to another nonce ends. Nothing gave those up, so a second cache may still use one.
    earlier_until: Option<Timestamp>,
}

impl OfflineSeat {
    fn earlier_answer_until(self, at: Timestamp) -> Option<Timestamp> {
        self.earlier_until.filter(|until| at <= *until)
    }
}

/// What a request file says of its device's secrets.
#[derive(Clone, Copy, Debug)]
pub struct RequestNonces {
    pub nonce: Digest,
    /// That of the secret before, which the file reveals. As with a return file, the device has given up its answers.
    pub previous: Option<Digest>,
}

impl OfflineSeats {
    pub fn get(&self, activation: VaultId) -> Option<OfflineSeat> {
        self.held.get(&activation).copied()
    }

    pub fn record_answer(&mut self, activation: VaultId, nonce: Digest, until: Timestamp) {
        let earlier_until = self
            .get(activation)
            .and_then(|seat| if seat.nonce == nonce { seat.earlier_until } else { Some(seat.until) });
        self.held.insert_mut(activation, OfflineSeat { nonce, until, earlier_until });
    }

    pub fn remove(&mut self, activation: VaultId) {
        self.held.remove_mut(&activation);
    }

    pub fn record_return(&mut self, activation: VaultId, nonce: Digest) {
        self.remove(activation);
        if self.returned.len() == RETURNS_REMEMBERED {
            self.returned.pop_front();
        }
        self.returned.push_back(nonce);
    }

    pub fn heap_bytes(&self) -> usize {
        self.held.size() * 144 + self.returned.len() * size_of::<Digest>()
    }
}

impl License {
    /// When the activation's answer ends, if it has one that is valid at this instant.
    pub fn offline_until(&self, activation: VaultId, at: Timestamp) -> Option<Timestamp> {
        self.offline.get(activation).map(|seat| seat.until).filter(|until| at <= *until)
    }

    pub(super) fn is_latest_request(&self, activation: VaultId, nonce: Digest) -> bool {
        self.offline.get(activation).is_some_and(|seat| seat.nonce == nonce)
    }
}

impl LicenseKey {
    /// The license that a return file is for. A machine with no network never learns that its key was replaced, so
    /// its secret makes up for a former text in `key_record`.
    pub fn license_to_return(
        &self,
        key_record: VaultId,
        product: Option<&NamedProduct>,
        (instance, nonce): (Digest, Digest),
        at: Timestamp,
    ) -> Result<&License, Refusal> {
        let license = self.license_to_deactivate(product, &instance, at)?;
        let active = license.activations.get(&instance);
        let is_latest = active.is_some_and(|active| license.is_latest_request(active.id, nonce));
        let is_repeat = active.is_none() && license.offline.returned.contains(&nonce);
        // A node may still find an erased key in its cache.
        if !is_latest && !is_repeat || self.is_erased() {
            self.require_current_text(key_record)?;
        }
        if active.is_some() && !is_latest { Err(Refusal::ReturnOutdated) } else { Ok(license) }
    }
}

/// For an instance that holds a seat. The end moves earlier only if the answer that ends later was given up.
pub(super) fn take_offline(
    license: &License,
    instance: Digest,
    RequestNonces { nonce, previous }: RequestNonces,
    valid_until: Timestamp,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    // Its machine would not accept the answer, and its return file could free a seat that a later request took.
    if license.offline.returned.contains(&nonce) {
        return Err(Refusal::RequestReturned);
    }
    let activation_id = license.activations.get(&instance).ok_or(Refusal::NotActivated)?.id;
    let mut before = license.offline.get(activation_id);
    let is_given_up = |seat: &mut OfflineSeat| {
        Some(seat.nonce) == previous && seat.nonce != nonce && seat.earlier_answer_until(at).is_none()
    };
    let returned = before.take_if(is_given_up).map(|seat| KeyEvent::SeatReturned {
        license_id: license.id,
        activation_id,
        nonce: seat.nonce,
    });
    let until = before.map_or(valid_until, |seat| seat.until.max(valid_until));
    let taken = KeyEvent::SeatTakenOffline {
        license_id: license.id,
        instance,
        activation_id,
        nonce,
        offline_until: until,
    };
    let is_new = before.is_none_or(|seat| (seat.nonce, seat.until) != (nonce, until));
    Ok(returned.into_iter().chain(is_new.then_some(taken)).collect())
}

pub(super) fn return_seat(
    license: &License,
    instance: Digest,
    nonce: Digest,
    confirmation: Confirmation,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Some(active) = license.activations.get(&instance) else { return Ok(Vec::new()) };
    if !license.is_latest_request(active.id, nonce) {
        return Err(Refusal::ReturnOutdated);
    }
    if let Some(until) = license.offline.get(active.id).and_then(|seat| seat.earlier_answer_until(at)) {
        return Err(Refusal::EarlierAnswerValid { until });
    }
    // Whoever has the key can write a request for any device and then return it, so a return stands in for no code.
    let freed = free(license, instance, confirmation, None)?;
    let returned = KeyEvent::SeatReturned { license_id: license.id, activation_id: active.id, nonce };
    Ok([returned].into_iter().chain(freed).collect())
}

pub(super) fn reclaim(
    license: &License,
    (instance, activation_id): (Digest, VaultId),
    reason: Option<VaultRef>,
    at: Timestamp,
) -> Result<Vec<KeyEvent>, Refusal> {
    let Some(instance) = license.instance_of(activation_id, instance) else { return Ok(Vec::new()) };
    let reclaimed = license.offline_until(activation_id, at).map(|offline_until| KeyEvent::SeatReclaimed {
        license_id: license.id,
        activation_id,
        offline_until,
    });
    Ok(reclaimed.into_iter().chain(free(license, instance, Confirmation::NotNeeded, reason)?).collect())
}
