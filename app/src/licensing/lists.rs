//! Listing a brand's licenses: oldest first or, for a poll, in the order of their changes.

use std::fmt;
use std::time::{Duration, Instant};

use ledger_domain::license_key::Source;
use ledger_domain::{BrandId, PlainDate, Refusal, Status, Timestamp, text};
use ledger_projections::queries::license_lists::{self, ChangeOrder, ChangeWindow, Filter};
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_store::Result;
use uuid::Uuid;

use super::LicenseQueries;
use super::views::LicenseView;
use crate::identity::Reader;
use crate::{Page, Pagination};

const POSITIONS_AT_ONCE: u64 = 20_000;
/// After this time a poll returns what it has found, and a cursor to go on from.
const SEARCH_TIME: Duration = Duration::from_secs(2);
/// How far the times in a log may be out of order, since an event is dated before it is committed, by its node's clock.
const DISORDER_MICROS_MAX: i64 = 60_000_000;
const MARK_PREFIX: &str = "log-";

#[derive(Clone, Default)]
pub struct LicenseFilter {
    pub status: Option<Status>,
    pub product_slug: Option<String>,
    pub expires_before: Option<Timestamp>,
    pub source: Option<Source>,
    pub order_ref: Option<String>,
    pub updated_since: Option<UpdatedSince>,
}

#[derive(Clone, Copy)]
pub enum UpdatedSince {
    Time(Timestamp),
    /// The log's size at an earlier poll. Unlike a time, it cannot pass over a change that was still being committed.
    Position(u64),
}

impl UpdatedSince {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.strip_prefix(MARK_PREFIX).and_then(|position| position.parse().ok()) {
            Some(position) => Ok(Self::Position(position)),
            None => Timestamp::parse(text, PlainDate::Start).map(Self::Time),
        }
    }
}

impl fmt::Display for UpdatedSince {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Time(time) => time.fmt(formatter),
            Self::Position(position) => write!(formatter, "{MARK_PREFIX}{position}"),
        }
    }
}

pub struct LicenseList<License = LicenseView> {
    pub page: Page<License>,
    /// On the last page of a poll: where the next poll begins.
    pub next_updated_since: Option<UpdatedSince>,
}

impl LicenseQueries {
    pub async fn list(
        &self,
        reader: &Reader,
        filter: &LicenseFilter,
        page: Pagination,
    ) -> Result<LicenseList> {
        let LicenseList { page: Page { items, next_cursor }, next_updated_since } =
            self.list_rows(reader, filter, page).await?;
        Ok(LicenseList {
            page: Page { items: self.views(reader, items).await?, next_cursor },
            next_updated_since,
        })
    }

    pub(super) async fn list_rows(
        &self,
        reader: &Reader,
        filter: &LicenseFilter,
        page: Pagination,
    ) -> Result<LicenseList<OwnedLicense>> {
        let LicenseFilter { status, product_slug, expires_before, source, order_ref, updated_since } =
            filter.clone();
        let product =
            product_slug.map(|slug| reader.brand.product(&slug).map(|product| product.id)).transpose()?;
        let order_ref = order_ref.map(|order_ref| text::trim_pasted(&order_ref).to_owned());
        let (brand, filter) =
            (reader.brand.id, Filter { status, product, expires_before, source, order_ref });
        if let Some(since) = updated_since {
            return self.poll(brand, &filter, since, page).await;
        }
        let read =
            async |db: &mut _| license_lists::in_id_order(db, brand, &filter, page.rows_to_fetch()).await;
        let page = page.select(self.database.run("licenses", read).await?, |owned| owned.license.id.0);
        Ok(LicenseList { page, next_updated_since: None })
    }

    async fn poll(
        &self,
        brand: BrandId,
        filter: &Filter,
        since: UpdatedSince,
        page: Pagination,
    ) -> Result<LicenseList<OwnedLicense>> {
        let (log_size, wanted, started) = (self.log.size(brand).await?, page.rows_to_fetch(), Instant::now());
        let (position, number) = match (wanted.after, since) {
            (Some(cursor), _) => cursor.as_u64_pair(),
            (None, UpdatedSince::Position(position)) if position > log_size => {
                let problem = "is past the log's end, as after a restore; poll once from a time";
                return Err(Refusal::invalid("updated_since")(problem.to_owned()).into());
            }
            (None, UpdatedSince::Position(position)) => (position, 0),
            (None, UpdatedSince::Time(time)) => (self.position_before(brand, time, log_size).await?, 0),
        };
        let since = if let UpdatedSince::Time(time) = since { Some(time) } else { None };
        let (after, mut next, mut found) = (ChangeOrder { position, number }, position, Vec::new());
        while next < log_size
            && found.len() < wanted.limit as usize
            && (next == position || started.elapsed() < SEARCH_TIME)
        {
            let positions = next..log_size.min(next + POSITIONS_AT_ONCE);
            next = positions.end;
            let window = ChangeWindow { positions, log_size, since, after, limit: wanted.limit };
            let read = async |db: &mut _| license_lists::in_change_order(db, brand, filter, &window).await;
            found.extend(self.database.run("licenses", read).await?);
        }
        let Page { items, next_cursor } =
            page.cut(found, |(order, _)| Uuid::from_u64_pair(order.position, order.number));
        let next_cursor =
            next_cursor.or((next < log_size).then(|| Uuid::from_u64_pair(next, 0).simple().to_string()));
        Ok(LicenseList {
            next_updated_since: next_cursor.is_none().then_some(UpdatedSince::Position(log_size)),
            page: Page { items: items.into_iter().map(|(_, owned)| owned).collect(), next_cursor },
        })
    }

    /// A position before which every event is older than `time`, found by bisection.
    async fn position_before(&self, brand: BrandId, time: Timestamp, log_size: u64) -> Result<u64> {
        let (earlier, mut low, mut high) = (time.saturating_add_micros(-DISORDER_MICROS_MAX), 0, log_size);
        while low < high {
            let middle = low.midpoint(high);
            let entry = self.log.entries(brand, middle, 1).await?.pop();
            match entry.map(|entry| entry.any_event()).transpose()? {
                Some(event) if event.at < earlier => low = middle + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }
}
