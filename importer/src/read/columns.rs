//! Checks the columns that a layout does not know, so that none is left out without a word.

use super::ReadError;
use super::table::{Layout, Table};
use crate::ImportReport;

const UNREAD_COLUMNS_NAMED_MAX: usize = 100;

// Parts of the names that other systems give to a column.
pub(super) const EXPIRY: &[&str] = &["expir", "until", "valid", "renew", "enddate", "endsat", "endson"];
pub(super) const SEAT_LIMIT: &[&str] = &["seat", "limit", "max", "allowed"];
pub(super) const SITES: &[&str] = &["site", "url", "domain", "instance"];

pub(super) struct OptionalColumn {
    /// As the documentation writes it.
    pub title: &'static str,
    /// Another name for it is likely to contain one of these.
    pub fragments: &'static [&'static str],
}

impl OptionalColumn {
    fn name(&self) -> String {
        self.title.replace(['_', ' '], "").to_lowercase()
    }
}

/// Refuses an unknown column that looks like a missing optional one, so that a misspelt `expires_at` cannot give away
/// lifetime licenses. Any other gets a note.
pub(super) fn check(table: &Table<'_>, report: &mut ImportReport) -> Result<(), ReadError> {
    let Layout { required_columns, optional_columns, other_columns, .. } = *table.layout;
    let optional = Vec::from_iter(optional_columns.iter().map(|column| (column.name(), column)));
    let is_known = |name: &str| {
        name.is_empty()
            || required_columns.contains(&name)
            || other_columns.contains(&name)
            || optional.iter().any(|(own, _)| own == name)
    };
    let unknown = Vec::from_iter(table.columns.iter().filter(|name| !is_known(name)));
    for name in &unknown {
        let intended = optional.iter().find(|(own, column)| {
            !table.has(own) && column.fragments.iter().any(|fragment| name.contains(fragment))
        });
        if let Some((_, OptionalColumn { title, .. })) = intended {
            let cause = format!("the column \"{name:.40}\" is not known; rename it to {title}, or remove it");
            return Err(ReadError::at(table.header_line, cause));
        }
    }
    for name in unknown.iter().take(UNREAD_COLUMNS_NAMED_MAX) {
        report.note(&format!("The column \"{name:.40}\" was not read."));
    }
    if let more @ 1.. = unknown.len().saturating_sub(UNREAD_COLUMNS_NAMED_MAX) {
        report.note(&format!("Further columns that were not read: {more}."));
    }
    Ok(())
}
