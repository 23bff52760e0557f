use ring::rand::{SecureRandom, SystemRandom};
use serde_json::{Value, json};
use ureq::http::HeaderValue;

use crate::cache::{Cache, Entry};
use crate::document::unix_seconds;
use crate::hardware::hardware_id;
use crate::keys::PinnedKeys;
use crate::license::{Token, Verifier, names_key};
use crate::offline::Request;
use crate::server::{Server, header, is_verdict};
use crate::timeline::Timeline;
use crate::{Config, Error, License};

/// Licenses one product on this device.
pub struct Client {
    pub(crate) config: Config,
    pub(crate) authorization: Option<HeaderValue>,
    pub(crate) server: Server,
    pub(crate) verifier: Verifier,
    pub(crate) cache: Cache,
}

impl Client {
    /// Checks the settings, without contacting the server.
    pub fn new(config: Config) -> Result<Self, Error> {
        if config.bearer_token.is_some() && config.version.is_none() {
            return Err(Error::Setup("bearer_token needs version too".to_owned()));
        }
        let hardware_id = hardware_id(&config)?;
        let bearer = |token| header("bearer_token", &format!("Bearer {token}"));
        Ok(Self {
            authorization: config.bearer_token.as_ref().map(bearer).transpose()?,
            server: Server::new(&config)?,
            cache: Cache::new(config.cache_dir.clone(), &hardware_id)?,
            verifier: Verifier {
                keys: PinnedKeys::parse(&config.public_keys)?,
                brand: config.brand.clone(),
                product: config.product.clone(),
                hardware_id,
            },
            config,
        })
    }

    /// The name under which this device holds its seat.
    pub fn hardware_id(&self) -> &str {
        &self.verifier.hardware_id
    }

    /// Gets a fresh token, or falls back to the cached one. It never takes a seat, so a freed seat stays free.
    pub fn check(&self, key: &str) -> Result<License, Error> {
        match self.refresh(key) {
            Err(Error::Unreachable(cause)) => match self.cached(key) {
                Ok(Some(license)) => Ok(License { offline: Some(cause), ..license }),
                Ok(None) => Err(Error::Unreachable(cause)),
                Err(Error::Invalid { flaw, .. }) => Err(Error::Invalid { flaw, offline: Some(cause) }),
                Err(error) => Err(error),
            },
            Err(refusal @ Error::Refused { .. }) if !is_verdict(&refusal) => match self.cached(key) {
                Ok(Some(license)) => Ok(License { offline: Some(refusal.to_string()), ..license }),
                _ => Err(refusal),
            },
            decided => decided,
        }
    }

    /// Verifies a downloaded license file, which is bound to no device and cannot be revoked.
    pub fn verify_file(&self, text: &str) -> Result<License, Error> {
        Ok(self.verifier.file(text, (self.config.clock)())?)
    }

    /// The local clock, in Unix seconds.
    pub(crate) fn now(&self) -> i64 {
        unix_seconds((self.config.clock)())
    }

    pub(crate) fn request(&self, key: &str, device_field: &str) -> Value {
        json!({"license_key": key, "product_slug": self.config.product, device_field: self.hardware_id()})
    }

    pub(crate) fn with_components(&self, mut request: Value) -> Value {
        if !self.config.components.is_empty() {
            request["components"] = json!(self.config.components);
        }
        request
    }

    pub(crate) fn refresh(&self, key: &str) -> Result<License, Error> {
        self.fetch_token(key, "/products/tokens", self.request(key, "instance_identifier"), None)
    }

    /// The nonce proves that the token is fresh, so this does not check it against the local clock.
    pub(crate) fn fetch_token(
        &self,
        key: &str,
        path: &str,
        mut request: Value,
        authorization: Option<&HeaderValue>,
    ) -> Result<License, Error> {
        request["nonce"] = random_hex::<16>()?.into();
        request["version"] = json!(self.config.version);
        let signed = &self.ask(key, path, &request, authorization)?["license_token"];
        let token = self.verifier.token(signed.clone(), key);
        let token =
            token.map_err(|flaw| Error::Unreachable(format!("the answer has no good token ({flaw})")))?;
        if token.license.claims["nonce"] != request["nonce"] {
            return Err(Error::Unreachable("the answer is to another request".to_owned()));
        }
        let cache_error = self.store(key, signed, &token).err().map(|error| error.to_string());
        Ok(License { cache_error, ..token.license })
    }

    pub(crate) fn ask(
        &self,
        key: &str,
        path: &str,
        request: &Value,
        authorization: Option<&HeaderValue>,
    ) -> Result<Value, Error> {
        let answer = self.server.post(path, request, authorization);
        if answer.as_ref().is_err_and(is_verdict) {
            self.forget(key)?;
        }
        answer
    }

    /// Deletes the cached token only if it is this key's, so that a mistyped key does not remove it.
    pub(crate) fn forget(&self, key: &str) -> Result<(), Error> {
        let Some(token) = self.cache.read(Entry::Token)?.filter(|token| names_key(token, key)) else {
            return Ok(());
        };
        self.cache.remove(Entry::Token)?;
        // Otherwise the answer file would bring the token back.
        let request = Request::load(&self.cache)?.filter(|request| request.is_answered_by(&token));
        request.map_or(Ok(()), |request| request.retire(&self.cache))
    }

    fn store(&self, key: &str, signed: &Value, token: &Token) -> Result<(), Error> {
        // The server's time replaces the last one seen, which a wrong clock may have pushed into the future.
        Timeline::at_contact(token.issued_at, self.now()).save(&self.cache)?;
        // A machine that is online for a moment keeps the longer time of its answer file.
        let held = self.cache.read(Entry::Token)?.unwrap_or_default();
        let keeps_answer = Request::load(&self.cache)?.is_some_and(|request| request.is_answered_by(&held))
            && self.verifier.token(held, key).is_ok_and(|held| held.valid_until > token.valid_until);
        if keeps_answer { Ok(()) } else { self.cache.write(Entry::Token, signed) }
    }

    pub(crate) fn cached(&self, key: &str) -> Result<Option<License>, Error> {
        let Some(signed) = self.cache.read(Entry::Token)? else { return Ok(None) };
        let token = self.verifier.token(signed, key)?;
        let mut timeline = Timeline::load(&self.cache)?;
        timeline.seen = timeline.seen.max(token.issued_at);
        timeline.advance(self.now(), &token).require_running(&token, &self.cache)?;
        Ok(Some(token.license))
    }
}

pub fn random_hex<const BYTES: usize>() -> Result<String, Error> {
    let mut bytes = [0; BYTES];
    let filled = SystemRandom::new().fill(&mut bytes);
    filled.map_err(|_| Error::Setup("This system gives no random numbers".to_owned()))?;
    Ok(hex::encode(bytes))
}
