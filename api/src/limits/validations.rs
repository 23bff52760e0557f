//! The rate limit of `POST /licenses/validate`.

use std::net::IpAddr;
use std::time::Instant;

use super::sliding_window::{SlidingWindow, WINDOW};

/// In any minute, for each IP address.
const VALIDATIONS_MAX: usize = 60;

pub struct ValidationLimiter(SlidingWindow<()>);

impl ValidationLimiter {
    pub fn new(is_enabled: bool) -> Self {
        Self(SlidingWindow::new(is_enabled))
    }

    pub fn spend(&self, address: IpAddr) -> ledger_store::Result<()> {
        let now = Instant::now();
        let spent = self.0.update(address, now, |entries| match entries.front() {
            Some((oldest, ())) if entries.len() >= VALIDATIONS_MAX => Err(*oldest + WINDOW - now),
            _ => {
                entries.push_back((now, ()));
                Ok(())
            }
        });
        let limited = |retry_after| ledger_store::Error::RateLimited {
            what: "validations from this address",
            retry_after,
        };
        spent.unwrap_or(Ok(())).map_err(limited)
    }
}
