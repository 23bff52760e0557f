//! Takes, renews and frees this device's seat over the network.

use std::time::SystemTime;

use serde_json::{Value, json};

use crate::cache::Entry;
use crate::document::time;
use crate::license::{names_key, trim_key};
use crate::offline::Request;
use crate::server::is_verdict;
use crate::{Client, Error, License};

impl Client {
    /// Takes a seat, unless this device has one. Needs the server.
    pub fn activate(&self, key: &str) -> Result<License, Error> {
        if let Some(authorization) = &self.authorization {
            let request = self.with_components(self.request(key, "hardware_id"));
            return self.fetch_token(key, "/license/validate", request, Some(authorization));
        }
        // Ask for a token first: only that checks the version, and a refused version must take no seat.
        match self.refresh(key) {
            Err(error) if error.code() == "NOT_ACTIVATED" => {}
            decided => return decided,
        }
        let request = self.with_components(self.request(key, "instance_identifier"));
        self.note_seat(key, &self.ask(key, "/products/activations", &request, None)?);
        self.refresh(key)
    }

    /// Starts a trial whose seat this device holds, and gives its key. Store the key, then [`check`](Self::check) it.
    pub fn start_trial(&self, email: Option<&str>) -> Result<String, Error> {
        let request = self.with_components(json!({
            "brand": self.config.brand,
            "product_slug": self.config.product,
            "instance_identifier": self.hardware_id(),
            "customer_email": email,
        }));
        let answer = self.server.post("/products/trials", &request, None)?;
        let key = answer["license_key"].as_str();
        let key = key.ok_or_else(|| Error::Unreachable("the answer is no trial".to_owned()))?;
        self.note_seat(key, &answer);
        Ok(key.to_owned())
    }

    /// Renews a floating seat, and gives the server's time by which the next heartbeat is due, if one is.
    pub fn heartbeat(&self, key: &str) -> Result<Option<SystemTime>, Error> {
        if let Some(id) = self.seat_id(key)? {
            match self.server.post(&format!("/products/activations/{id}/heartbeat"), &json!({}), None) {
                Ok(answer) => {
                    let end = answer.get("lease_expires_at").and(time(&answer, "lease_expires_at").ok());
                    return end.ok_or_else(|| Error::Unreachable("the answer is no heartbeat".to_owned()));
                }
                // The device may have been given another seat since.
                Err(error) if matches!(error.code(), "NOT_ACTIVATED" | "ACTIVATION_NOT_FOUND") => {
                    self.cache.remove(Entry::Seat)?;
                }
                Err(error) if is_verdict(&error) => return self.forget(key).and(Err(error)),
                Err(error) => return Err(error),
            }
        }
        // A token renews the lease too, and never outlasts it.
        Ok(self.refresh(key)?.valid_until)
    }

    /// Frees this device's seat, if it has one, and drops its token. Needs the server.
    pub fn deactivate(&self, key: &str) -> Result<(), Error> {
        self.free_seat(key, None)
    }

    /// Deactivates with the code that was mailed when [`deactivate`](Self::deactivate) got `CONFIRMATION_REQUIRED`.
    pub fn deactivate_with_code(&self, key: &str, code: &str) -> Result<(), Error> {
        self.free_seat(key, Some(code))
    }

    fn free_seat(&self, key: &str, code: Option<&str>) -> Result<(), Error> {
        let mut request = self.request(key, "instance_identifier");
        request["code"] = code.into();
        match self.ask(key, "/products/deactivations", &request, None) {
            Ok(answer) if !answer["deactivated_at"].is_string() => {
                return Err(Error::Unreachable("the answer is no deactivation".to_owned()));
            }
            // An answer file that has not been accepted yet is for the seat that was just freed.
            Ok(_) => Request::load(&self.cache)?.map_or(Ok(()), |request| request.retire(&self.cache))?,
            Err(error) if error.code() == "ACTIVATION_NOT_FOUND" => {}
            Err(error) => return Err(error),
        }
        self.forget(key)
    }

    /// Heartbeats work without the id, and the next token reports a cache that cannot be written.
    fn note_seat(&self, key: &str, activation: &Value) {
        self.cache.write(Entry::Seat, &json!({"license_key": trim_key(key), "id": activation["id"]})).ok();
    }

    fn seat_id(&self, key: &str) -> Result<Option<String>, Error> {
        let seat = self.cache.read(Entry::Seat)?.filter(|seat| names_key(seat, key)).unwrap_or_default();
        let is_id = |id: &&str| !id.is_empty() && id.chars().all(|c| c.is_ascii_hexdigit() || c == '-');
        Ok(seat["id"].as_str().filter(is_id).map(str::to_owned))
    }
}
