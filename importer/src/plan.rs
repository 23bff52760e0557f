//! Plans an import: checks the rows against the ledger, and keeps those that are new.

use std::collections::HashMap;

use ledger_domain::brand::Brand;
use ledger_domain::vault::{KeyValue, key_lookup};
use ledger_domain::{BrandId, Email, KeyId, VaultId};
use ledger_projections::queries::imports;
use ledger_projections::queries::imports::{KnownText, LicenseWithSiteCount};
use ledger_store::{Progress, Result};
use serde::{Deserialize, Serialize};

use crate::differences::MatchedRow;
use crate::disk::{self, Batches, Spool, SpoolWriter};
use crate::group::GroupedRows;
use crate::row::Row;
use crate::{ImportReport, Importer};

/// The licenses and sites that are checked together. A key with more than this is checked alone.
const LOOKUPS_AT_ONCE: usize = 500;

/// The new licenses of one key. There is at least one.
#[derive(Serialize, Deserialize)]
pub(super) struct PlannedKey {
    pub rows: Vec<Row>,
    /// `None` if the key is new too.
    pub existing: Option<Box<(KeyId, VaultId, KeyValue)>>,
}

/// A key of the file that the ledger has, or had.
struct KnownKey {
    value: KeyValue,
    text: KnownText,
    licenses: Vec<LicenseWithSiteCount>,
}

impl Importer {
    /// Counts the new licenses in `report.imported`. The keys that it returns are complete only if they are to be
    /// written: in a dry run there are none, and they end at the first problem.
    pub(super) async fn plan_import(
        &self,
        brand: &Brand,
        rows: GroupedRows,
        report: &mut ImportReport,
        progress: &Progress,
    ) -> Result<Spool<PlannedKey>> {
        progress.start("Checking", rows.row_count());
        let (lists_sites, mut planned) = (rows.lists_sites, SpoolWriter::new().map_err(disk::failed)?);
        let mut batches = Batches::new(rows.into_keys().map_err(disk::failed)?, LOOKUPS_AT_ONCE);
        while let Some(batch) = batches.next(|rows| rows.iter().map(Row::events).sum()).await? {
            let checked = batch.iter().map(Vec::len).sum();
            let mut keys = Vec::from_iter(batch.into_iter().map(|rows| PlannedKey { rows, existing: None }));
            self.keep_new_rows(brand, &mut keys, lists_sites, report).await?;
            report.imported += keys.iter().map(|key| key.rows.len() as u64).sum::<u64>();
            if !report.dry_run && report.problems.is_empty() {
                let write =
                    move || keys.iter().try_for_each(|key| planned.push(key).map(drop)).map(|()| planned);
                planned = tokio::task::spawn_blocking(write).await?.map_err(disk::failed)?;
            }
            progress.advance(checked);
        }
        planned.finish().map_err(disk::failed)
    }

    async fn keep_new_rows(
        &self,
        brand: &Brand,
        keys: &mut Vec<PlannedKey>,
        lists_sites: bool,
        report: &mut ImportReport,
    ) -> Result<()> {
        let (known, mut unchanged) = (self.find_known_keys(keys).await?, Vec::new());
        for key in &mut *keys {
            if let Some(known) = known.iter().find(|known| known.value.is_opened_by(key.rows[0].key.as_str()))
            {
                unchanged.extend(key.reconcile(brand.id, known, report));
            }
        }
        unchanged.iter().for_each(|matched| matched.compare_terms(brand, report));
        if lists_sites {
            self.compare_sites(&unchanged, report).await?;
        }
        keys.retain(|key| !key.rows.is_empty());
        self.check_instance_ids(keys, report).await
    }

    async fn find_known_keys(&self, keys: &[PlannedKey]) -> Result<Vec<KnownKey>> {
        let database = &self.database;
        let lookups = Vec::from_iter(keys.iter().map(|key| key_lookup(key.rows[0].key.as_str())));
        let texts = database.run("import", async |db| imports::known_texts(db, lookups).await).await?;
        if texts.is_empty() {
            return Ok(Vec::new());
        }
        let ids = Vec::from_iter(texts.iter().map(|text| text.key.0));
        let existing = database.run("import", async |db| imports::licenses_of(db, ids).await).await?;
        let known = texts.into_iter().map(|text| {
            let licenses = existing
                .iter()
                .filter(|existing| existing.license.license_key_id == text.key)
                .cloned()
                .collect();
            Ok(KnownKey { value: serde_json::from_str(&text.value)?, text, licenses })
        });
        known.collect()
    }

    async fn check_instance_ids(&self, keys: &[PlannedKey], report: &mut ImportReport) -> Result<()> {
        let rows = keys.iter().flat_map(|key| &key.rows);
        let ids = rows.flat_map(|row| row.sites.iter().filter_map(|site| Some((site.public_id?, row.line))));
        let lines = HashMap::<_, _>::from_iter(ids);
        if lines.is_empty() {
            return Ok(());
        }
        let ids = lines.keys().copied().collect();
        for taken in self.database.run("import", async |db| imports::taken_public_ids(db, ids).await).await? {
            report.problem(lines[&taken], "one of this key's instance ids belongs to another activation");
        }
        Ok(())
    }
}

impl KnownKey {
    /// The license that a row describes. It is matched by product, or else by the old system's id, which stays when
    /// a license moves to another product.
    fn matching_license(&self, row: &Row) -> Option<&LicenseWithSiteCount> {
        let has_its_id = |existing: &&LicenseWithSiteCount| {
            let imported =
                existing.license.imported.as_ref().filter(|from| from.source == row.provenance.source);
            imported.is_some_and(|from| from.id.is_some() && from.id == row.provenance.id)
        };
        let of_product = self.licenses.iter().find(|existing| existing.license.product_id == row.product);
        of_product.or_else(|| self.licenses.iter().find(has_its_id))
    }
}

impl PlannedKey {
    /// Keeps the rows that are new, and returns those whose license the ledger already has.
    fn reconcile<'known>(
        &mut self,
        brand: BrandId,
        known: &'known KnownKey,
        report: &mut ImportReport,
    ) -> Vec<MatchedRow<'known>> {
        let (KnownKey { value, text, .. }, mut unchanged) = (known, Vec::new());
        let is_same_customer = |row: &Row| {
            text.customer_email.as_deref().is_none_or(|email| Email::fold(email) == row.email.folded())
        };
        for row in std::mem::take(&mut self.rows) {
            let matching_license = known.matching_license(&row);
            let cause = match text.record {
                _ if text.brand != brand => "another brand has this key, and a key must be unique",
                Some(_) if !is_same_customer(&row) => {
                    "this key exists already, for another customer; remove it from the file, or write the address that it has here"
                }
                _ if matching_license.is_some() || text.products.contains(&row.product) => {
                    report.unchanged += 1;
                    unchanged.extend(matching_license.map(|existing| MatchedRow {
                        row,
                        key: value,
                        existing,
                    }));
                    continue;
                }
                None => "this key was rotated or transferred, so no license can be added to it",
                Some(record) => {
                    self.existing = Some(Box::new((text.key, record, value.clone())));
                    self.rows.push(row);
                    continue;
                }
            };
            report.problem(row.line, row.blamed_for(cause));
        }
        unchanged
    }
}
