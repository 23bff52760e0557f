//! Plans an import: checks the rows against each other and against the ledger, and keeps those that are new.

use std::collections::HashMap;

use ledger_domain::brand::Brand;
use ledger_domain::vault::{KeyValue, activation_lookup, key_lookup};
use ledger_domain::{BrandId, Email, KeyId, VaultId};
use ledger_projections::queries::imports;
use ledger_projections::queries::imports::{KnownText, LicenseWithSiteCount};
use ledger_store::{Progress, Result};
use uuid::Uuid;

use crate::differences::MatchedRow;
use crate::read::Row;
use crate::{ImportReport, Importer};

const LOOKUPS_AT_ONCE: usize = 500;

/// The new licenses of one key. There is at least one.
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
    pub(super) async fn plan_import(
        &self,
        brand: &Brand,
        rows: Vec<Row>,
        report: &mut ImportReport,
        progress: &Progress,
    ) -> Result<Vec<PlannedKey>> {
        let lists_sites = rows.iter().any(|row| !row.sites.is_empty());
        let mut keys = group_by_key(rows, report);
        progress.start("Checking", keys.len() as u64);
        for keys in keys.chunks_mut(LOOKUPS_AT_ONCE) {
            let (known, mut unchanged) = (self.find_known_keys(keys).await?, Vec::new());
            for key in &mut *keys {
                if let Some(known) =
                    known.iter().find(|known| known.value.is_opened_by(key.rows[0].key.as_str()))
                {
                    unchanged.extend(key.reconcile(brand.id, known, report));
                }
            }
            unchanged.iter().for_each(|matched| matched.compare_terms(brand, report));
            if lists_sites {
                self.compare_sites(&unchanged, report).await?;
            }
            self.check_instance_ids(keys, report).await?;
            progress.advance(keys.len());
        }
        keys.retain(|key| !key.rows.is_empty());
        Ok(keys)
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
        let ids = rows.flat_map(|row| {
            row.sites.iter().filter_map(|site| Some((activation_lookup(site.public_id?), row.line)))
        });
        let lines = HashMap::<_, _>::from_iter(ids);
        for taken in self.vault.taken_lookups(lines.keys().copied().collect()).await? {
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

/// Groups the rows by key, in the order of the file. Rows may share a key only if they have the same customer and
/// different products.
fn group_by_key(mut rows: Vec<Row>, report: &mut ImportReport) -> Vec<PlannedKey> {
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
            Some(earlier) => {
                let clash =
                    if earlier.product == row.product { "the same product" } else { "another customer" };
                let cause = format!("line {} has this key for {clash}", earlier.line);
                report.problem(row.line, row.blamed_for(&cause));
            }
            None => key.rows.push(row),
        }
    }
    keys.sort_unstable_by_key(|key| key.rows[0].line);
    keys
}
