//! Logging for work that is retried in a loop.

use crate::Result;

/// Logs when repeated work starts to fail and when it recovers, instead of at every try.
pub struct FailureLogger {
    work: String,
    last_error: Option<String>,
}

impl FailureLogger {
    pub fn new(work: impl Into<String>) -> Self {
        Self { work: work.into(), last_error: None }
    }

    pub fn record(&mut self, result: Result<(), impl std::fmt::Display>) {
        let error = result.err().map(|error| error.to_string());
        match &error {
            _ if error == self.last_error => {}
            Some(error) => tracing::warn!(error, "{} failed, and will be tried again", self.work),
            None => tracing::info!("{} works again", self.work),
        }
        self.last_error = error;
    }

    /// Logs, as an error, a failure that lasts until the operator acts.
    pub fn record_halt(&mut self, error: impl std::fmt::Display) {
        let error = error.to_string();
        if self.last_error.as_ref() != Some(&error) {
            tracing::error!(error, "{} has stopped", self.work);
        }
        self.last_error = Some(error);
    }
}
