//! Finding a customer's licenses across brands.

use ledger_domain::search::{RecordSearch, Search};
use ledger_domain::vault::email_lookup;
use ledger_domain::{Actor, Email, KeyId};
use ledger_projections::queries::licenses;
use ledger_store::{Budget, Command, Database, Replica, Result, Store, StreamId, UnitOfWork, Writer};
use uuid::Uuid;

use super::queries::LicenseQueries;
use super::views::LicenseView;
use crate::identity::Reader;
use crate::{Page, Pagination};

/// Searches by address, and records each search.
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
