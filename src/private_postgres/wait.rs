//! Waiting, always with a limit.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

const PAUSE_FIRST: Duration = Duration::from_millis(2);
const PAUSE_MAX: Duration = Duration::from_millis(200);
/// A longer wait is announced, so that it does not look like a hang.
const SILENCE_MAX: Duration = Duration::from_secs(5);

/// Polls until `attempt` gives a value. `what` completes "waiting for …".
pub fn until<T>(what: &str, limit: Duration, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    let mut announced = false;
    loop {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        let waited = start.elapsed();
        if waited >= limit {
            bail!("gave up after {} seconds of waiting for {what}", limit.as_secs());
        }
        if waited >= SILENCE_MAX && !announced {
            tracing::info!("waiting for {what}");
            announced = true;
        }
        sleep((waited / 10).clamp(PAUSE_FIRST, PAUSE_MAX));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_ends_at_its_limit_and_names_its_subject() {
        let error = until::<()>("the impossible", Duration::from_millis(10), || Ok(None)).unwrap_err();
        assert!(error.to_string().ends_with("waiting for the impossible"));
    }
}
