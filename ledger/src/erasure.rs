//! Forgetting a customer.
//!
//! A step finds the streams that know the address and has their rules append events. The write path deletes what
//! those events erase, so a step deletes only what no event vouches for. Each step can be repeated, which is how
//! an erasure that broke off is finished.

use cqrs_es::Aggregate;
use ledger_domain::Email;
use ledger_domain::VaultId;
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use uuid::Uuid;

use crate::access::Author;
use crate::stream::Stream;
use crate::vault::{self, Lookup};
use crate::write::Unit;
use crate::{Ledger, Manager, Result};

/// Keeps each write short, however many keys a customer has.
const STREAMS_AT_ONCE: i64 = 50;

/// How much one request erased.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Erasure {
    pub license_keys: usize,
    pub licenses: usize,
}

/// A record that holds the customer's address.
#[derive(Clone, Copy)]
struct Mention {
    record: VaultId,
    stream: Uuid,
}

impl Ledger {
    /// Erases the customer at this brand alone.
    pub async fn erase_customer(&self, manager: &Manager, customer: &Email) -> Result<Erasure> {
        let (author, address) = (manager.author(), vault::email_lookup(customer.as_str()));
        let steps = async {
            let mut erasure = Erasure::default();
            self.erase_keys(author.without_receipt(), address, &mut erasure).await?;
            self.write(author, Vec::new(), move |_| Ok(erasure)).await
        };
        self.once(&author, steps).await
    }

    async fn erase_keys(&self, author: Author, address: Lookup, erasure: &mut Erasure) -> Result<()> {
        let mut after = Uuid::nil();
        loop {
            let find = async |db: &mut _| mentions(db, author, LicenseKey::TYPE, address, after).await;
            let found = self.0.database.run("mentions", find).await?;
            let Some(last) = found.last() else { return Ok(()) };
            after = last.record.0;

            let reads = found.iter().map(|mention| Stream::empty::<LicenseKey>(mention.stream)).collect();
            let decide = move |unit: &mut Unit<'_>| {
                found.iter().filter_map(|mention| erase_key(unit, *mention).transpose()).collect()
            };
            let licenses_by_key: Vec<usize> = self.write(author, reads, decide).await?;
            erasure.license_keys += licenses_by_key.len();
            erasure.licenses += licenses_by_key.iter().sum::<usize>();
        }
    }
}

/// The number of its licenses, or `None` if the key is no longer this customer's.
fn erase_key(unit: &mut Unit<'_>, Mention { record, stream }: Mention) -> Result<Option<usize>> {
    let key = unit.state::<LicenseKey>(stream)?;
    if key.issued.and_then(|issued| issued.customer) != Some(record) {
        return Ok(None);
    }
    let licenses = key.licenses.len();
    unit.execute::<LicenseKey>(stream, KeyCommand::Erase)?;
    Ok(Some(licenses))
}

/// The next mentions in streams of one type. It asks no read model, so a damaged one cannot hide any.
async fn mentions(
    connection: &mut PgConnection,
    author: Author,
    stream_type: &str,
    address: Lookup,
    after: Uuid,
) -> sqlx::Result<Vec<Mention>> {
    // Materialized, or the planner may walk the whole vault in id order in the hope of an early end.
    let sql = "WITH found AS MATERIALIZED (SELECT id, brand, subject FROM vault.records WHERE lookup = $1) \
        SELECT id, subject FROM (SELECT * FROM found WHERE brand = $2 AND id > $3 ORDER BY id) record \
        JOIN LATERAL (SELECT FROM events \
            WHERE aggregate_type = $4 AND aggregate_id = record.subject::text LIMIT 1) stream ON true \
        ORDER BY id LIMIT $5";
    let query = sqlx::query_as(sql).bind(address).bind(author.brand.0).bind(after).bind(stream_type);
    let rows = query.bind(STREAMS_AT_ONCE).fetch_all(connection).await?;
    Ok(rows.into_iter().map(|(record, stream)| Mention { record: VaultId(record), stream }).collect())
}
