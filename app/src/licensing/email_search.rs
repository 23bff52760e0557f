//! Finding a customer: across brands by their address, or at one by part of a text.

use std::ops::RangeInclusive;

use ledger_domain::search::{RecordSearch, Search};
use ledger_domain::vault::{BuyerValue, Kind, MemberValue, email_lookup};
use ledger_domain::{Actor, Email, KeyId};
use ledger_projections::queries::{licenses, people};
use ledger_store::{Budget, Command, Database, Replica, Result, Store, StreamId, UnitOfWork, Writer};
use uuid::Uuid;

use super::queries::LicenseQueries;
use super::views::LicenseView;
use crate::identity::Reader;
use crate::{Page, Pagination};

const TEXT_CHARS: RangeInclusive<usize> = 2..=254;

/// What has a text in its address, name or order.
#[derive(Default)]
pub struct TextMatches {
    pub addresses: Vec<String>,
    pub licenses: Vec<LicenseView>,
    /// There are older matches too.
    pub is_cut: bool,
}

/// Searches for customers, and records each search.
#[derive(Clone)]
pub struct EmailSearch {
    database: Database,
    replica: Replica,
    writer: Writer,
    queries: LicenseQueries,
    budget: Budget<Actor>,
}

impl EmailSearch {
    pub(crate) fn new(store: &Store, queries: &LicenseQueries, budget: &Budget<Actor>) -> Self {
        Self {
            database: store.database.clone(),
            replica: store.replica.clone(),
            writer: store.writer.clone(),
            queries: queries.clone(),
            budget: budget.clone(),
        }
    }

    /// A customer's licenses at every brand. The search is recorded in the reader's log before any result is
    /// returned.
    pub async fn search(
        &self,
        reader: &Reader,
        customer: &Email,
        page: Pagination,
    ) -> Result<Page<LicenseView>> {
        self.budget.spend(&reader.actor)?;
        let lookup = email_lookup(customer.as_str());
        let read =
            async |connection: &mut _| licenses::of_customer(connection, &lookup, page.rows_to_fetch()).await;
        let found = match self.replica.try_run("search", &self.replica.primary_position().await?, read).await
        {
            Some(found) => found,
            None => self.database.run("search", read).await?,
        };
        let views = self.queries.page_of_views(reader, found, page).await?;

        let found = Vec::from_iter(views.items.iter().map(|view| view.license.license_key_id));
        self.writer.write(reader.write_context().without_idempotency(), LogSearch(found)).await?;
        Ok(views)
    }

    /// The newest `limit` matches at the reader's own brand. A search that finds anyone is recorded.
    pub async fn search_text(&self, reader: &Reader, text: &str, limit: u32) -> Result<TextMatches> {
        if !TEXT_CHARS.contains(&text.chars().count()) {
            return Ok(TextMatches::default());
        }
        self.budget.spend(&reader.actor)?;
        let read = async |db: &mut _| people::containing(db, reader.brand.id, text, limit + 1).await;
        let found = self.database.run("search_text", read).await?;
        let mut matches = TextMatches { is_cut: found.len() > limit as usize, ..TextMatches::default() };
        let (mut keys, mut organizations) = (Vec::new(), Vec::new());
        for record in found.into_iter().take(limit as usize) {
            let address = match record.kind {
                Kind::Email => {
                    keys.push(KeyId(record.subject));
                    record.value
                }
                Kind::Member => serde_json::from_str::<MemberValue>(&record.value)?.email,
                Kind::Buyer => serde_json::from_str::<BuyerValue>(&record.value)?.email.as_str().to_owned(),
                Kind::Organization => {
                    organizations.push(record.subject);
                    continue;
                }
                _ => {
                    keys.push(KeyId(record.subject));
                    continue;
                }
            };
            if matches.addresses.iter().all(|known| Email::fold(known) != Email::fold(&address)) {
                matches.addresses.push(address);
            }
        }
        let read = async |db: &mut _| people::keys_of_organizations(db, &organizations, limit + 1).await;
        keys.extend(self.database.run("search_text", read).await?);
        matches.licenses = self.queries.on_keys(reader, &keys, limit + 1).await?;
        matches.is_cut |= matches.licenses.len() > limit as usize;
        matches.licenses.truncate(limit as usize);
        if !keys.is_empty() || !matches.addresses.is_empty() {
            self.writer.write(reader.write_context().without_idempotency(), LogSearch(keys)).await?;
        }
        Ok(matches)
    }
}

/// Starts a stream that says which keys were shown.
struct LogSearch(Vec<KeyId>);

impl Command for LogSearch {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        work.execute::<Search>(Uuid::new_v4(), RecordSearch { found: self.0.clone() })
    }
}
