//! Reads a brand's log one stream after the other, so that a replay holds one state at a time.

use std::collections::VecDeque;

use ledger_domain::BrandId;
use sqlx::PgConnection;

use super::entry::Entry;
use super::{PAGE_ENTRIES_MAX, bigint};

/// How many positions one statement searches for the first events of streams.
const SEARCHED_AT_ONCE: u64 = 20_000;
const STREAMS_AT_ONCE: usize = 500;

/// Visits the streams in the order in which they began, and sees only the log's first `size` entries. Those never
/// change, so the scan needs no transaction.
pub struct StreamScan {
    brand: BrandId,
    size: u64,
    only_type: Option<&'static str>,
    searched: u64,
    /// The streams that were found and are not yet read to their end: type, id, and the last sequence returned.
    pending: VecDeque<(String, String, i64)>,
}

impl StreamScan {
    pub fn new(brand: BrandId, size: u64, only_type: Option<&'static str>) -> Self {
        Self { brand, size, only_type, searched: 0, pending: VecDeque::new() }
    }

    /// Runs one statement; `None` at the end. A page may be empty, and its last stream may go on in the next.
    pub async fn next_page(&mut self, connection: &mut PgConnection) -> sqlx::Result<Option<Vec<Entry>>> {
        if !self.pending.is_empty() {
            self.read_pending(connection).await.map(Some)
        } else if self.searched < self.size {
            self.find_streams(connection).await.map(|()| Some(Vec::new()))
        } else {
            Ok(None)
        }
    }

    async fn find_streams(&mut self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let sql = "SELECT aggregate_type, aggregate_id, 0::bigint FROM events \
            WHERE brand = $1 AND position >= $2 AND position < $3 \
              AND sequence = 1 AND aggregate_type = coalesce($4, aggregate_type) ORDER BY position";
        let end = self.size.min(self.searched + SEARCHED_AT_ONCE);
        let query = sqlx::query_as(sql).bind(self.brand.0).bind(bigint(self.searched)).bind(bigint(end));
        self.pending = query.bind(self.only_type).fetch_all(connection).await?.into();
        self.searched = end;
        Ok(())
    }

    async fn read_pending(&mut self, connection: &mut PgConnection) -> sqlx::Result<Vec<Entry>> {
        let wanted = || self.pending.iter().take(STREAMS_AT_ONCE);
        let (count, streams) = (wanted().count(), wanted().map(|(kind, id, after)| (&**kind, &**id, *after)));
        let page = read(connection, self.brand, Vec::from_iter(streams), self.size, PAGE_ENTRIES_MAX).await?;
        match page.last().filter(|_| page.len() as u64 == PAGE_ENTRIES_MAX) {
            Some(last) => {
                let is_last = |(kind, id, _): &(_, _, _)| *kind == last.stream_type && *id == last.stream;
                let finished = self.pending.iter().position(is_last).expect("only pending streams were read");
                self.pending.drain(..finished);
                self.pending[0].2 = last.sequence;
            }
            None => drop(self.pending.drain(..count)),
        }
        Ok(page)
    }
}

/// Reads the entries of each stream (type, id, sequence) after that sequence, among the log's first `size`.
pub(super) async fn read(
    connection: &mut PgConnection,
    brand: BrandId,
    streams: Vec<(&str, &str, i64)>,
    size: u64,
    limit: u64,
) -> sqlx::Result<Vec<Entry>> {
    // `IS TRUE` keeps the planner from the index on positions.
    let sql = format!(
        "SELECT {} FROM unnest($1::text[], $2::text[], $3::bigint[]) WITH ORDINALITY AS wanted (type, id, after, place) \
         JOIN LATERAL (SELECT * FROM events \
             WHERE aggregate_type = wanted.type AND aggregate_id = wanted.id AND sequence > wanted.after \
               AND (brand = $4 AND position < $5) IS TRUE ORDER BY sequence LIMIT $6) event ON true \
         ORDER BY place, sequence LIMIT $6",
        Entry::COLUMNS
    );
    let (types, ids, afters): (Vec<_>, Vec<_>, Vec<_>) = streams.into_iter().collect();
    let query = sqlx::query_as(&sql).bind(types).bind(ids).bind(afters).bind(brand.0).bind(bigint(size));
    query.bind(bigint(limit.min(PAGE_ENTRIES_MAX))).fetch_all(connection).await
}
