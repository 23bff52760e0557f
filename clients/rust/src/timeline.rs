//! Estimates the server's time from a local clock that may be wrong, and never lets that estimate run backwards.
//!
//! All times are in Unix seconds.

use serde_json::json;

use crate::cache::{Cache, Entry};
use crate::document::seconds;
use crate::license::Token;
use crate::{Error, Flaw};

/// How far the clock may go back at no cost, since clocks drift and are then corrected.
const TOLERANCE: i64 = 5 * 60;
/// Stands for the time that passed unseen while the clock was set back.
const SETBACK_COST: i64 = 60 * 60;
/// A time this far past a token's end is taken for a fault of the clock, and is not remembered.
const HORIZON: i64 = 2 * 365 * 24 * 60 * 60;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Timeline {
    /// The latest estimate of the server's time.
    pub seen: i64,
    /// The server's time minus the local one, at the last contact.
    offset: i64,
    /// How far the clock has been set back since, and how often.
    shift: i64,
    setbacks: i64,
}

impl Timeline {
    pub fn at_contact(server: i64, local: i64) -> Self {
        Self { seen: server, offset: server - local, ..Self::default() }
    }

    /// Version 0.1 wrote only the time seen, and took the clock to be right.
    pub fn load(cache: &Cache) -> Result<Self, Error> {
        let seen = cache.read(Entry::Seen)?.as_ref().and_then(seconds).ok_or(Flaw::Malformed)?;
        let clock = cache.read(Entry::Clock)?.unwrap_or_default();
        let [offset, shift, setbacks] =
            ["offset", "shift", "setbacks"].map(|name| seconds(&clock[name]).unwrap_or(0));
        Ok(Self { seen, offset, shift, setbacks })
    }

    pub fn save(self, cache: &Cache) -> Result<(), Error> {
        let Self { seen, offset, shift, setbacks } = self;
        cache.write(Entry::Clock, &json!({"offset": offset, "shift": shift, "setbacks": setbacks}))?;
        cache.write(Entry::Seen, &seen.into())
    }

    /// Takes a reading of the local clock.
    pub fn advance(self, local: i64, token: &Token) -> Self {
        let estimate = |timeline: &Self| local + timeline.offset + timeline.shift;
        let is_possible = |timeline: &Self| estimate(timeline) >= self.seen - TOLERANCE;
        // The clock may have been corrected, or put as it was at the last contact, or left alone.
        let corrected = Self { seen: self.seen, ..Self::default() };
        let candidates = [corrected, Self { offset: self.offset, ..corrected }, self];
        match candidates.into_iter().filter(is_possible).min_by_key(estimate) {
            // A clock that is ahead and goes back a little has not been corrected.
            Some(earliest) if is_possible(&self) || estimate(&earliest) < token.valid_until => {
                Self { seen: self.seen.max(estimate(&earliest)), ..earliest }
            }
            _ => Self { shift: self.seen - local - self.offset, setbacks: self.setbacks + 1, ..self },
        }
    }

    /// Saves the time before checking the token's end, so that setting the clock back cannot revive it.
    pub fn require_running(self, token: &Token, cache: &Cache) -> Result<(), Error> {
        if self.seen <= token.valid_until + HORIZON && Self::load(cache).ok() != Some(self) {
            self.save(cache)?;
        }
        let flaw = if self.setbacks > 0 { Flaw::ClockSetBack } else { Flaw::Expired };
        Ok(flaw.unless(self.seen + self.setbacks.max(0) * SETBACK_COST < token.valid_until)?)
    }
}
