//! Where a later export disagrees with licenses that are here already. An import changes none of them, so it tells.

use ledger_projections::queries::keys::{self, LicenseWithInstances, Wanted};

use super::ImportReport;
use super::read::Row;
use crate::vault::{KeyValue, key_lookup};
use crate::{Ledger, Result};

const LINES_NAMED_MAX: usize = 100;

/// The lines that disagree.
#[derive(Default)]
pub(super) struct Drift {
    status: Vec<u64>,
    expiry: Vec<u64>,
    seat_limit: Vec<u64>,
    sites: Vec<u64>,
}

impl Ledger {
    pub(super) async fn find_drift(&self, known: &[Row], drift: &mut Drift) -> Result<()> {
        if known.is_empty() {
            return Ok(());
        }
        let wanted = |row: &Row| Wanted { lookup: key_lookup(row.key.as_str()), with_instances: true };
        let wanted = Vec::from_iter(known.iter().map(wanted));
        let found = self.0.database.run("import", async |db| keys::with_lookups(db, &wanted).await).await?;
        for (row, keys) in known.iter().zip(found) {
            for key in keys {
                let value: KeyValue = serde_json::from_str(&key.key_value)?;
                let held = key.licenses.iter().find(|held| held.license.product_id == row.product);
                if let Some(held) = held.filter(|_| value.is_opened_by(row.key.as_str())) {
                    drift.compare(row, &value, held);
                }
            }
        }
        Ok(())
    }
}

impl Drift {
    fn compare(&mut self, row: &Row, key: &KeyValue, held: &LicenseWithInstances) {
        let LicenseWithInstances { license, instances } = held;
        let lacks_a_site = match instances {
            Some(active) => {
                row.sites.iter().any(|site| !active.contains(&key.instance_digest(&site.instance)))
            }
            None => false,
        };
        for (lines, differs) in [
            (&mut self.status, row.status != license.status),
            (&mut self.expiry, row.expires_at.is_some_and(|expiry| expiry != license.expires_at)),
            (&mut self.seat_limit, row.seat_limit.is_some_and(|limit| limit != license.terms.seat_limit)),
            (&mut self.sites, lacks_a_site),
        ] {
            lines.extend(differs.then_some(row.line));
        }
    }

    pub fn tell(self, report: &mut ImportReport) {
        for (mut lines, what) in [
            (self.status, "another status"),
            (self.expiry, "another expiry"),
            (self.seat_limit, "another seat limit"),
            (self.sites, "a site that is not active here"),
        ] {
            if lines.is_empty() {
                continue;
            }
            lines.sort_unstable();
            let mut named = Vec::from_iter(lines.iter().take(LINES_NAMED_MAX).map(u64::to_string)).join(", ");
            if lines.len() > LINES_NAMED_MAX {
                named.push_str(&format!(" and {} more", lines.len() - LINES_NAMED_MAX));
            }
            report.note(&format!(
                "Licenses that are here already were not changed, though the file has {what}. Lines: {named}."
            ));
        }
    }
}
