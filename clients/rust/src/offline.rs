//! The files with which a machine that has no network takes and returns a seat.

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::cache::{Cache, Entry};
use crate::client::random_hex;
use crate::document::{parse, without_nulls};
use crate::license::{Token, names_key, trim_key};
use crate::server::refusal;
use crate::timeline::Timeline;
use crate::{Client, Error, Flaw, License};

/// What the device remembers of its request files.
#[derive(Clone, Deserialize, Serialize)]
pub struct Request {
    /// A request shows only its hash. A return shows the secret itself, which proves that the device gave up the seat.
    secret: String,
    /// The one that this replaced. A request shows it, which proves that the device gave up its answers.
    previous_secret: Option<String>,
    /// That of the latest request or return file.
    license_key: String,
    /// The local clock when the secret was made.
    requested_at: i64,
    stage: Stage,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Stage {
    Requested,
    Answered,
    Returned,
}

impl Request {
    pub fn load(cache: &Cache) -> Result<Option<Self>, Error> {
        Ok(cache.read(Entry::Offline)?.and_then(|stored| serde_json::from_value(stored).ok()))
    }

    pub fn is_answered_by(&self, token: &Value) -> bool {
        token["nonce"] == self.nonce()
    }

    /// Keeps the secret, so that a return file that was lost can be written again.
    pub fn retire(&self, cache: &Cache) -> Result<(), Error> {
        self.save(Stage::Returned, cache)
    }

    fn nonce(&self) -> String {
        hex::encode(digest(&SHA256, self.secret.as_bytes()))
    }

    fn save(&self, stage: Stage, cache: &Cache) -> Result<(), Error> {
        cache.write(Entry::Offline, &json!(Self { stage, ..self.clone() }))
    }
}

impl Client {
    /// The text of a request file, which takes a seat when it is uploaded.
    pub fn offline_request(&self, key: &str) -> Result<String, Error> {
        let license_key = trim_key(key).to_owned();
        let request = match self.reusable_request()? {
            Some(request) => Request { license_key, ..request },
            None => Request {
                secret: random_hex::<32>()?,
                previous_secret: Request::load(&self.cache)?.map(|previous| previous.secret),
                license_key,
                requested_at: self.now(),
                stage: Stage::Requested,
            },
        };
        request.save(request.stage, &self.cache)?;
        let mut file = self.with_components(self.offline_file("offline_request", key));
        file["nonce"] = request.nonce().into();
        file["previous_secret"] = json!(request.previous_secret);
        file["version"] = json!(self.config.version);
        Ok(format!("{:#}\n", without_nulls(&file)))
    }

    /// Verifies the answer to this device's request, and caches its token for [`check`](Self::check).
    pub fn accept_offline_answer(&self, key: &str, text: &str) -> Result<License, Error> {
        let file = parse(text.as_bytes());
        let Some(signed) = file.get("license_token") else {
            let is_other_file = file.get("kind").or(file.get("signature")).is_some();
            let flaw = if is_other_file { Flaw::WrongKind } else { Flaw::Malformed };
            return Err(refusal(&file).unwrap_or(flaw.into()));
        };
        let token = self.verifier.token(signed.clone(), key)?;
        let request = self.open_request()?.filter(|request| request.is_answered_by(signed));
        let timeline = self.timeline_for_answer(&request.ok_or(Flaw::WrongRequest)?, &token)?;
        timeline.require_running(&token, &self.cache)?;
        self.cache.write(Entry::Token, signed)?;
        Ok(token.license)
    }

    /// Drops the token, and gives the text of a return file, which frees the seat when it is uploaded. Until the next
    /// request, calling it again gives the same file.
    pub fn offline_return(&self, key: &str) -> Result<String, Error> {
        let mut request = Request::load(&self.cache)?.ok_or(Flaw::NoRequest)?;
        let (token, requested) = (self.cache.read(Entry::Token)?.unwrap_or_default(), json!(request));
        let named = if request.is_answered_by(&token) { &token } else { &requested };
        Flaw::WrongKey.unless(names_key(named, key))?;
        request.license_key = trim_key(key).to_owned();
        request.retire(&self.cache)?;
        if names_key(&token, key) {
            self.cache.remove(Entry::Token)?;
        }
        let mut file = self.offline_file("offline_return", key);
        file["secret"] = request.secret.into();
        Ok(format!("{file:#}\n"))
    }

    fn open_request(&self) -> Result<Option<Request>, Error> {
        Ok(Request::load(&self.cache)?.filter(|request| request.stage != Stage::Returned))
    }

    /// Gives up a secret whose answer came too late or was ended by the clock. Only an answer to a new secret is known
    /// to be fresh, and so may repair the time.
    fn reusable_request(&self) -> Result<Option<Request>, Error> {
        let request = match self.open_request()? {
            Some(request) if request.stage == Stage::Answered => request,
            unanswered => return Ok(unanswered),
        };
        let held = self.cache.read(Entry::Token)?.unwrap_or_default();
        if !request.is_answered_by(&held) {
            return Ok(None);
        }
        match self.cached(held["license_key"].as_str().unwrap_or_default()) {
            Err(Error::Invalid { flaw: Flaw::ClockSetBack, .. }) => {
                self.cache.remove(Entry::Token).map(|()| None)
            }
            Ok(_) | Err(Error::Invalid { .. }) => Ok(Some(request)),
            Err(error) => Err(error),
        }
    }

    fn offline_file(&self, kind: &str, key: &str) -> Value {
        let mut file = self.request(key, "hardware_id");
        file["kind"] = kind.into();
        file["brand"] = self.config.brand.as_str().into();
        file
    }

    /// Only a secret's first answer may turn the time back. Otherwise an old answer could be accepted for ever.
    fn timeline_for_answer(&self, request: &Request, token: &Token) -> Result<Timeline, Error> {
        let (now, issued_at) = (self.now(), token.issued_at);
        if request.stage == Stage::Requested {
            // An answer is no older than its request, however far ahead the clock is.
            let waited = now.saturating_sub(request.requested_at);
            let age = waited.min(now - issued_at).max(0);
            Timeline::at_contact(issued_at, now - age).save(&self.cache)?;
            request.save(Stage::Answered, &self.cache)?;
        }
        let timeline = Timeline::load(&self.cache)?.advance(now, token);
        Ok(if timeline.seen < issued_at { Timeline::at_contact(issued_at, now) } else { timeline })
    }
}
