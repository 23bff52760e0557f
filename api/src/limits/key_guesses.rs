//! Blocks an IP address that sends too many unknown license keys.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ledger_domain::KeyText;

use super::sliding_window::{SlidingWindow, time_over_limit};

/// In any minute, for each IP address.
const UNKNOWN_KEYS_MAX: usize = 60;

pub struct GuessLimiter {
    /// Hashes of the distinct unknown keys.
    recent: SlidingWindow<u64>,
    hasher: RandomState,
}

impl GuessLimiter {
    pub fn new(is_enabled: bool) -> Self {
        Self { recent: SlidingWindow::new(is_enabled), hasher: RandomState::new() }
    }

    /// Counts an unknown key, and gives [`Self::blocked_for`] under the same lock, so that a later guess cannot get an
    /// earlier one refused.
    pub fn record(&self, address: IpAddr, key: &KeyText, now: Instant) -> Option<Duration> {
        let guess = self.hasher.hash_one(KeyText::fold(key.as_str()));
        self.recent.update(address, now, |recent| {
            // Nothing is recorded during a block, or `Retry-After` would tell unknown keys from known ones.
            if recent.len() <= UNKNOWN_KEYS_MAX && recent.iter().all(|(_, earlier)| *earlier != guess) {
                recent.push_back((now, guess));
            }
            time_over_limit(recent, UNKNOWN_KEYS_MAX, now)
        })?
    }

    pub fn blocked_for(&self, address: IpAddr, now: Instant) -> Option<Duration> {
        self.recent.over_limit_for(address, UNKNOWN_KEYS_MAX, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_ends_as_the_window_slides() {
        let (guesses, address, start) =
            (GuessLimiter::new(true), IpAddr::from([192, 0, 2, 1]), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        let guess = |number: u32, seconds| {
            let wait =
                guesses.record(address, &KeyText::parse(&format!("KEY-{number}")).unwrap(), at(seconds));
            assert_eq!(wait, guesses.blocked_for(address, at(seconds)));
            wait.map(|wait| wait.as_secs())
        };
        assert_eq!(guess(0, 0), None);
        assert!((1..60).chain(1..60).all(|number| guess(number, 10).is_none()), "repeats do not count");
        assert_eq!(guess(60, 20), Some(40));
        assert_eq!(guess(61, 50), Some(10), "guesses while blocked do not lengthen the block");
        assert_eq!(guesses.blocked_for(address, at(60)), None);
        assert_eq!(guess(62, 60), Some(10), "only the first guess has left the window");
        assert_eq!(guess(63, 70), None);
    }
}
