use std::time::{Duration, SystemTime};

use ring::rand::{SystemRandom, generate};
use serde_json::{Value, json};
use ureq::http::HeaderValue;

use crate::cache::Cache;
use crate::hardware::hardware_id;
use crate::keys::PinnedKeys;
use crate::license::{Verifier, names_key};
use crate::server::{Server, header, is_verdict};
use crate::{Config, Error, Flaw, License};

/// How far the clock may go back, since clocks drift and are then corrected.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(5 * 60);

/// Licenses one product on this device.
pub struct Client {
    config: Config,
    authorization: Option<HeaderValue>,
    server: Server,
    verifier: Verifier,
    cache: Cache,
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

    /// Takes a seat, unless this device has one. Needs the server.
    pub fn activate(&self, key: &str) -> Result<License, Error> {
        if let Some(authorization) = &self.authorization {
            let request = self.request(key, "hardware_id");
            return self.fetch_token(key, "/license/validate", request, Some(authorization));
        }
        // Ask for a token first: only that checks the version, and a refused version must take no seat.
        match self.refresh(key) {
            Err(error) if error.code() == "NOT_ACTIVATED" => {}
            decided => return decided,
        }
        self.ask(key, "/products/activations", &self.request(key, "instance_identifier"), None)?;
        self.refresh(key)
    }

    /// Gets a fresh token, or falls back to the cached one. It never takes a seat, so a freed seat stays free.
    pub fn check(&self, key: &str) -> Result<License, Error> {
        match self.refresh(key) {
            Err(Error::Unreachable(cause)) => self.cached(key, cause),
            Err(refusal @ Error::Refused { .. }) if !is_verdict(&refusal) => {
                self.cached(key, refusal.to_string()).map_err(|_| refusal)
            }
            decided => decided,
        }
    }

    /// Frees this device's seat, if it has one, and drops its token. Needs the server.
    pub fn deactivate(&self, key: &str) -> Result<(), Error> {
        match self.ask(key, "/products/deactivations", &self.request(key, "instance_identifier"), None) {
            Ok(answer) if !answer["deactivated_at"].is_string() => {
                Err(Error::Unreachable("the answer is no deactivation".to_owned()))
            }
            Err(error) if error.code() != "ACTIVATION_NOT_FOUND" => Err(error),
            _ => self.forget(key),
        }
    }

    /// Verifies a downloaded license file, which is bound to no device and cannot be revoked.
    pub fn verify_file(&self, text: &str) -> Result<License, Error> {
        self.verifier.file(text, self.now()).map_err(|flaw| Error::Invalid { flaw, offline: None })
    }

    fn now(&self) -> SystemTime {
        (self.config.clock)()
    }

    fn request(&self, key: &str, device_field: &str) -> Value {
        json!({"license_key": key, "product_slug": self.config.product, device_field: self.hardware_id()})
    }

    fn refresh(&self, key: &str) -> Result<License, Error> {
        self.fetch_token(key, "/products/tokens", self.request(key, "instance_identifier"), None)
    }

    /// The nonce proves that the token is fresh, so this does not check it against the local clock.
    fn fetch_token(
        &self,
        key: &str,
        path: &str,
        mut request: Value,
        authorization: Option<&HeaderValue>,
    ) -> Result<License, Error> {
        let random = generate::<[u8; 16]>(&SystemRandom::new())
            .map_err(|_| Error::Setup("This system gives no random numbers".to_owned()))?;
        request["nonce"] = hex::encode(random.expose()).into();
        if let Some(version) = &self.config.version {
            request["version"] = version.as_str().into();
        }
        let signed = &self.ask(key, path, &request, authorization)?["license_token"];
        let token = self.verifier.token(signed.clone(), key);
        let token =
            token.map_err(|flaw| Error::Unreachable(format!("the answer has no good token ({flaw})")))?;
        if token.license.claims["nonce"] != request["nonce"] {
            return Err(Error::Unreachable("the answer is to another request".to_owned()));
        }
        // The server's time replaces the last one seen, which a wrong clock may have pushed into the future.
        let stored = self.cache.store(&signed.to_string(), token.issued_at);
        Ok(License { cache_error: stored.err().map(|error| error.to_string()), ..token.license })
    }

    fn ask(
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
    fn forget(&self, key: &str) -> Result<(), Error> {
        let token = self.cache.token()?.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        if token.is_some_and(|token| names_key(&token, key)) { self.cache.drop_token() } else { Ok(()) }
    }

    fn cached(&self, key: &str, cause: String) -> Result<License, Error> {
        let Some(bytes) = self.cache.token()? else { return Err(Error::Unreachable(cause)) };
        let invalid = |flaw| Error::Invalid { flaw, offline: Some(cause.clone()) };
        let token =
            self.verifier.token(serde_json::from_slice(&bytes).unwrap_or_default(), key).map_err(invalid)?;
        let last_seen = self.cache.last_seen()?.ok_or_else(|| invalid(Flaw::Malformed))?.max(token.issued_at);
        let now = self.now();
        if last_seen.duration_since(now).is_ok_and(|lag| lag > CLOCK_TOLERANCE) {
            return Err(invalid(Flaw::ClockSetBack));
        }
        // Save the time before checking expiry, so that setting the clock back cannot revive the token.
        if now > last_seen {
            self.cache.note_time(now)?;
        }
        if token.license.has_ended(now.max(last_seen)) {
            return Err(invalid(Flaw::Expired));
        }
        Ok(License { offline: Some(cause), ..token.license })
    }
}
