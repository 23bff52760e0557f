//! Forgetting a customer.
//!
//! A step finds the streams that know the address and has their rules append events. The write path deletes what
//! those events erase, so a step deletes only what no event vouches for. Each step can be repeated, which is how
//! an erasure that broke off is finished.

use std::collections::HashSet;
use std::sync::Arc;

use cqrs_es::Aggregate;
use ledger_domain::license_key::{ErasureGround, KeyCommand, LicenseKey};
use ledger_domain::organization::{Organization, OrganizationCommand};
use ledger_domain::purchase::{Purchase, PurchaseCommand};
use ledger_domain::{Email, OrganizationId, Refusal, VaultId};
use ledger_projections::queries::{KeysetPage, organizations, purchases};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use uuid::Uuid;

use crate::access::Author;
use crate::billing::inbox;
use crate::stream::Stream;
use crate::vault::{self, Lookup};
use crate::write::Unit;
use crate::{Ledger, Manager, Result, sign_in};

/// Keeps each write short, however many keys a customer has.
const STREAMS_AT_ONCE: u32 = 50;
const RECORDS_IN_AN_EVENT_MAX: usize = 2_000;

/// How much one request erased.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Erasure {
    pub license_keys: usize,
    pub licenses: usize,
    pub memberships: usize,
}

/// A record that holds the customer's address.
#[derive(Clone)]
struct Mention {
    record: VaultId,
    stream: Uuid,
    /// The stream's free-text reasons, which may name its customer.
    reasons: Vec<VaultId>,
    /// The reasons and sites from the time between this address and the key's next one.
    of_its_time: Vec<VaultId>,
}

struct Leaver {
    member_records: HashSet<VaultId>,
    ground: Option<ErasureGround>,
}

impl Ledger {
    /// Erases the customer at this brand alone.
    pub async fn erase_customer(
        &self,
        manager: &Manager,
        customer: &Email,
        ground: Option<ErasureGround>,
    ) -> Result<Erasure> {
        let (author, address) = (manager.author(), vault::email_lookup(customer.as_str()));
        let steps = async {
            let (step, mut erasure) = (author.without_receipt(), Erasure::default());
            self.erase_buyer(step, address).await?;
            let memberships = self.all_mentions(step, Organization::TYPE, address).await?;
            let member_records = memberships.iter().map(|mention| mention.record).collect();
            let leaver = Arc::new(Leaver { member_records, ground });
            // Memberships go last: they are how a repeat finds the organizations' keys.
            self.erase_keys(step, address, &leaver, &mut erasure).await?;
            for Mention { record: member_id, stream, .. } in memberships {
                self.erase_abandoned_keys(step, OrganizationId(stream), &leaver, &mut erasure).await?;
                let erase = move |unit: &mut Unit<'_>| {
                    unit.execute::<Organization>(stream, OrganizationCommand::EraseMember { member_id })
                };
                erasure.memberships +=
                    usize::from(self.write(step, vec![Stream::empty::<Organization>(stream)], erase).await?);
            }
            sign_in::erase(&self.0.database, author.brand, address).await?;
            self.write(author, Vec::new(), move |_| Ok(erasure)).await
        };
        self.once(&author, steps).await
    }

    /// Before the keys, by which a repeat finds the purchases.
    async fn erase_buyer(&self, author: Author, address: Lookup) -> Result<()> {
        let (database, brand) = (&self.0.database, author.brand);
        inbox::drain(database, brand, address).await?;
        if database
            .run("billing", async |db| purchases::has_renewing_subscription(db, brand, &address).await)
            .await?
        {
            return Err(Refusal::SubscriptionStillBills.into());
        }
        let fulfilled =
            database.run("purchases", async |db| purchases::of_customer(db, brand, &address).await).await?;
        let mentioned = self.all_mentions(author, Purchase::TYPE, address).await?;
        let ids = Vec::from_iter(
            fulfilled.iter().map(|id| id.0).chain(mentioned.iter().map(|mention| mention.stream)),
        );
        inbox::erase(database, brand, address, &ids).await?;
        for id in HashSet::<Uuid>::from_iter(ids) {
            let erase = move |unit: &mut Unit<'_>| unit.execute::<Purchase>(id, PurchaseCommand::EraseBuyer);
            self.write(author, vec![Stream::empty::<Purchase>(id)], erase).await?;
        }
        Ok(())
    }

    async fn erase_keys(
        &self,
        author: Author,
        address: Lookup,
        leaver: &Arc<Leaver>,
        erasure: &mut Erasure,
    ) -> Result<()> {
        let mut after = Uuid::nil();
        loop {
            let find = async |db: &mut _| mentions(db, author, LicenseKey::TYPE, address, after).await;
            let (found, leaver) = (self.0.database.run("mentions", find).await?, leaver.clone());
            let Some(last) = found.last() else { return Ok(()) };
            after = last.record.0;

            let reads = found.iter().map(|mention| Stream::empty::<LicenseKey>(mention.stream)).collect();
            let decide = move |unit: &mut Unit<'_>| {
                found.iter().filter_map(|mention| erase_mention(unit, mention, &leaver).transpose()).collect()
            };
            erasure.count(&self.write::<Vec<usize>, _>(author, reads, decide).await?);
        }
    }

    /// Keys that outlived their customer for the sake of members go with the last of those.
    async fn erase_abandoned_keys(
        &self,
        author: Author,
        organization: OrganizationId,
        leaver: &Arc<Leaver>,
        erasure: &mut Erasure,
    ) -> Result<()> {
        let mut window = KeysetPage { after: None, limit: STREAMS_AT_ONCE };
        loop {
            let find =
                async |db: &mut _| organizations::keys_without_customer(db, organization, window).await;
            let (keys, leaver) = (self.0.database.run("mentions", find).await?, leaver.clone());
            let Some(last) = keys.last() else { return Ok(()) };
            window.after = Some(last.0);

            let reads = keys.iter().map(|key| Stream::empty::<LicenseKey>(*key)).collect();
            let decide = move |unit: &mut Unit<'_>| {
                keys.iter().filter_map(|key| erase_unless_shared(unit, key.0, &leaver).transpose()).collect()
            };
            erasure.count(&self.write::<Vec<usize>, _>(author, reads, decide).await?);
        }
    }

    async fn all_mentions(&self, author: Author, stream_type: &str, address: Lookup) -> Result<Vec<Mention>> {
        let mut all = Vec::<Mention>::new();
        loop {
            let after = all.last().map_or(Uuid::nil(), |last| last.record.0);
            let find = async |db: &mut _| mentions(db, author, stream_type, address, after).await;
            match self.0.database.run("mentions", find).await? {
                found if found.is_empty() => return Ok(all),
                found => all.extend(found),
            }
        }
    }
}

impl Erasure {
    fn count(&mut self, licenses_by_key: &[usize]) {
        self.license_keys += licenses_by_key.len();
        self.licenses += licenses_by_key.iter().sum::<usize>();
    }
}

/// The number of the key's licenses, or `None` if the key lives on without the address.
fn erase_mention(unit: &mut Unit<'_>, mention: &Mention, leaver: &Leaver) -> Result<Option<usize>> {
    let key = unit.state::<LicenseKey>(mention.stream)?;
    if key.is_erased() {
        return Ok(None);
    }
    let mut records = vec![mention.record];
    if key.issued.and_then(|issued| issued.customer) == Some(mention.record) {
        if let Some(licenses) = erase_unless_shared(unit, mention.stream, leaver)? {
            return Ok(Some(licenses));
        }
        records.extend(&mention.reasons);
    } else if key.was_transferred {
        // A site that still holds a seat is the new owner's now.
        let active = key.licenses.iter().flat_map(|license| license.activations.values());
        let active = HashSet::<_>::from_iter(active.map(|activation| activation.id));
        records.extend(mention.of_its_time.iter().filter(|record| !active.contains(record)));
    }
    for records in records.chunks(RECORDS_IN_AN_EVENT_MAX).map(<[_]>::to_vec) {
        unit.execute::<LicenseKey>(mention.stream, KeyCommand::Forget { records })?;
    }
    Ok(None)
}

fn erase_unless_shared(unit: &mut Unit<'_>, key: Uuid, leaver: &Leaver) -> Result<Option<usize>> {
    let state = unit.state::<LicenseKey>(key)?;
    let licenses = state.licenses.len();
    if let Some(organization) = state.organization()
        && unit
            .state::<Organization>(organization)?
            .has_other_members(|member| leaver.member_records.contains(&member))
    {
        return Ok(None);
    }
    Ok(unit.execute::<LicenseKey>(key, KeyCommand::Erase(leaver.ground))?.then_some(licenses))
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
    let sql = "WITH found AS MATERIALIZED (SELECT id, brand, subject, kind FROM vault.records WHERE lookup = $1) \
        SELECT id, subject, \
            ARRAY(SELECT id FROM vault.records WHERE record.kind = 'email' AND subject = record.subject AND kind IN ('reason', 'name')), \
            ARRAY(SELECT id FROM vault.records WHERE record.kind = 'email' AND subject = record.subject \
                AND kind IN ('reason', 'name', 'activation', 'identifier') AND id > record.id AND id < (SELECT id FROM vault.records \
                    WHERE subject = record.subject AND kind = 'email' AND id > record.id ORDER BY id LIMIT 1)) \
        FROM (SELECT * FROM found WHERE brand = $2 AND id > $3 ORDER BY id) record \
        JOIN LATERAL (SELECT FROM events \
            WHERE aggregate_type = $4 AND aggregate_id = record.subject::text LIMIT 1) stream ON true \
        ORDER BY id LIMIT $5";
    let query = sqlx::query_as(sql).bind(address).bind(author.brand.0).bind(after).bind(stream_type);
    let rows: Vec<(_, _, Vec<_>, Vec<_>)> =
        query.bind(i64::from(STREAMS_AT_ONCE)).fetch_all(connection).await?;
    let mention = |(record, stream, reasons, of_its_time): (_, _, Vec<_>, Vec<_>)| Mention {
        record: VaultId(record),
        stream,
        reasons: reasons.into_iter().map(VaultId).collect(),
        of_its_time: of_its_time.into_iter().map(VaultId).collect(),
    };
    Ok(rows.into_iter().map(mention).collect())
}
