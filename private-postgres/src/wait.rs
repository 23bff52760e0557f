//! Polling with a timeout.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use backon::{BackoffBuilder, ExponentialBuilder};

/// Each pause is about a tenth of the time waited so far.
const BACKOFF: ExponentialBuilder = ExponentialBuilder::new()
    .with_min_delay(Duration::from_millis(2))
    .with_factor(1.1)
    .with_max_delay(Duration::from_millis(200))
    .without_max_times();
/// A longer wait is logged, so that it does not look like a hang.
const LOG_AFTER: Duration = Duration::from_secs(5);

/// Polls until `attempt` gives a value. `what` completes "waiting for …".
pub fn until<T>(what: &str, timeout: Duration, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    let mut is_logged = false;
    for pause in BACKOFF.build() {
        if let Some(value) = attempt()? {
            return Ok(value);
        }
        let waited = start.elapsed();
        if waited >= timeout {
            break;
        }
        if waited >= LOG_AFTER && !is_logged {
            tracing::info!("waiting for {what}");
            is_logged = true;
        }
        sleep(pause);
    }
    bail!("gave up after {} seconds of waiting for {what}", timeout.as_secs())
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
