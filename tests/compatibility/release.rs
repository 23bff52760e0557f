//! A pinned release's folder, and how to restore its ledger.
//!
//! | File | Holds |
//! |---|---|
//! | `dump.sql`, `keys/` | A ledger that the release wrote. The keys protect nothing else |
//! | `checkpoint.json` | Its last checkpoint, as an auditor would keep it |
//! | `manifest.json` | A [`Manifest`] |
//! | `answers.jsonl` | Reads, and retries of stored `Idempotency-Key`s. They append no event |
//! | `writes.jsonl` | New writes that the release took after a restore, in order |
//! | `surface.txt` | Its public names |

use std::fs;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::exchange::Exchange;
use super::{REPOSITORY, paths_in, read};
use crate::harness::{Ledger, Node, StripeDouble, WEBHOOK_SECRET};

pub struct Release {
    pub folder: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub dumped_at: String,
    /// Each gets a license key by mail, once a node has done the work that was queued in the dump.
    pub awaiting_mail: Vec<String>,
}

impl Release {
    pub fn all() -> Vec<Release> {
        let folders = paths_in(&Path::new(REPOSITORY).join("tests/compatibility/releases"));
        let releases = Vec::from_iter(folders.into_iter().map(|folder| Release { folder }));
        assert!(!releases.is_empty(), "no release is pinned");
        releases
    }

    pub fn name(&self) -> &str {
        self.folder.file_name().unwrap().to_str().unwrap()
    }

    pub fn read(&self, file: &str) -> String {
        read(&self.folder.join(file))
    }

    pub fn write(&self, file: &str, lines: impl IntoIterator<Item = impl AsRef<str>>) {
        let text = String::from_iter(lines.into_iter().map(|line| format!("{}\n", line.as_ref())));
        fs::write(self.folder.join(file), text).unwrap();
    }

    pub fn manifest(&self) -> Manifest {
        serde_json::from_str(&self.read("manifest.json")).unwrap()
    }

    pub fn exchanges(&self, file: &str) -> Vec<Exchange> {
        let exchanges =
            Vec::from_iter(self.read(file).lines().map(|line| serde_json::from_str(line).unwrap()));
        assert!(!exchanges.is_empty(), "{file} of {} is empty", self.name());
        exchanges
    }

    /// The release's ledger, not yet migrated.
    ///
    /// Idempotency records, sessions, codes and leases all expire. So every time in the schema `live` is moved forward
    /// by the dump's age, as if it had been made a moment ago.
    pub async fn restore(&self) -> Ledger {
        let ledger = Ledger::new().await;
        ledger.restore(&self.read("dump.sql")).await;
        copy_files(&self.folder.join("keys"), &ledger.key_folder());

        let updates = format!(
            "SELECT format('UPDATE live.%I SET %2$I = %2$I + (now() - %3$L);', table_name, column_name, '{}')
             FROM information_schema.columns WHERE table_schema = 'live' AND udt_name = 'timestamptz'",
            self.manifest().dumped_at
        );
        ledger.db().execute(&ledger.db().texts(&updates).await.concat()).await.unwrap();
        ledger.with("LEDGER_RATE_LIMITS", "off").with("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET)
    }
}

/// A node that leaves queued work alone, so that only requests change the ledger.
///
/// Retries need the settings of their first attempt: a Stripe account, and webhooks on loopback. The node sends no
/// webhook, and the account is empty, so a retry that reaches Stripe again fails.
pub async fn serve_requests_only(ledger: &Ledger, stripe: &StripeDouble) -> Node {
    let ledger = with_stripe(ledger, stripe).with("LEDGER_WEBHOOKS_ALLOW_PRIVATE", "true");
    ledger.with("LEDGER_BACKGROUND_WORK", "off").serve().await
}

pub fn with_stripe(ledger: &Ledger, stripe: &StripeDouble) -> Ledger {
    let ledger =
        stripe.settings().iter().fold(ledger.clone(), |ledger, (name, value)| ledger.with(name, value));
    ledger.with("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET)
}

pub fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for path in paths_in(from) {
        fs::copy(&path, to.join(path.file_name().unwrap())).unwrap();
    }
}
