//! Which rows are new, judged against each other and against the ledger.

use std::collections::HashMap;

use ledger_domain::{BrandId, Email, KeyId, VaultId};
use ledger_projections::queries::keys::{self, KnownText};
use uuid::Uuid;

use super::ImportReport;
use super::drift::Drift;
use super::read::Row;
use crate::vault::{KeyValue, activation_lookup, key_lookup};
use crate::{Ledger, Progress, Result};

const LOOKUPS_AT_ONCE: usize = 500;

/// The new licenses of one key. There is at least one.
pub(super) struct PlannedKey {
    pub rows: Vec<Row>,
    /// `None` if the key is new too.
    pub existing: Option<Box<(KeyId, VaultId, KeyValue)>>,
}

impl Ledger {
    pub(super) async fn plan_import(
        &self,
        brand: BrandId,
        rows: Vec<Row>,
        report: &mut ImportReport,
        progress: &Progress,
    ) -> Result<Vec<PlannedKey>> {
        let (mut keys, mut drift) = (by_key(rows, report), Drift::default());
        progress.start("Checking", keys.len() as u64);
        for keys in keys.chunks_mut(LOOKUPS_AT_ONCE) {
            let lookups = Vec::from_iter(keys.iter().map(|key| key_lookup(key.rows[0].key.as_str())));
            let mut known = Vec::new();
            for text in self.0.database.run("import", async |db| keys::known_texts(db, lookups).await).await?
            {
                known.push((serde_json::from_str::<KeyValue>(&text.value)?, text));
            }
            let mut unchanged = Vec::new();
            for key in &mut *keys {
                if let Some((value, text)) =
                    known.iter().find(|(value, _)| value.is_opened_by(key.rows[0].key.as_str()))
                {
                    unchanged.extend(key.reconcile(brand, value, text, report));
                }
            }
            report.unchanged += unchanged.len() as u64;
            self.find_drift(&unchanged, &mut drift).await?;
            self.check_instance_ids(keys, report).await?;
            progress.advance(keys.len());
        }
        drift.tell(report);
        keys.retain(|key| !key.rows.is_empty());
        Ok(keys)
    }

    async fn check_instance_ids(&self, keys: &[PlannedKey], report: &mut ImportReport) -> Result<()> {
        let rows = keys.iter().flat_map(|key| &key.rows);
        let ids = rows.flat_map(|row| {
            row.sites.iter().filter_map(|site| Some((activation_lookup(site.public_id?), row.line)))
        });
        let lines = HashMap::<_, _>::from_iter(ids);
        for taken in self.taken_lookups(lines.keys().copied().collect()).await? {
            report.problem(lines[&taken], "one of this key's instance ids belongs to another activation");
        }
        Ok(())
    }
}

impl PlannedKey {
    /// Keeps the rows that are new, and gives those that the ledger has.
    fn reconcile(
        &mut self,
        brand: BrandId,
        value: &KeyValue,
        known: &KnownText,
        report: &mut ImportReport,
    ) -> Vec<Row> {
        let (rows, mut unchanged) = (std::mem::take(&mut self.rows), Vec::new());
        let is_same_customer = |row: &Row| {
            known.customer_email.as_deref().is_none_or(|email| Email::fold(email) == row.email.folded())
        };
        for row in rows {
            let is_there = known.products.contains(&row.product);
            match known.record {
                _ if known.brand != brand => {
                    report.problem(row.line, "another brand has this key, and a key must be unique")
                }
                None if is_there => unchanged.push(row),
                None => report.problem(
                    row.line,
                    "this key was rotated or transferred, so no license can be added to it",
                ),
                Some(_) if !is_same_customer(&row) => {
                    report.problem(row.line, "this key exists already, for another customer")
                }
                Some(_) if is_there => unchanged.push(row),
                Some(record) => {
                    self.existing = Some(Box::new((known.key, record, value.clone())));
                    self.rows.push(row);
                }
            }
        }
        unchanged
    }
}

/// In the order of the file. Rows may share a key if they are one customer's, and for different products.
fn by_key(mut rows: Vec<Row>, report: &mut ImportReport) -> Vec<PlannedKey> {
    let mut lines_of_ids = HashMap::<Uuid, u64>::new();
    for (id, line) in
        rows.iter().flat_map(|row| row.sites.iter().filter_map(|site| Some((site.public_id?, row.line))))
    {
        if let Some(earlier) = lines_of_ids.insert(id, line) {
            report.problem(line, format!("an instance id of this key is also listed for line {earlier}"));
        }
    }
    rows.sort_unstable_by(|one, other| (one.key.as_str(), one.line).cmp(&(other.key.as_str(), other.line)));
    let mut keys = Vec::<PlannedKey>::with_capacity(rows.len());
    for row in rows {
        let Some(key) = keys.last_mut().filter(|key| key.rows[0].key == row.key) else {
            keys.push(PlannedKey { rows: vec![row], existing: None });
            continue;
        };
        match key
            .rows
            .iter()
            .find(|earlier| earlier.product == row.product || earlier.email.folded() != row.email.folded())
        {
            Some(earlier) if earlier.product == row.product => {
                report.problem(row.line, format!("line {} has this key for the same product", earlier.line));
            }
            Some(earlier) => {
                report.problem(row.line, format!("line {} has this key for another customer", earlier.line))
            }
            None => key.rows.push(row),
        }
    }
    keys.sort_unstable_by_key(|key| key.rows[0].line);
    keys
}
