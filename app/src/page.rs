//! Cursor pagination, which every list uses.

use ledger_domain::Refusal;
use ledger_projections::queries::KeysetPage;
use ledger_store::Result;
use uuid::Uuid;

const LIMIT_DEFAULT: u32 = 100;
const LIMIT_MAX: u32 = 1_000;

/// The page that a caller asks for. Lists are ordered by id, which is the order of creation. A cursor is the last
/// id seen, so a page costs the same at any depth, and changes between requests repeat no item.
#[derive(Clone, Copy, Debug)]
pub struct Pagination(KeysetPage);

#[derive(Debug)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next_cursor: Option<String>,
}

impl Pagination {
    /// The first page, with as many items as any may have.
    pub const LARGEST: Self = Self(KeysetPage { after: None, limit: LIMIT_MAX });

    pub fn new(limit: Option<u32>, cursor: Option<&str>) -> Result<Self, Refusal> {
        let limit = limit.unwrap_or(LIMIT_DEFAULT);
        if !(1..=LIMIT_MAX).contains(&limit) {
            return Err(Refusal::invalid("limit")(format!("must be from 1 to {LIMIT_MAX}")));
        }
        let after = cursor.filter(|cursor| !cursor.is_empty()).map(Uuid::try_parse).transpose();
        let after =
            after.map_err(|_| Refusal::invalid("cursor")("must be a next_cursor of this list".to_owned()))?;
        Ok(Self(KeysetPage { after, limit }))
    }

    /// The page that follows `page`, which this one gave.
    pub fn after<T>(self, page: &Page<T>) -> Result<Option<Self>, Refusal> {
        page.next_cursor.as_deref().map(|cursor| Self::new(Some(self.0.limit), Some(cursor))).transpose()
    }

    pub(crate) fn limit(self) -> u32 {
        self.0.limit
    }

    /// No item of this page has a lower id.
    pub(crate) fn start(self) -> Uuid {
        self.0.after.unwrap_or_default()
    }

    /// The rows to fetch: one more than the page holds, which shows whether another page follows.
    pub(crate) fn rows_to_fetch(self) -> KeysetPage {
        KeysetPage { limit: self.0.limit + 1, ..self.0 }
    }

    /// Takes this page out of `items`, which must be ordered by id.
    pub(crate) fn select<T>(self, items: impl IntoIterator<Item = T>, id: impl Fn(&T) -> Uuid) -> Page<T> {
        self.cut(items.into_iter().skip_while(|item| Some(id(item)) <= self.0.after), &id)
    }

    /// As [`Pagination::select`], for rows in any order that begin after the cursor.
    pub(crate) fn cut<T>(self, rows: impl IntoIterator<Item = T>, id: impl Fn(&T) -> Uuid) -> Page<T> {
        let mut rest = rows.into_iter();
        let items: Vec<T> = rest.by_ref().take(self.0.limit as usize).collect();
        let next_cursor = rest.next().and(items.last()).map(|last| id(last).simple().to_string());
        Page { items, next_cursor }
    }
}

impl<T> Page<T> {
    pub(crate) fn try_map<U, E>(self, convert: impl FnMut(T) -> Result<U, E>) -> Result<Page<U>, E> {
        Ok(Page {
            items: self.items.into_iter().map(convert).collect::<Result<_, E>>()?,
            next_cursor: self.next_cursor,
        })
    }
}
