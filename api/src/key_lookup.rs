//! Looks up the license keys that callers send, and counts unknown ones against the guess limiter.

use std::time::{Duration, Instant};

use ledger_app::identity::{Holder, Reader};
use ledger_app::licensing::FoundKey;
use ledger_domain::{Instance, KeyId, KeyText, Refusal};
use ledger_store::{Error, Result};
use uuid::Uuid;

use crate::AppState;
use crate::extract::RateLimitAddress;

/// A key as a caller presents it.
pub struct PresentedKey<'request> {
    pub holder: &'request Holder,
    pub address: RateLimitAddress,
    pub key: &'request KeyText,
    pub instance: Option<&'request Instance>,
}

impl AppState {
    /// Looks a key up in order to write to it; its licenses may be outdated. Routes find keys only through this module,
    /// so that every guess is counted.
    pub async fn look_up_key(&self, presented: PresentedKey<'_>) -> Result<FoundKey> {
        let found = self.keys.find(presented.holder, presented.key).await?;
        self.enforce_guess_limit(presented, None, found).await
    }

    /// Looks a key up in order to report on it, so its licenses are up to date.
    pub async fn look_up_current_key(&self, presented: PresentedKey<'_>) -> Result<FoundKey> {
        self.look_up_key_of_activation(presented, None).await
    }

    /// Like [`Self::look_up_current_key`], for a protocol that may name a seat by its activation's id.
    pub async fn look_up_key_of_activation(
        &self,
        presented: PresentedKey<'_>,
        activation: Option<Uuid>,
    ) -> Result<FoundKey> {
        let found =
            self.keys.find_current(presented.holder, presented.key, presented.instance.is_some()).await?;
        self.enforce_guess_limit(presented, activation, found).await
    }

    /// The id of the key that a checkout is to go on, if the buyer named one.
    pub async fn look_up_key_to_buy_onto(
        &self,
        holder: &Holder,
        address: RateLimitAddress,
        key: Option<&KeyText>,
    ) -> Result<Option<KeyId>> {
        let Some(key) = key else { return Ok(None) };
        Ok(Some(self.look_up_current_key(PresentedKey { holder, address, key, instance: None }).await?.id()))
    }

    /// Resolves a path segment that is a key's id or its text. An imported key's text may itself look like an id.
    pub async fn resolve_key_id(
        &self,
        reader: &Reader,
        address: RateLimitAddress,
        key: &str,
    ) -> Result<KeyId> {
        let key = KeyText::parse(key).map_err(Refusal::invalid("key"))?;
        if let Ok(id) = Uuid::try_parse(key.as_str()).map(KeyId)
            && self.history.has_key(reader, id).await?
        {
            return Ok(id);
        }
        let found = self.keys.id_of(reader, &key).await?;
        let blocked_for = match found {
            Some(_) => self.guess_limiter.blocked_for(address.0, Instant::now()),
            None => self.guess_limiter.record(address.0, &key, Instant::now()),
        };
        match blocked_for {
            Some(retry_after) => Err(too_many_guesses(retry_after)),
            None => Ok(found.ok_or(Refusal::LicenseNotFound)?),
        }
    }

    /// Runs after the lookup, so that a burst of guesses cannot all pass before the first is counted.
    async fn enforce_guess_limit(
        &self,
        presented: PresentedKey<'_>,
        activation: Option<Uuid>,
        found: Option<FoundKey>,
    ) -> Result<FoundKey> {
        let PresentedKey { holder, address, key, instance } = presented;
        let blocked_for = if found.is_some() {
            self.guess_limiter.blocked_for(address.0, Instant::now())
        } else {
            ledger_app::licensing::count_validation_failure(&Refusal::LicenseNotFound);
            self.guess_limiter.record(address.0, key, Instant::now())
        };
        let Some(retry_after) = blocked_for else {
            return Ok(found.ok_or(Refusal::LicenseNotFound)?);
        };
        // An instance that holds a seat is served anyway, since honest sites may share the blocked address.
        if let Some(found) = found
            && (instance.is_some() || activation.is_some())
            && let Some(current) = self.keys.find_again(holder, &found, instance.is_some()).await?
            && self.status.holds_a_seat(&current, instance, activation).await?
        {
            return Ok(current);
        }
        Err(too_many_guesses(retry_after))
    }
}

fn too_many_guesses(retry_after: Duration) -> Error {
    Error::RateLimited { what: "unknown license keys from this address", retry_after }
}
