//! Finds a CSV file's header and delimiter, and gives its cells by column.

use ledger_domain::license_key::ImportSource;
use ledger_domain::text::trim_pasted;

use super::LineError;
use super::csv_rows::{CsvRow, CsvRows, UNCLOSED_QUOTE};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of titles and notes may come before the header.
const LINES_BEFORE_HEADER_MAX: usize = 50;

/// The columns of one kind of export. A column's name is reduced to its letters and digits, in lower case.
pub(super) struct Layout {
    pub source: ImportSource,
    /// A line is this layout's header if it has all of these.
    pub required_columns: &'static [&'static str],
    /// Other names, each with the name that it stands for.
    pub aliases: &'static [(&'static str, &'static str)],
    pub date_columns: &'static [&'static str],
    /// The column with the sites. If it is last and empty, a row may leave it out.
    pub sites_column: &'static str,
}

pub(super) struct Table {
    pub layout: &'static Layout,
    pub columns: Vec<String>,
    pub header_line: u64,
    delimiter: u8,
    /// The file's text from the header on.
    text: String,
}

pub(super) struct Record<'table> {
    pub line: u64,
    columns: &'table [String],
    cells: Vec<String>,
}

impl Table {
    pub fn find(text: &str, layouts: &[&'static Layout]) -> Result<Option<Self>, LineError> {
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
                    .required_columns
                    .iter()
                    .all(|required| columns.iter().any(|column| column == required))
                    .then_some((*layout, columns))
            })
        })
    }

    /// Tries each of the first lines with each delimiter. `recognize` gets the cells of the line and of the next line
    /// that is not empty, both reduced like column names.
    pub fn find_by(
        text: &str,
        recognize: impl Fn(&[String], &[String]) -> Option<(&'static Layout, Vec<String>)>,
    ) -> Result<Option<Self>, LineError> {
        let (lines, mut offset) = (Vec::from_iter(text.split('\n').take(LINES_BEFORE_HEADER_MAX + 1)), 0);
        for (index, line) in lines.iter().enumerate() {
            for delimiter in DELIMITERS {
                let mut later = lines[index + 1..].iter().map(|next| column_names(next, delimiter));
                let next = later.find(|cells| cells.iter().any(|cell| !cell.is_empty())).unwrap_or_default();
                let Some((layout, columns)) = recognize(&column_names(line, delimiter), &next) else {
                    continue;
                };
                let header_line = index as u64 + 1;
                let is_repeated =
                    |(index, name): &(usize, &String)| !name.is_empty() && columns[..*index].contains(name);
                if let Some((_, name)) = columns.iter().enumerate().find(is_repeated) {
                    return Err((header_line, format!("two columns are both {name}")));
                }
                let text = text[offset..].to_owned();
                // An unclosed quote makes every later row doubtful, so it is a problem of the whole file.
                CsvRows::new(&text, delimiter, header_line).try_for_each(|row| row.map(drop))?;
                return Ok(Some(Self { layout, columns, header_line, delimiter, text }));
            }
            offset += line.len() + 1;
        }
        Ok(None)
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|name| name == column)
    }

    /// The rows below the header. Empty rows and repeats of the header are skipped.
    pub fn records(&self) -> impl Iterator<Item = Result<Record<'_>, LineError>> {
        let mut rows = CsvRows::new(&self.text, self.delimiter, self.header_line);
        let header = rows.next().and_then(Result::ok).map(|row| row.cells).unwrap_or_default();
        let is_skipped = move |row: &CsvRow| {
            let cells = || row.cells.iter().map(|cell| trim_pasted(cell));
            cells().all(str::is_empty) || cells().eq(header.iter().map(|name| trim_pasted(name)))
        };
        rows.filter(move |row| !row.as_ref().is_ok_and(&is_skipped)).map(|row| self.record(row?))
    }

    fn record(&self, CsvRow { line, cells, has_line_end }: CsvRow) -> Result<Record<'_>, LineError> {
        let width = self.columns.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        if cells.iter().skip(width).any(|cell| !trim_pasted(cell).is_empty()) {
            return Err((
                line,
                format!(
                    "this row has more cells than the header's {width}; quote a cell that holds the delimiter"
                ),
            ));
        }
        // Two stray quotes on different rows make one well-formed cell, which swallows the rows between them.
        let holds_a_row = |cell: &String| {
            cell.contains('\n')
                && cell.contains('@')
                && cell.matches(char::from(self.delimiter)).count() + 1 >= width
        };
        if cells.iter().any(holds_a_row) {
            return Err((line, UNCLOSED_QUOTE.to_owned()));
        }
        // A row that is written by hand may leave out its last cells.
        let may_be_short = self.layout.source == ImportSource::Csv && has_line_end;
        if cells.len() < width
            && !may_be_short
            && !(cells.len() + 1 == width && self.columns[width - 1] == self.layout.sites_column)
        {
            return Err((
                line,
                format!(
                    "this row has {} cells, and the header {width}; the file may be cut off",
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
        let cell = trim_pasted(cell.map_or("", String::as_str));
        cell.strip_prefix("=\"").and_then(|text| text.strip_suffix('"')).unwrap_or(cell)
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.iter().any(|name| name == column)
    }
}

/// A line's cells as column names. A line that is not valid CSV, such as a title with one quote, has none.
fn column_names(line: &str, delimiter: u8) -> Vec<String> {
    let cells = CsvRows::new(line, delimiter, 1).flatten().flat_map(|row| row.cells);
    cells
        .map(|cell| cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect())
        .collect()
}
