//! Splits CSV text into rows.
//!
//! This calls the `csv` crate's parser, `csv_core`, one cell at a time. `csv::Reader` takes a quote after a space for
//! text, and does not report a quote that is never closed.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder, Terminator};

use super::LineError;

pub(super) const UNCLOSED_QUOTE: &str =
    "a quote is never closed in its row; it may be missing, or the file may be cut off";

pub(super) struct CsvRow {
    pub line: u64,
    pub cells: Vec<String>,
    /// False for a last line without a line end, which may have been cut off.
    pub has_line_end: bool,
}

/// Skips empty lines, and ends after an error.
pub(super) struct CsvRows<'text> {
    parser: Reader,
    delimiter: char,
    rest: &'text str,
    /// The line on which `rest` starts.
    line: u64,
    /// Large enough for any cell.
    buffer: Vec<u8>,
}

impl<'text> CsvRows<'text> {
    pub fn new(text: &'text str, delimiter: u8, first_line: u64) -> Self {
        Self {
            parser: ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build(),
            delimiter: delimiter.into(),
            rest: text,
            line: first_line,
            buffer: vec![0; text.len() + 1],
        }
    }

    fn read_row(&mut self) -> Result<CsvRow, LineError> {
        let mut row = CsvRow { line: self.line, cells: Vec::new(), has_line_end: self.rest.contains('\n') };
        loop {
            let (cell, is_last) = self.read_cell()?;
            row.cells.push(cell);
            if is_last {
                return Ok(row);
            }
        }
    }

    /// Returns the cell, and whether it ends its row.
    fn read_cell(&mut self) -> Result<(String, bool), LineError> {
        let (line, delimiter) = (self.line, self.delimiter);
        self.skip_while(|c| c.is_whitespace() && c != delimiter && c != '\n');
        let (mut result, read, written) = self.parser.read_field(self.rest.as_bytes(), &mut self.buffer);
        if result == ReadFieldResult::InputEmpty {
            // A line end completes the file's last cell, unless that is still inside quotes.
            (result, _, _) = self.parser.read_field(b"\n", &mut [0]);
        }
        let (source, cell) = (self.advance(read), String::from_utf8_lossy(&self.buffer[..written]));
        match result {
            // A cell that spans lines and has text after its closing quote was closed by a later row's opening quote.
            ReadFieldResult::Field { record_end }
                if !cell.contains('\n') || is_wholly_quoted(source.trim_end_matches(delimiter), &cell) =>
            {
                Ok((cell.into_owned(), record_end))
            }
            _ => Err((line, UNCLOSED_QUOTE.to_owned())),
        }
    }

    fn skip_while(&mut self, is_skipped: impl Fn(char) -> bool) {
        self.advance(self.rest.len() - self.rest.trim_start_matches(is_skipped).len());
    }

    fn advance(&mut self, bytes: usize) -> &'text str {
        let (passed, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        self.line += passed.matches('\n').count() as u64;
        passed
    }
}

impl Iterator for CsvRows<'_> {
    type Item = Result<CsvRow, LineError>;

    fn next(&mut self) -> Option<Self::Item> {
        let delimiter = self.delimiter;
        self.skip_while(|c| c.is_whitespace() && c != delimiter);
        (!self.rest.is_empty()).then(|| self.read_row().inspect_err(|_| self.rest = ""))
    }
}

/// Whether `source` is `cell` in one pair of quotes, with the cell's own quotes doubled.
fn is_wholly_quoted(source: &str, cell: &str) -> bool {
    source.trim_end().ends_with('"') && source.matches('"').count() == 2 + 2 * cell.matches('"').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row as its line and its cells, or the line of the first error.
    fn rows(text: &str) -> Result<Vec<String>, u64> {
        let rows = CsvRows::new(text, b',', 1).map(|row| row.map_err(|(line, _)| line));
        rows.map(|row| row.map(|row| format!("{}:{}", row.line, row.cells.join("|")))).collect()
    }

    #[test]
    fn a_quoted_cell_may_follow_spaces_and_span_lines() {
        let text = "a, \"b, \"\"c\"\"\"\n\n \n\"d\ne\",f\ng,\n\"ë\"";
        assert_eq!(rows(text).unwrap(), ["1:a|b, \"c\"", "4:d\ne|f", "6:g|", "7:ë"]);
        assert_eq!(rows("a,").unwrap(), ["1:a|"]);
    }

    #[test]
    fn an_unclosed_quote_is_reported_on_the_line_that_opens_it() {
        for text in ["a\nb,\"c", "a\nb,\"c\nd,e\n", "a\nb,\"c\nd,\"e\"\n", "a\nb,\"c\nd,\"e,f\"\n", "a\n\""] {
            assert_eq!(rows(text), Err(2), "{text}");
        }
    }
}
