//! Reads an export into rows. Anything ambiguous is reported as a problem, and never guessed.

mod cells;
mod columns;
mod csv_rows;
mod dates;
mod edd;
mod emails;
mod json_listing;
mod lemon_squeezy;
mod plain;
mod table;
mod text;
mod woocommerce;

use std::fs::File;
use std::io;

use ledger_domain::brand::{Brand, Product};
use ledger_domain::{ProductId, Timestamp};
use ledger_store::Result;

pub use dates::DateOrder;
pub use lemon_squeezy::lemon_squeezy_instance;

use self::dates::DateParser;
use self::emails::Emails;
use self::table::{Layout, Record, Table};
use crate::group::Rows;
use crate::row::Row;
use crate::{FileKind, ImportReport, disk};

/// For a row of CSV or a resource in JSON, which is read whole.
const ROW_BYTES_MAX: usize = 4 << 20;

/// Each must be a regular file, since it is read more than once.
pub struct ImportFiles {
    pub licenses: File,
    /// A CSV that maps WooCommerce's orders, users or keys to email addresses.
    pub emails: Option<File>,
    /// Lemon Squeezy's listing of instances.
    pub instances: Option<File>,
}

#[derive(Default)]
pub struct ImportOptions {
    /// The slug of the product for rows that match none.
    pub product: Option<String>,
    pub date_order: Option<DateOrder>,
    /// Accepts keys although the export lacks their sites or instances.
    pub without_instances: bool,
    pub dry_run: bool,
}

/// What reading a row needs, and the rows and problems collected so far.
struct ReadContext<'import> {
    brand: &'import Brand,
    fallback: Option<&'import Product>,
    dates: DateParser,
    now: Timestamp,
    report: &'import mut ImportReport,
    rows: Rows,
    counted_notes: Vec<CountedNote>,
    edd_store: edd::Store,
}

/// A note on all the rows of one kind.
struct CountedNote {
    rows: &'static str,
    count: u64,
    first_line: u64,
    consequence: &'static str,
}

/// Why a file cannot be read at all.
enum ReadError {
    /// A line's number, and the cause of the problem there.
    Problem(u64, String),
    Disk(io::Error),
}

impl ReadError {
    fn at(line: u64, cause: impl Into<String>) -> Self {
        Self::Problem(line, cause.into())
    }

    /// Says in which of the additional files a problem is.
    fn in_file(self, name: &str) -> Self {
        match self {
            Self::Problem(line, cause) => Self::Problem(line, format!("in the file of {name}, {cause}")),
            disk => disk,
        }
    }
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

/// The licenses that a row of the file gives, and none if it is skipped. The error is a problem's cause.
type RowResult = Result<Vec<Row>, String>;

/// Also returns the products that need free staging sites, to treat local sites as the old system did.
pub(super) fn rows(
    files: ImportFiles,
    options: &ImportOptions,
    brand: &Brand,
    now: Timestamp,
    report: &mut ImportReport,
) -> Result<(Rows, Vec<ProductId>)> {
    let fallback = options.product.as_deref().map(|slug| brand.product(slug)).transpose()?;
    let mut context = ReadContext {
        brand,
        fallback,
        dates: DateParser::new(options.date_order),
        now,
        report,
        rows: Rows::new().map_err(disk::failed)?,
        counted_notes: Vec::new(),
        edd_store: edd::Store::default(),
    };
    match context.read(files, options) {
        Ok(()) => {}
        Err(ReadError::Problem(line, cause)) => context.report.problem(line, cause),
        Err(ReadError::Disk(error)) => return Err(disk::failed(error)),
    }
    for CountedNote { rows, count, first_line, consequence } in context.counted_notes {
        context.report.note(&format!("{rows}: {count}, the first on line {first_line}. {consequence}"));
    }
    Ok((context.rows, context.edd_store.products_needing_staging_sites(brand)))
}

impl ReadContext<'_> {
    /// Problems in single rows go to the report.
    fn read(&mut self, files: ImportFiles, options: &ImportOptions) -> Result<(), ReadError> {
        let text = text::decode(files.licenses)?;
        if json_listing::is_listing(&text)? {
            self.report.source = Some(FileKind::LemonSqueezy);
            self.note_unread_file(files.emails.as_ref(), "emails");
            return lemon_squeezy::read(self, &text, files.instances, options.without_instances);
        }
        let layouts = [&edd::LAYOUT, &plain::LAYOUT, &woocommerce::DLM, &woocommerce::LMFWC];
        let table = match Table::find(&text, &layouts)? {
            Some(table) => table,
            None => edd::find_translated(&text)?.ok_or(ReadError::at(1, plain::NO_LAYOUT))?,
        };
        let Layout { kind, date_columns, .. } = *table.layout;
        self.report.source = Some(kind);
        // This pass also finds an unclosed quote, which makes every later row doubtful, before any row is judged.
        for row in table.rows()? {
            if let Ok(record) = table.record(row?) {
                date_columns.iter().for_each(|column| self.dates.observe(record.get(column)));
                if kind == FileKind::Edd {
                    self.edd_store.observe(self.brand, &record);
                }
            }
        }
        let is_woocommerce = matches!(kind, FileKind::Lmfwc | FileKind::Dlm);
        if is_woocommerce {
            woocommerce::check_columns(&table)?;
        } else {
            self.note_unread_file(files.emails.as_ref(), "emails");
        }
        self.note_unread_file(files.instances.as_ref(), "instances");
        columns::check(&table, self.report)?;
        if kind == FileKind::Edd {
            edd::check_columns(&table, options.without_instances)?;
        }
        let emails = files.emails.filter(|_| is_woocommerce).map(|file| Emails::read(&text::decode(file)?));
        let mut emails = emails.transpose().map_err(|error| error.in_file("emails"))?;
        for row in table.rows()? {
            let row = row?;
            let line = row.line;
            let row = match table.record(row) {
                Ok(record) => self.row(kind, &record, emails.as_mut())?,
                Err(cause) => Err(cause),
            };
            self.add_row(line, row)?;
        }
        Ok(())
    }

    fn row(
        &mut self,
        kind: FileKind,
        record: &Record<'_>,
        emails: Option<&mut Emails>,
    ) -> io::Result<RowResult> {
        match kind {
            FileKind::Edd => Ok(edd::row(self, record)),
            FileKind::Lmfwc | FileKind::Dlm => woocommerce::row(self, kind, record, emails),
            FileKind::Csv | FileKind::LemonSqueezy => Ok(plain::row(self, record)),
        }
    }

    fn add_row(&mut self, line: u64, licenses: RowResult) -> io::Result<()> {
        match licenses.and_then(|licenses| licenses.iter().try_for_each(Row::check_sites).map(|()| licenses))
        {
            Ok(licenses) if licenses.is_empty() => self.report.skipped += 1,
            Ok(licenses) => licenses.iter().try_for_each(|license| self.rows.push(license))?,
            Err(cause) => self.report.problem(line, cause),
        }
        Ok(())
    }

    /// Counts a line among `rows`, which share one note.
    fn count(&mut self, rows: &'static str, line: u64, consequence: &'static str) {
        match self.counted_notes.iter_mut().find(|note| note.rows == rows) {
            Some(note) => note.count += 1,
            None => self.counted_notes.push(CountedNote { rows, count: 1, first_line: line, consequence }),
        }
    }

    fn count_missing_sites(&mut self, line: u64) {
        let consequence = "Sites that are not listed hold no seat, and must activate again.";
        self.count("Licenses that count more activations than they list sites", line, consequence);
    }

    fn note_unread_file(&mut self, file: Option<&File>, name: &str) {
        if file.is_some() {
            self.report.note(&format!(
                "The file of {name} was not read, since this kind of export has no use for it."
            ));
        }
    }

    /// Whether the expiry is in the past, with a margin of two days: the old system's clock may be ahead, and a plain
    /// date lasts to the end of its day.
    fn has_passed(&self, expiry: Option<Timestamp>) -> bool {
        expiry.is_some_and(|expiry| Some(expiry) <= self.now.checked_add_days(2))
    }

    /// Picks one of `matches`, the products that the file's `name` can mean, with `--product` as the tie-breaker and
    /// the default.
    fn product(&mut self, matches: &[&Product], name: &str, how_to_match: &str) -> Result<ProductId, String> {
        match (matches, self.fallback) {
            ([only], _) => Ok(only.id),
            ([], Some(fallback)) => {
                if !name.is_empty() {
                    self.report
                        .note(&format!("Rows that name no product of this brand get {}.", fallback.slug));
                }
                Ok(fallback.id)
            }
            (_, Some(fallback)) if matches.contains(&fallback) => Ok(fallback.id),
            ([], None) => {
                Err(format!("no product matches \"{name:.80}\"; {how_to_match}, or name one with --product"))
            }
            ([one, other, ..], _) => Err(format!(
                "\"{name:.80}\" matches both {} and {}; choose with --product",
                one.slug, other.slug
            )),
        }
    }

    fn product_named(&mut self, name: &str) -> Result<ProductId, String> {
        self.product(&self.brand.products_named(name), name, "create one with that slug or name")
    }
}
