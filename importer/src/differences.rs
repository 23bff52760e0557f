//! Finds where a file disagrees with licenses that the ledger already has. An import changes none of them, and only
//! reports the differences.

use std::collections::HashSet;

use ledger_domain::LicenseId;
use ledger_domain::brand::Brand;
use ledger_domain::vault::KeyValue;
use ledger_projections::queries::imports;
use ledger_projections::queries::imports::{LicenseWithSiteCount, ListedSite};
use ledger_store::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::row::Row;
use crate::{ImportReport, Importer};

const SITES_AT_ONCE: usize = 2_000;

/// One difference. It names no key, customer or site, since the report is stored with its job, which erasure does
/// not cover.
#[derive(Serialize, Deserialize)]
pub struct ImportDifference {
    pub line: u64,
    pub license_id: LicenseId,
    /// The field's name in the API. For `sites`, each side's value is the number of sites that only that side has.
    pub field: String,
    pub in_file: Value,
    pub in_ledger: Value,
}

/// A row of the file, with the license in the ledger that it describes.
pub(super) struct MatchedRow<'ledger> {
    pub row: Row,
    pub key: &'ledger KeyValue,
    pub existing: &'ledger LicenseWithSiteCount,
}

impl Importer {
    pub(super) async fn compare_sites(
        &self,
        matches: &[MatchedRow<'_>],
        report: &mut ImportReport,
    ) -> Result<()> {
        let (listed, mut found) =
            (Vec::from_iter(matches.iter().flat_map(MatchedRow::listed_sites)), Vec::new());
        for sites in listed.chunks(SITES_AT_ONCE) {
            found.extend(
                self.database.run("import", async |db| imports::activations_of(db, sites).await).await?,
            );
        }
        let mut found = found.into_iter();
        for matched in matches {
            let own = Vec::from_iter(found.by_ref().take(matched.row.sites.len()));
            let only_in_file = own.iter().filter(|activation| activation.is_none()).count();
            let in_both = HashSet::<_>::from_iter(own.into_iter().flatten()).len() as u64;
            let only_in_ledger = matched.existing.active_sites.cast_unsigned().saturating_sub(in_both);
            if only_in_file > 0 || only_in_ledger > 0 {
                report.difference(matched.difference("sites", json!(only_in_file), json!(only_in_ledger)));
            }
        }
        Ok(())
    }
}

impl MatchedRow<'_> {
    pub fn compare_terms(&self, brand: &Brand, report: &mut ImportReport) {
        let (row, license) = (&self.row, &self.existing.license);
        let slug = |product| json!(brand.products.get(&product).map(|product| &product.slug));
        for (field, in_file, in_ledger) in [
            ("product_slug", Some(slug(row.product)), slug(license.product_id)),
            ("status", Some(json!(row.status)), json!(license.status)),
            ("expires_at", row.expires_at.map(|expiry| json!(expiry)), json!(license.expires_at)),
            ("updates_until", row.updates_until.map(|end| json!(end)), json!(license.updates_until)),
            ("seat_limit", row.seat_limit.map(|limit| json!(limit)), json!(license.terms.seat_limit)),
        ] {
            if let Some(in_file) = in_file.filter(|in_file| *in_file != in_ledger) {
                report.difference(self.difference(field, in_file, in_ledger));
            }
        }
    }

    fn listed_sites(&self) -> impl Iterator<Item = ListedSite> {
        self.row.sites.iter().map(|site| ListedSite {
            key: self.existing.license.license_key_id,
            license: self.existing.license.id,
            instance: site.digest(self.key),
            public_id: site.public_id,
        })
    }

    fn difference(&self, field: &str, in_file: Value, in_ledger: Value) -> ImportDifference {
        let (line, license_id) = (self.row.line, self.existing.license.id);
        ImportDifference { line, license_id, field: field.to_owned(), in_file, in_ledger }
    }
}
