//! Parsers for the cells that every layout has. Each error names its column.

use ledger_domain::{Email, Instance, KeyText, text};
use serde_json::Map;

use crate::row::{LICENSE_SITES_MAX, Site};

const SEATS_MAX: u64 = i32::MAX as u64;
pub(super) const DEFAULT_SEATS: &str = "Licenses for which the file has no seat limit get their product's.";

pub(super) fn key(cell: &str) -> Result<KeyText, String> {
    if is_scientific(cell) {
        return Err(format!(
            "a spreadsheet has turned the key into {cell:.30}, and its digits are lost; export again, and do not save the file from a spreadsheet"
        ));
    }
    if cell.starts_with('\'') {
        return Err(
            "the key starts with an apostrophe, which is a spreadsheet's mark for text; remove it".to_owned()
        );
    }
    if cell.contains(char::is_control) {
        return Err("the key holds a line break or a tab; a quote may be misplaced".to_owned());
    }
    KeyText::parse(cell).map_err(|problem| format!("the key {problem}"))
}

/// Whether the cell looks like `1.23E+15`. A hex key can hold an `e` between digits, but no sign or point.
fn is_scientific(cell: &str) -> bool {
    let Some((mantissa, exponent)) = cell.split_once(['E', 'e']) else { return false };
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = mantissa.split_once(['.', ',']).unwrap_or((mantissa, "0"));
    let is_marked = exponent.starts_with('+') || whole != mantissa;
    whole.len() == 1
        && is_digits(whole)
        && is_digits(fraction)
        && is_marked
        && is_digits(exponent.trim_start_matches(['+', '-']))
}

pub(super) fn email(cell: &str) -> Result<Email, String> {
    Email::parse(cell).map_err(|problem| format!("the email {problem}"))
}

pub(super) fn name(cell: &str) -> Result<Option<String>, String> {
    let name = Some(cell.trim()).filter(|name| !name.is_empty());
    name.map_or(Ok(()), text::check_name).map_err(|problem| format!("the customer's name {problem}"))?;
    Ok(name.map(str::to_owned))
}

/// A spreadsheet may add `.0` or `,00`. `1,000` could be one or a thousand, and is refused.
pub(super) fn number(cell: &str, what: &str) -> Result<Option<u64>, String> {
    let whole = [".0", ",0", ".00", ",00"].iter().find_map(|zeros| cell.strip_suffix(zeros)).unwrap_or(cell);
    let problem = |_| format!("{what} is \"{cell:.30}\"; it must be a whole number without separators");
    Some(whole).filter(|_| !cell.is_empty()).map(str::parse).transpose().map_err(problem)
}

/// `None` for an empty cell, and `Some(None)` for unlimited.
pub(super) fn seat_limit(cell: &str) -> Result<Option<Option<u32>>, String> {
    if ["unlimited", "∞"].iter().any(|word| cell.eq_ignore_ascii_case(word)) {
        return Ok(Some(None));
    }
    number(cell, "the seat limit")?.map(seats).transpose()
}

pub(super) fn seats(limit: u64) -> Result<Option<u32>, String> {
    let seats = u32::try_from(limit).ok().filter(|_| limit <= SEATS_MAX);
    Ok(Some(seats.ok_or(format!("the seat limit must be at most {SEATS_MAX}"))?).filter(|seats| *seats > 0))
}

pub(super) fn site(identifier: &str) -> Result<Instance, String> {
    Instance::parse(identifier).map_err(|problem| format!("a site {problem}"))
}

/// Stops at one more than a license may bring, which is enough to refuse its row.
pub(super) fn sites(sites: impl Iterator<Item = Result<Instance, String>>) -> Result<Vec<Site>, String> {
    sites.take(LICENSE_SITES_MAX + 1).map(|site| Ok(Site::new(&site?, None, Map::new()))).collect()
}
