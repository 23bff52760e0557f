//! CSV that is safe to open in a spreadsheet.

use ledger_store::{Error, Result};
use serde_json::Value;

pub const CONTENT_TYPE: &str = "text/csv; charset=utf-8";

pub fn lines(rows: impl IntoIterator<Item: IntoIterator<Item = Value>>) -> Result<Vec<u8>> {
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    let failed = |error: &dyn std::error::Error| Error::Internal(format!("cannot write CSV: {error}"));
    rows.into_iter()
        .try_for_each(|row| writer.write_record(row.into_iter().map(cell)))
        .map_err(|error| failed(&error))?;
    writer.into_inner().map_err(|error| failed(&error))
}

/// Text that a spreadsheet would run as a formula gets an apostrophe in front.
fn cell(field: Value) -> String {
    let is_formula =
        |text: &str| text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
    match field {
        Value::Null => String::new(),
        Value::String(text) if is_formula(&text) => format!("'{text}"),
        Value::String(text) => text,
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_begins_as_a_formula() {
        for text in ["=1+1", "+1", "-1", "@SUM(A1)", "\tx", "\rx", " =1", "\n=1"] {
            assert_eq!(cell(text.into()), format!("'{text}"));
        }
        assert_eq!(cell("a=1".into()), "a=1");
    }
}
