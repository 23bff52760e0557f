//! Remembers which host is the primary, so that all of a process's sessions are with one server.
//!
//! libpq starts from the first host each time. A pool would then wait for a dead primary again and again, and be split
//! between two servers if that one came back.

use tokio::sync::watch;

/// The index of the host, once a search has found one.
#[derive(Default)]
pub struct Primary(watch::Sender<Option<usize>>);

impl Primary {
    pub fn host(&self) -> Option<usize> {
        *self.0.borrow()
    }

    /// Records the result of a search that began when the primary was `known`, and returns whether that is news. A
    /// search that another has overtaken is ignored: it may have waited for a former primary to wake up.
    pub fn record(&self, known: Option<usize>, found: usize) -> bool {
        self.0.send_if_modified(|host| *host == known && host.replace(found) != Some(found))
    }

    /// Returns once another host is the primary.
    pub async fn moved_from(&self, host: usize) {
        let mut changes = self.0.subscribe();
        let moved = changes.wait_for(|primary| primary.is_some_and(|primary| primary != host)).await;
        drop(moved.expect("the sender is borrowed"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_that_was_overtaken_does_not_move_the_primary_back() {
        let primary = Primary::default();
        assert!(primary.record(None, 0));
        assert!(!primary.record(Some(0), 0));
        assert!(primary.record(Some(0), 1));

        assert!(!primary.record(Some(0), 0));
        assert_eq!(primary.host(), Some(1));
    }
}
