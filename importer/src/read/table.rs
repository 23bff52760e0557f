//! Finds a CSV file's header and delimiter, and gives its cells by column.

use std::collections::HashMap;
use std::fs::File;

use ledger_domain::text::trim_pasted;

use super::ReadError;
use super::columns::OptionalColumn;
use super::csv_rows::{CsvRow, CsvRows, UNCLOSED_QUOTE, read_line};
use crate::{FileKind, disk};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many lines of titles and notes may come before the header.
const LINES_BEFORE_HEADER_MAX: u64 = 50;

/// The columns of one kind of export. A column's name is reduced to its letters and digits, in lower case.
pub(super) struct Layout {
    pub kind: FileKind,
    /// A line is this layout's header if it has all of these.
    pub required_columns: &'static [&'static str],
    /// The columns without which a license gets a default.
    pub optional_columns: &'static [OptionalColumn],
    /// Its further columns, whether they are read or say nothing that the ledger keeps.
    pub other_columns: &'static [&'static str],
    /// Other names, each with the name that it stands for.
    pub aliases: &'static [(&'static str, &'static str)],
    pub date_columns: &'static [&'static str],
    /// The column with the sites. If it is last and empty, a row may leave it out.
    pub sites_column: &'static str,
}

pub(super) struct Table<'text> {
    pub layout: &'static Layout,
    pub columns: Vec<String>,
    pub header_line: u64,
    positions: HashMap<String, usize>,
    /// Up to the last column that has a name.
    width: usize,
    delimiter: u8,
    text: &'text File,
    header_offset: u64,
}

pub(super) struct Record<'table> {
    pub line: u64,
    positions: &'table HashMap<String, usize>,
    cells: Vec<String>,
}

/// One of a file's first lines, split by one of the delimiters.
pub(super) struct SplitLine {
    pub delimiter: u8,
    /// Its cells, reduced like column names.
    pub names: Vec<String>,
    number: u64,
    offset: u64,
}

impl<'text> Table<'text> {
    pub fn find(text: &'text File, layouts: &[&'static Layout]) -> Result<Option<Self>, ReadError> {
        for line in first_lines(text) {
            let line = line?;
            for layout in layouts {
                if let Some(columns) = layout.columns_of(&line.names) {
                    return Self::new(text, &line, layout, columns).map(Some);
                }
            }
        }
        Ok(None)
    }

    pub fn new(
        text: &'text File,
        header: &SplitLine,
        layout: &'static Layout,
        columns: Vec<String>,
    ) -> Result<Self, ReadError> {
        let SplitLine { delimiter, number: header_line, offset: header_offset, .. } = *header;
        let (mut positions, mut width) = (HashMap::new(), 0);
        for (position, name) in columns.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            if positions.insert(name.clone(), position).is_some() {
                return Err(ReadError::at(header_line, format!("two columns are both {name:.40}")));
            }
            width = position + 1;
        }
        Ok(Self { layout, columns, header_line, positions, width, delimiter, text, header_offset })
    }

    pub fn has(&self, column: &str) -> bool {
        self.positions.contains_key(column)
    }

    /// The rows below the header. Empty rows and repeats of the header are skipped.
    pub fn rows(&self) -> Result<impl Iterator<Item = Result<CsvRow, ReadError>>, ReadError> {
        let mut rows =
            CsvRows::new(disk::read_from(self.text, self.header_offset), self.delimiter, self.header_line);
        let header = rows.next().transpose()?.map(|row| row.cells).unwrap_or_default();
        let header = Vec::from_iter(header.iter().map(|name| trim_pasted(name).to_owned()));
        let is_skipped = move |row: &CsvRow| {
            let cells = || row.cells.iter().map(|cell| trim_pasted(cell));
            cells().all(str::is_empty) || cells().eq(header.iter().map(String::as_str))
        };
        Ok(rows.filter(move |row| !row.as_ref().is_ok_and(&is_skipped)))
    }

    /// The error is a problem's cause.
    pub fn record(&self, CsvRow { line, cells, has_line_end }: CsvRow) -> Result<Record<'_>, String> {
        let width = self.width;
        if cells.iter().skip(width).any(|cell| !trim_pasted(cell).is_empty()) {
            return Err(format!(
                "this row has more cells than the header's {width}; quote a cell that holds the delimiter"
            ));
        }
        // Two stray quotes on different rows make one well-formed cell, which swallows the rows between them.
        let holds_a_row = |cell: &String| {
            cell.contains('\n')
                && cell.contains('@')
                && cell.matches(char::from(self.delimiter)).count() + 1 >= width
        };
        if cells.iter().any(holds_a_row) {
            return Err(UNCLOSED_QUOTE.to_owned());
        }
        // A row that is written by hand may leave out its last cells.
        let may_be_short = self.layout.kind == FileKind::Csv && has_line_end;
        if cells.len() < width
            && !may_be_short
            && !(cells.len() + 1 == width && self.columns[width - 1] == self.layout.sites_column)
        {
            return Err(format!(
                "this row has {} cells, and the header {width}; the file may be cut off",
                cells.len()
            ));
        }
        Ok(Record { line, positions: &self.positions, cells })
    }
}

impl Layout {
    /// `None` unless `names` are a header of this layout.
    fn columns_of(&self, names: &[String]) -> Option<Vec<String>> {
        let aliases =
            Vec::from_iter(self.aliases.iter().filter(|alias| !names.iter().any(|name| name == alias.1)));
        let columns = names
            .iter()
            .map(|name| aliases.iter().find(|alias| alias.0 == name).map_or(name.as_str(), |alias| alias.1));
        let is_header =
            self.required_columns.iter().all(|required| columns.clone().any(|column| column == *required));
        is_header.then(|| columns.map(str::to_owned).collect())
    }
}

impl Record<'_> {
    /// Empty if there is no such column. A spreadsheet's `="007"` is `007`.
    pub fn get(&self, column: &str) -> &str {
        let cell = self.positions.get(column).and_then(|position| self.cells.get(*position));
        let cell = trim_pasted(cell.map_or("", String::as_str));
        cell.strip_prefix("=\"").and_then(|text| text.strip_suffix('"')).unwrap_or(cell)
    }

    pub fn has(&self, column: &str) -> bool {
        self.positions.contains_key(column)
    }
}

/// Each line that could be the header, with each delimiter. Lines without a letter or a digit are left out.
pub(super) fn first_lines(text: &File) -> impl Iterator<Item = Result<SplitLine, ReadError>> {
    let (mut input, mut offset) = (disk::read_from(text, 0), 0);
    let mut split_next = move |number| {
        let (mut line, start) = (String::new(), offset);
        read_line(&mut input, &mut line)?;
        offset += line.len() as u64;
        split(&line, number, start)
    };
    (1..=LINES_BEFORE_HEADER_MAX + 1).flat_map(move |number| match split_next(number) {
        Ok(lines) => Vec::from_iter(lines.into_iter().map(Ok)),
        Err(error) => vec![Err(error)],
    })
}

fn split(line: &str, number: u64, offset: u64) -> Result<Vec<SplitLine>, ReadError> {
    let mut splits = Vec::new();
    for delimiter in DELIMITERS {
        let cells = match CsvRows::new(line.as_bytes(), delimiter, number).next().transpose() {
            // A title may have one quote.
            Err(ReadError::Problem(_, cause)) if cause == UNCLOSED_QUOTE => continue,
            row => row?.map(|row| row.cells).unwrap_or_default(),
        };
        let reduce = |cell: &String| {
            String::from_iter(cell.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase))
        };
        let names = Vec::from_iter(cells.iter().map(reduce));
        if names.iter().any(|name| !name.is_empty()) {
            splits.push(SplitLine { delimiter, names, number, offset });
        }
    }
    Ok(splits)
}
