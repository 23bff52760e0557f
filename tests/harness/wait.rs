//! Bounded waits on conditions.

use std::time::{Duration, Instant};

/// Long enough for a busy machine, so that only a hang reaches it.
pub const WAIT_MAX: Duration = Duration::from_secs(60);
pub const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub async fn wait_until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + WAIT_MAX;
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Checks the promise that every node shows a write within a second. Call it once the write is answered.
///
/// It fails only if a request *sent* after that second gets a stale answer, so a slow machine cannot make it fail.
pub async fn within_a_second(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let promised_by = Instant::now() + Duration::from_secs(1);
    loop {
        let asked_at = Instant::now();
        if condition().await {
            return;
        }
        assert!(asked_at < promised_by, "it took more than a second until {what}");
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
