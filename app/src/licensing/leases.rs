//! Floating seats. A heartbeat only updates a row in `live.seat_leases`, on Postgres's clock; a lapse writes an
//! event.
//!
//! A lapse takes two steps. The row is marked overdue, which no heartbeat can undo, and then the event is appended.
//! Any request that finds an overdue row finishes the second step, so correctness does not depend on background
//! work.

use std::collections::HashSet;
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::{StreamExt, TryStreamExt, stream};
use ledger_domain::brand::Brand;
use ledger_domain::lease::{LeaseEnd, LeaseTerms, OverdueLease, SeatLease};
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Actor, BrandId, Digest, KeyId, LicenseId, ProductId, Refusal, Timestamp, VaultId};
use ledger_projections::queries::{activations, licenses};
use ledger_store::{
    Clock, Command, Database, Error, FailureLogger, LeaderElection, Log, Result, Store, StreamId, UnitOfWork,
    WriteContext, Writer,
};
use serde::{Deserialize, Serialize};
use sqlx::PgConnection;
use uuid::Uuid;

use super::key_access::key_streams;
use crate::LicenseRow;
use crate::catalog::Brands;

const LAPSES_AT_ONCE: i64 = 500;
/// With more floating products, it costs less to ask for a key's own than to send them all.
const PRODUCTS_SENT_MAX: usize = 50;
const KEYS_AT_ONCE: usize = 16;
const PASS_INTERVAL: Duration = Duration::from_secs(1);
const PASSES_BETWEEN_MISSING_LEASE_CHECKS: u32 = 60;

/// Gives a lease to each active floating seat that has none. The lease runs from the latest of the activation, the
/// policy's change and the license's last change, since a change of plan can make a seat float.
const INSERT_MISSING_LEASES: &str = "INSERT INTO live.seat_leases (activation, brand, license_key_id, until) \
    SELECT a.id, l.brand, l.license_key_id, greatest(a.activated_at, since, l.updated_at) + make_interval(secs => seconds) \
    FROM unnest($1::uuid[], $2::timestamptz[], $3::float8[]) AS floating (product, since, seconds) \
    JOIN read.licenses l ON l.product_id = product \
    CROSS JOIN LATERAL (SELECT id, activated_at FROM read.activations \
        WHERE license_key_id = l.license_key_id AND license_id = l.id AND deactivated_at IS NULL OFFSET 0) a \
    WHERE NOT EXISTS (SELECT FROM live.seat_leases WHERE activation = a.id)";

/// Renews the leases of floating seats, and frees the seats whose lease has run out.
#[derive(Clone)]
pub(crate) struct SeatLeases {
    database: Database,
    writer: Writer,
    clock: Clock,
    brands: Brands,
}

impl SeatLeases {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            database: store.database.clone(),
            writer: store.writer.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
        }
    }

    /// Renews the lease of an instance that gets a signed token, as a heartbeat would.
    pub(crate) async fn renew_for_instance(
        &self,
        license: &LicenseRow,
        instance: Digest,
    ) -> Result<Option<Timestamp>> {
        if !self
            .brands
            .with_products(license.brand, [license.product_id])
            .await?
            .has_floating_seats([license.product_id])
        {
            return Ok(None);
        }
        let read = async |db: &mut _| activations::of_instance(db, license, instance).await;
        let activation = self.database.run("instance", read).await?.ok_or(Refusal::NotActivated)?;
        Ok(self.renew(license, activation).await?.map(SeatLease::require_held).transpose()?)
    }

    /// Stores a new seat's first lease, so that background work finds it when it runs out.
    pub(super) async fn start(
        &self,
        license: &LicenseRow,
        activation: VaultId,
        until: Timestamp,
    ) -> Result<()> {
        let sql = "INSERT INTO live.seat_leases (activation, brand, license_key_id, until) VALUES ($1, $2, $3, $4) \
            ON CONFLICT DO NOTHING";
        let insert = sqlx::query(sql).bind(activation.0).bind(license.brand.0).bind(license.license_key_id.0);
        let insert = insert.bind(DateTime::from(until));
        self.database.run("leases", async |db: &mut PgConnection| insert.execute(db).await).await.map(drop)
    }

    /// Renews the lease, unless it has run out. `None` if the product does not float.
    pub(crate) async fn renew(&self, license: &LicenseRow, activation: VaultId) -> Result<Option<SeatLease>> {
        let brand = self.brands.with_products(license.brand, [license.product_id]).await?;
        let Some(terms) = brand.product_by_id(license.product_id)?.lease_terms() else { return Ok(None) };
        self.renew_under(terms, license, activation).await.map(Some)
    }

    pub(super) async fn renew_under(
        &self,
        terms: LeaseTerms,
        license: &LicenseRow,
        activation: VaultId,
    ) -> Result<SeatLease> {
        // A lease is never shortened, since a token may have been signed for its earlier end.
        let sql = "INSERT INTO live.seat_leases AS lease (activation, brand, license_key_id, until) \
            SELECT id, $3, $1, CASE WHEN first_end > now() THEN greatest(first_end, now() + $5) ELSE first_end END \
            FROM read.activations, LATERAL (SELECT greatest(activated_at, $4, $6) + $5) first (first_end) \
            WHERE license_key_id = $1 AND id = $2 AND deactivated_at IS NULL \
            ON CONFLICT (activation) DO UPDATE SET until = CASE WHEN lease.state = 'held' AND lease.until > now() \
                THEN greatest(lease.until, now() + $5) \
                WHEN lease.state = 'held' AND lease.until < $4 THEN excluded.until ELSE lease.until END \
            RETURNING until, state = 'held' AND until > now()";
        let renew =
            sqlx::query_as::<_, (DateTime<Utc>, bool)>(sql).bind(license.license_key_id.0).bind(activation.0);
        let renew = renew
            .bind(license.brand.0)
            .bind(DateTime::from(terms.since))
            .bind(terms.duration)
            .bind(DateTime::from(license.updated_at));
        let renewed =
            self.database.run("heartbeat", async |db: &mut PgConnection| renew.fetch_optional(db).await);
        let (until, is_held) =
            renewed.await?.map_or((self.clock.now(), false), |(until, is_held)| (until.into(), is_held));
        Ok(SeatLease { until, is_held })
    }

    /// Frees the key's seats whose lease has run out, and returns whether any was overdue. It runs no statement at
    /// a brand without floating products.
    pub(crate) async fn lapse_overdue(&self, brand: BrandId, key: KeyId) -> Result<bool> {
        let brand = self.brands.get(brand).await?;
        if brand.floating_products().next().is_none() {
            return Ok(false);
        }
        self.create_missing_leases(&brand, Some(key)).await?;
        self.lapse(brand.id, key).await
    }

    /// Frees lapsed seats in the background, so that lists and history do not wait for the key's next request.
    /// Never returns.
    pub(crate) async fn keep_lapsing(self, leader: LeaderElection, log: Log) {
        let work = || async {
            let mut failure_log = FailureLogger::new("freeing floating seats");
            for pass in (0..PASSES_BETWEEN_MISSING_LEASE_CHECKS).cycle() {
                failure_log.record(self.lapse_everywhere(&log, pass == 0).await);
                tokio::time::sleep(PASS_INTERVAL).await;
            }
        };
        leader.run_as_leader("floating_seats", work).await;
    }

    async fn lapse_everywhere(&self, log: &Log, creates_missing: bool) -> Result<()> {
        if creates_missing {
            for (brand, _) in log.sizes().await? {
                self.create_missing_leases(&*self.brands.get(brand).await?, None).await?;
            }
        }
        let sql = "SELECT brand, license_key_id FROM live.seat_leases \
            WHERE state IN ('held', 'overdue') AND until <= now() LIMIT $1";
        let find = sqlx::query_as::<_, (Uuid, Uuid)>(sql).bind(LAPSES_AT_ONCE);
        let due = self.database.run("leases", async |db: &mut PgConnection| find.fetch_all(db).await).await?;
        let lapses = stream::iter(HashSet::<_>::from_iter(due))
            .map(|(brand, key)| self.lapse(BrandId(brand), KeyId(key)));
        lapses.buffer_unordered(KEYS_AT_ONCE).try_collect::<Vec<_>>().await.map(drop)
    }

    async fn create_missing_leases(&self, brand: &Brand, key: Option<KeyId>) -> Result<()> {
        let (mut products, mut since, mut seconds) = (Vec::new(), Vec::new(), Vec::new());
        for (product, terms) in self.floating_products(brand, key).await? {
            products.push(product.0);
            since.push(DateTime::from(terms.since));
            seconds.push(terms.duration.as_secs_f64());
        }
        if products.is_empty() {
            return Ok(());
        }
        let of_key = if key.is_some() { "l.license_key_id = $4" } else { "$4::uuid IS NULL" };
        let sql = format!("{INSERT_MISSING_LEASES} AND {of_key} ORDER BY a.id ON CONFLICT DO NOTHING");
        let insert = sqlx::query(&sql).bind(products).bind(since).bind(seconds).bind(key.map(Uuid::from));
        self.database.run("leases", async |db: &mut PgConnection| insert.execute(db).await).await.map(drop)
    }

    /// Those that the key, or else the brand, may have seats of.
    async fn floating_products(
        &self,
        brand: &Brand,
        key: Option<KeyId>,
    ) -> Result<Vec<(ProductId, LeaseTerms)>> {
        let Some(key) = key.filter(|_| brand.floating_products().nth(PRODUCTS_SENT_MAX).is_some()) else {
            return Ok(brand.floating_products().collect());
        };
        let products = self.database.run("leases", async |db| licenses::products_on(db, key).await).await?;
        let floating = |id| Some((id, brand.products.get(&id)?.lease_terms()?));
        Ok(products.into_iter().filter_map(floating).collect())
    }

    /// Runs both steps of a lapse for the key's leases that have run out. Returns whether there were any.
    pub(super) async fn lapse(&self, brand: BrandId, key: KeyId) -> Result<bool> {
        let sql = "UPDATE live.seat_leases lease SET state = 'overdue' FROM read.activations a \
            WHERE a.license_key_id = $1 AND a.id = activation AND activation = ANY(ARRAY( \
                SELECT activation FROM live.seat_leases WHERE license_key_id = $1 AND until <= now() AND state <> 'ended' \
                ORDER BY activation LIMIT $2 FOR UPDATE)) \
            RETURNING activation, license_id, instance, until";
        let mark =
            sqlx::query_as::<_, (Uuid, Uuid, String, DateTime<Utc>)>(sql).bind(key.0).bind(LAPSES_AT_ONCE);
        let overdue =
            self.database.run("leases", async |db: &mut PgConnection| mark.fetch_all(db).await).await?;
        if overdue.is_empty() {
            return Ok(false);
        }
        let leases = overdue.into_iter().map(|(id, license, instance, until)| {
            let instance =
                instance.parse().map_err(|_| Error::Internal(format!("activation {id} is damaged")))?;
            Ok(OverdueLease {
                activation_id: VaultId(id),
                license_id: LicenseId(license),
                instance,
                until: until.into(),
            })
        });
        let leases = leases.collect::<Result<Vec<_>>>()?;
        let mut ids = Vec::from_iter(leases.iter().map(|lease| lease.activation_id.0));
        let KeptSeats { superseded, offline } = self
            .writer
            .write(WriteContext::internal(brand, Actor::Server), LapseSeats { key, leases })
            .await?;

        if !offline.is_empty() {
            let (ids, ends): (Vec<_>, Vec<_>) =
                offline.iter().map(|(id, until)| (*id, DateTime::from(*until))).unzip();
            let sql = "UPDATE live.seat_leases SET state = 'held', until = answer.until \
                FROM unnest($1::uuid[], $2::timestamptz[]) AS answer (id, until) WHERE activation = answer.id";
            let extend = sqlx::query(sql).bind(ids).bind(ends);
            self.database.run("leases", async |db: &mut PgConnection| extend.execute(db).await).await?;
        }
        ids.retain(|id| offline.iter().all(|(kept, _)| kept != id));

        // An ended row stays for a while, to refuse a heartbeat that read its activation a moment ago.
        let sql = "WITH released AS (DELETE FROM live.seat_leases WHERE activation = ANY($2)) \
            UPDATE live.seat_leases SET state = 'ended', until = now() WHERE activation = ANY($1) AND activation <> ALL($2)";
        let end = sqlx::query(sql).bind(ids).bind(superseded);
        self.database.run("leases", async |db: &mut PgConnection| end.execute(db).await).await?;
        Ok(true)
    }
}

/// The activations that keep their seats after all.
#[derive(Clone, Default, Serialize, Deserialize)]
struct KeptSeats {
    superseded: Vec<Uuid>,
    /// A machine with no network sends no heartbeat, so its lease lasts until its answer ends.
    offline: Vec<(Uuid, Timestamp)>,
}

struct LapseSeats {
    key: KeyId,
    leases: Vec<OverdueLease>,
}

impl Command for LapseSeats {
    type Outcome = KeptSeats;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.key, None)
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<KeptSeats> {
        let (brand, mut kept) = (work.brand()?.clone(), KeptSeats::default());
        let at = work.instant::<LicenseKey>(self.key);
        for lease in &self.leases {
            let key = work.state::<LicenseKey>(self.key)?;
            if let Some(until) = key.license(lease.license_id)?.offline_until(lease.activation_id, at) {
                kept.offline.push((lease.activation_id.0, until));
                continue;
            }
            match lease.end(key, &brand)? {
                LeaseEnd::Lapsed(command) => {
                    work.execute::<LicenseKey>(self.key, command)?;
                }
                LeaseEnd::Superseded => kept.superseded.push(lease.activation_id.0),
                LeaseEnd::Erased => {}
            }
        }
        Ok(kept)
    }
}

pub(crate) async fn sweep_leases(database: &Database) -> Result<()> {
    database.sweep("live.seat_leases", "state = 'ended' AND until < now() - interval '1 hour'").await
}
