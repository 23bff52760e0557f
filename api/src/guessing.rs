//! Stops an address from guessing license keys, without locking out the honest sites that share it.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ledger::{Error, FoundKey, Holder, Reader, Result};
use ledger_domain::{Instance, KeyId, KeyText, Refusal};
use uuid::Uuid;

use crate::Shared;
use crate::extract::Address;
use crate::window::Recent;

const UNKNOWN_KEYS_MAX: usize = 60;

/// A key as a caller presents it.
pub struct Presented<'request> {
    pub holder: &'request Holder,
    pub address: Address,
    pub key: &'request KeyText,
    pub instance: Option<&'request Instance>,
}

impl Shared {
    /// Every route that takes a key opens it here, or in [`Shared::open_current_key`].
    pub async fn open_key(&self, presented: Presented<'_>) -> Result<FoundKey> {
        let found = self.ledger.find_key(presented.holder, presented.key).await?;
        self.judge(presented, None, found).await
    }

    pub async fn open_current_key(&self, presented: Presented<'_>) -> Result<FoundKey> {
        self.open_key_of_activation(presented, None).await
    }

    /// For a protocol that may name a seat by its activation's id.
    pub async fn open_key_of_activation(
        &self,
        presented: Presented<'_>,
        activation: Option<Uuid>,
    ) -> Result<FoundKey> {
        let found = self
            .ledger
            .find_current_key(presented.holder, presented.key, presented.instance.is_some())
            .await?;
        self.judge(presented, activation, found).await
    }

    /// For the audit, which names a key by its id or its text. An imported key may itself look like an id.
    pub async fn identify_key(&self, reader: &Reader, address: Address, key: &str) -> Result<KeyId> {
        let key = KeyText::parse(key).map_err(Refusal::invalid("key"))?;
        if let Ok(id) = Uuid::try_parse(key.as_str()).map(KeyId)
            && self.ledger.has_key(reader, id).await?
        {
            return Ok(id);
        }
        let found = self.ledger.key_id(reader, &key).await?;
        if found.is_none() {
            self.guesses.count(address.0, &key, Instant::now());
        }
        match self.guesses.barred_for(address.0, Instant::now()) {
            Some(retry_after) => Err(barred(retry_after)),
            None => Ok(found.ok_or(Refusal::LicenseNotFound)?),
        }
    }

    /// After the lookup, so that a burst of guesses cannot all pass before the first is counted.
    async fn judge(
        &self,
        presented: Presented<'_>,
        activation: Option<Uuid>,
        found: Option<FoundKey>,
    ) -> Result<FoundKey> {
        let Presented { holder, address, key, instance } = presented;
        if found.is_none() {
            ledger::count_validation_failure(&Refusal::LicenseNotFound);
            self.guesses.count(address.0, key, Instant::now());
        }
        let Some(retry_after) = self.guesses.barred_for(address.0, Instant::now()) else {
            return Ok(found.ok_or(Refusal::LicenseNotFound)?);
        };
        if let Some(found) = found
            && (instance.is_some() || activation.is_some())
            && let Some(current) = self.ledger.find_again(holder, &found, instance.is_some()).await?
            && self.ledger.holds_a_seat(&current, instance, activation).await?
        {
            return Ok(current);
        }
        Err(barred(retry_after))
    }
}

fn barred(retry_after: Duration) -> Error {
    Error::RateLimited { what: "unknown license keys from this address", retry_after }
}

pub struct Guesses {
    /// Hashes of the distinct unknown keys.
    recent: Recent<u64>,
    hasher: RandomState,
}

impl Guesses {
    pub fn new(is_on: bool) -> Self {
        Self { recent: Recent::new(is_on), hasher: RandomState::new() }
    }

    fn count(&self, address: IpAddr, key: &KeyText, now: Instant) {
        let guess = self.hasher.hash_one(KeyText::fold(key.as_str()));
        self.recent.change(address, now, |recent| {
            // Nothing is counted while barred, or `Retry-After` would tell unknown keys from known ones.
            if recent.len() <= UNKNOWN_KEYS_MAX && recent.iter().all(|(_, earlier)| *earlier != guess) {
                recent.push_back((now, guess));
            }
        });
    }

    fn barred_for(&self, address: IpAddr, now: Instant) -> Option<Duration> {
        self.recent.excess_lasts(address, UNKNOWN_KEYS_MAX, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_lifts_as_the_window_slides() {
        let (guesses, address, start) = (Guesses::new(true), IpAddr::from([192, 0, 2, 1]), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let guess = |number: u32, seconds| {
            guesses.count(address, &KeyText::parse(&format!("KEY-{number}")).unwrap(), at(seconds));
            guesses.barred_for(address, at(seconds)).map(|wait| wait.as_secs())
        };
        assert_eq!(guess(0, 0), None);
        assert!((1..60).chain(1..60).all(|number| guess(number, 10).is_none()), "repeats do not count");
        assert_eq!(guess(60, 20), Some(40));
        assert_eq!(guess(61, 50), Some(10), "guesses while barred do not lengthen the bar");
        assert_eq!(guesses.barred_for(address, at(60)), None);
        assert_eq!(guess(62, 60), Some(10), "only the first guess has left the window");
        assert_eq!(guess(63, 70), None);
    }
}
