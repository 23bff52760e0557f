//! Reads an export into rows. Anything ambiguous is reported as a problem, and never guessed.

mod cells;
mod csv_rows;
mod dates;
mod edd;
mod lemon_squeezy;
mod lmfwc;
mod plain;
mod table;
mod text;

use ledger_domain::brand::{Brand, Product};
use ledger_domain::license_key::{ImportSource, Provenance};
use ledger_domain::{Email, Instance, KeyText, ProductId, Status, Timestamp};
use serde_json::{Map, Value};
use uuid::Uuid;

pub use dates::DateOrder;
pub use lemon_squeezy::lemon_squeezy_instance;

use self::dates::DateParser;
use self::table::{Layout, Record, Table};
use super::ImportReport;
use ledger_store::Result;

const SITES_MAX: usize = 10_000;

#[derive(Default)]
pub struct ImportFiles {
    pub licenses: Vec<u8>,
    /// A CSV that maps WooCommerce's orders or users to email addresses.
    pub emails: Option<Vec<u8>>,
    /// Lemon Squeezy's listing of instances.
    pub instances: Option<Vec<u8>>,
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

/// One license. A term that is `None` comes from the product, and `Some(None)` means lifetime or unlimited.
pub(super) struct Row {
    pub line: u64,
    pub key: KeyText,
    pub email: Email,
    pub customer_name: Option<String>,
    pub product: ProductId,
    pub status: Status,
    pub expires_at: Option<Option<Timestamp>>,
    pub seat_limit: Option<Option<u32>>,
    pub sites: Vec<Site>,
    pub provenance: Provenance,
}

impl Row {
    pub fn blamed_for(&self, cause: &str) -> String {
        lemon_squeezy::with_key_id(
            self.provenance.id.filter(|_| self.provenance.source == ImportSource::LemonSqueezy),
            cause,
        )
    }
}

pub(super) struct Site {
    pub instance: Instance,
    /// The activation id that the installed client already holds.
    pub public_id: Option<Uuid>,
    pub metadata: Map<String, Value>,
}

/// What reading a row needs, and the rows and problems collected so far.
struct ReadContext<'import> {
    brand: &'import Brand,
    fallback: Option<&'import Product>,
    dates: DateParser,
    now: Timestamp,
    report: &'import mut ImportReport,
    rows: Vec<Row>,
    /// The lines that count more activations than they list sites.
    lines_missing_sites: Vec<u64>,
}

/// A line's number, and the cause of the problem there.
type LineError = (u64, String);

/// `None` for a row that is skipped. The error is a problem's cause.
type RowResult = Result<Option<Row>, String>;

pub(super) fn rows(
    files: ImportFiles,
    options: &ImportOptions,
    brand: &Brand,
    now: Timestamp,
    report: &mut ImportReport,
) -> Result<Vec<Row>> {
    let fallback = options.product.as_deref().map(|slug| brand.product(slug)).transpose()?;
    let mut context = ReadContext {
        brand,
        fallback,
        dates: DateParser::new(options.date_order),
        now,
        report,
        rows: Vec::new(),
        lines_missing_sites: Vec::new(),
    };
    if let Err((line, cause)) = context.read(files, options) {
        context.report.problem(line, cause);
    }
    if let Some(first) = context.lines_missing_sites.first() {
        context.report.note(&format!(
            "Licenses that count more activations than they list sites: {}, the first on line {first}. Sites that \
            are not listed hold no seat, and must activate again.",
            context.lines_missing_sites.len()
        ));
    }
    Ok(context.rows)
}

impl ReadContext<'_> {
    /// Returns an error only if the file cannot be read at all. Problems in single rows go to the report.
    fn read(&mut self, files: ImportFiles, options: &ImportOptions) -> Result<(), LineError> {
        let text = text::decode(files.licenses)?;
        if lemon_squeezy::is_listing(&text) {
            self.report.source = Some(ImportSource::LemonSqueezy);
            let instances = files.instances.map(text::decode).transpose().map_err(in_file("instances"))?;
            return lemon_squeezy::read(self, &text, instances.as_deref(), options.without_instances);
        }
        let layouts = [&edd::LAYOUT, &plain::LAYOUT, &lmfwc::LAYOUT];
        let table = match Table::find(&text, &layouts)? {
            Some(table) => table,
            None => edd::find_translated(&text)?.ok_or((1, plain::NO_LAYOUT.to_owned()))?,
        };
        drop(text);
        let Layout { source, date_columns, .. } = *table.layout;
        self.report.source = Some(source);
        table
            .records()
            .flatten()
            .for_each(|record| date_columns.iter().for_each(|column| self.dates.observe(record.get(column))));
        match source {
            ImportSource::Csv => plain::check_columns(&table, self.report)?,
            ImportSource::Lmfwc => lmfwc::check_columns(&table)?,
            ImportSource::Edd => edd::check_columns(&table, options.without_instances)?,
            ImportSource::LemonSqueezy => {}
        }
        let emails = files.emails.map(|file| lmfwc::Emails::read(&text::decode(file)?));
        let emails = emails.transpose().map_err(in_file("emails"))?;
        for record in table.records() {
            match record {
                Err((line, cause)) => self.report.problem(line, cause),
                Ok(record) => {
                    let row = self.row(source, &record, emails.as_ref());
                    self.add_row(record.line, row);
                }
            }
        }
        Ok(())
    }

    fn row(
        &mut self,
        source: ImportSource,
        record: &Record<'_>,
        emails: Option<&lmfwc::Emails>,
    ) -> RowResult {
        match source {
            ImportSource::Edd => edd::row(self, record),
            ImportSource::Lmfwc => lmfwc::row(self, record, emails),
            ImportSource::Csv | ImportSource::LemonSqueezy => plain::row(self, record),
        }
    }

    fn add_row(&mut self, line: u64, row: RowResult) {
        match row {
            Ok(Some(row)) if row.sites.len() > SITES_MAX => {
                self.report.problem(line, format!("a license can bring at most {SITES_MAX} sites"))
            }
            Ok(Some(row)) => self.rows.push(row),
            Ok(None) => self.report.skipped += 1,
            Err(cause) => self.report.problem(line, cause),
        }
    }

    /// Whether the expiry is in the past, with a margin of two days: the old system's clock may be ahead, and a plain
    /// date lasts to the end of its day.
    fn has_passed(&self, expiry: Option<Timestamp>) -> bool {
        expiry.is_some_and(|expiry| Some(expiry) <= self.now.checked_add_days(2))
    }

    /// Picks one of `matches`, the products that the file's `name` can mean, with `--product` as the tie-breaker and
    /// the default.
    fn product(&self, matches: &[&Product], name: &str, how_to_match: &str) -> Result<ProductId, String> {
        match (matches, self.fallback) {
            ([only], _) => Ok(only.id),
            ([], Some(fallback)) => Ok(fallback.id),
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

    fn product_named(&self, name: &str) -> Result<ProductId, String> {
        self.product(&self.brand.products_named(name), name, "create one with that slug or name")
    }
}

/// Says in which of the additional files a problem is.
fn in_file(name: &str) -> impl Fn(LineError) -> LineError {
    move |(line, cause)| (line, format!("in the file of {name}, {cause}"))
}
