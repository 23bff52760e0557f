//! Finds a CSV file's header and delimiter, and gives its cells by column.

use csv::{ReaderBuilder, StringRecord};
use ledger_domain::license_key::ImportSource;
use ledger_domain::text::trim_pasted;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// Titles and notes above the header.
const LINES_BEFORE_HEADER_MAX: usize = 50;
const UNCLOSED: &str = "a quote is never closed in its row; it may be missing, or the file may be cut off";

/// Columns go by their lower-case letters and digits alone.
pub(super) struct Layout {
    pub source: ImportSource,
    /// A header has all of these.
    pub marks: &'static [&'static str],
    /// Other names, each with the name that it stands for.
    pub aliases: &'static [(&'static str, &'static str)],
    pub dates: &'static [&'static str],
    /// The column with the sites. If it is last and empty, a row may leave it out.
    pub list: &'static str,
}

pub(super) struct Table {
    pub layout: &'static Layout,
    pub columns: Vec<String>,
    pub header_line: u64,
    delimiter: u8,
    /// From the header on.
    text: String,
}

pub(super) struct Record<'table> {
    pub line: u64,
    columns: &'table [String],
    cells: StringRecord,
}

impl Table {
    pub fn find(text: &str, layouts: &[&'static Layout]) -> Result<Option<Self>, (u64, String)> {
        Self::find_by(text, |names, _| {
            layouts.iter().find_map(|layout| {
                let canonical = |name: &String| {
                    layout
                        .aliases
                        .iter()
                        .find(|alias| alias.0 == name && !names.iter().any(|other| other == alias.1))
                        .map_or(name.clone(), |alias| alias.1.to_owned())
                };
                let columns = Vec::from_iter(names.iter().map(canonical));
                layout
                    .marks
                    .iter()
                    .all(|mark| columns.iter().any(|column| column == mark))
                    .then_some((*layout, columns))
            })
        })
    }

    /// `recognize` gets a line's cells and those of the next that is not empty, each as a column's name.
    pub fn find_by(
        text: &str,
        recognize: impl Fn(&[String], &[String]) -> Option<(&'static Layout, Vec<String>)>,
    ) -> Result<Option<Self>, (u64, String)> {
        let (lines, mut offset) = (Vec::from_iter(text.split('\n').take(LINES_BEFORE_HEADER_MAX + 1)), 0);
        for (index, line) in lines.iter().enumerate() {
            for delimiter in DELIMITERS {
                let mut later = lines[index + 1..].iter().map(|next| names(next, delimiter));
                let next = later.find(|cells| cells.iter().any(|cell| !cell.is_empty())).unwrap_or_default();
                let Some((layout, columns)) = recognize(&names(line, delimiter), &next) else { continue };
                let header_line = index as u64 + 1;
                let is_repeated =
                    |(place, name): &(usize, &String)| !name.is_empty() && columns[..*place].contains(name);
                if let Some((_, name)) = columns.iter().enumerate().find(is_repeated) {
                    return Err((header_line, format!("two columns are both {name}")));
                }
                let unclosed = |line| (header_line + line, UNCLOSED.to_owned());
                let text = tidy(&text[offset..], delimiter).map_err(unclosed)?;
                return Ok(Some(Self { layout, columns, header_line, delimiter, text }));
            }
            offset += line.len() + 1;
        }
        Ok(None)
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|name| name == column)
    }

    /// Without empty rows, and without the header where it comes again.
    pub fn records(&self) -> impl Iterator<Item = Result<Record<'_>, (u64, String)>> {
        let mut records = reader(&self.text, self.delimiter).into_records();
        let header = records.next().and_then(Result::ok).unwrap_or_default();
        records.filter_map(move |cells| {
            let cells = match cells {
                Ok(cells) => cells,
                Err(error) => return Some(Err((self.header_line, error.to_string()))),
            };
            let is_header = cells.len() == header.len()
                && cells.iter().zip(&header).all(|(cell, name)| trim_pasted(cell) == trim_pasted(name));
            (!is_header && cells.iter().any(|cell| !trim_pasted(cell).is_empty())).then(|| self.record(cells))
        })
    }

    fn record(&self, cells: StringRecord) -> Result<Record<'_>, (u64, String)> {
        // The reader's position is before the empty lines that it skipped.
        let (start, line) = cells.position().map_or((0, 1), |at| (at.byte() as usize, at.line()));
        let line = self.header_line - 1
            + line
            + self.text[start..].bytes().take_while(|byte| *byte == b'\n').count() as u64;
        let named = self.columns.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        if cells.iter().skip(named).any(|cell| !trim_pasted(cell).is_empty()) {
            return Err((
                line,
                format!(
                    "this row has more cells than the header's {named}; quote a cell that holds the delimiter"
                ),
            ));
        }
        let holds_a_row = |cell: &str| {
            cell.contains('\n')
                && cell.contains('@')
                && cell.matches(char::from(self.delimiter)).count() + 1 >= named
        };
        if cells.iter().any(holds_a_row) {
            return Err((line, UNCLOSED.to_owned()));
        }
        // A row that is written by hand may leave out its last cells.
        let may_be_short = self.layout.source == ImportSource::Csv
            && self.text[start..].trim_start_matches('\n').contains('\n');
        if cells.len() < named
            && !may_be_short
            && !(cells.len() + 1 == named && self.columns[named - 1] == self.layout.list)
        {
            return Err((
                line,
                format!(
                    "this row has {} cells, and the header {named}; the file may be cut off",
                    cells.len()
                ),
            ));
        }
        Ok(Record { line, columns: &self.columns, cells })
    }
}

impl Record<'_> {
    /// Empty if there is no such column. A spreadsheet's `="007"` is `007`.
    pub fn get(&self, column: &str) -> &str {
        let cell =
            self.columns.iter().position(|name| name == column).and_then(|index| self.cells.get(index));
        let cell = trim_pasted(cell.unwrap_or_default());
        cell.strip_prefix("=\"").and_then(|text| text.strip_suffix('"')).unwrap_or(cell)
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|name| name == column)
    }
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

fn names(line: &str, delimiter: u8) -> Vec<String> {
    let line = tidy(line, delimiter).unwrap_or_default();
    let cells = reader(&line, delimiter).into_records().flatten().next().unwrap_or_default();
    cells
        .iter()
        .map(|cell| cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect())
        .collect()
}

/// Drops the spaces before a cell, after which the reader would take a quote for text. The error is the number of
/// lines before a quote that is not closed, which the reader would let swallow all up to the next quote.
fn tidy(text: &str, delimiter: u8) -> Result<String, u64> {
    let (mut tidied, delimiter) = (String::with_capacity(text.len()), char::from(delimiter));
    let (mut lines, mut cell_since) = (0, 0);
    let (mut is_quoted, mut may_open, mut is_at_start) = (false, true, true);
    for c in text.chars() {
        let ends_cell = c == delimiter || c == '\n';
        if is_at_start && c.is_whitespace() && !ends_cell {
            continue;
        }
        if is_at_start {
            cell_since = lines;
        }
        // What seemed to close a cell of several lines has opened one of a later row.
        if cell_since < lines && !is_quoted && !(ends_cell || c == '"' || c.is_whitespace()) {
            return Err(cell_since);
        }
        match c {
            // A second quote right after this one opens again, which is how a quote is written in a cell.
            '"' if is_quoted => (is_quoted, may_open) = (false, true),
            '"' if may_open => is_quoted = true,
            _ => may_open = ends_cell,
        }
        is_at_start = ends_cell && !is_quoted;
        lines += u64::from(c == '\n');
        tidied.push(c);
    }
    if is_quoted { Err(cell_since) } else { Ok(tidied) }
}
