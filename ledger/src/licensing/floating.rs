//! Floating seats. Heartbeats move a row in `live.seat_leases`, on Postgres's clock; only a lapse is an event.
//!
//! A lapse takes two steps. The row is marked overdue, which no heartbeat can undo, and then the event is appended.
//! Whoever finds an overdue row finishes the second step, so it needs no background work.

use std::collections::HashSet;
use std::time::Duration;

use chrono::{DateTime, Utc};
use futures::{StreamExt, TryStreamExt, stream};
use ledger_domain::brand::{Brand, Product};
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::{BrandId, Digest, KeyId, LicenseId, ProductId, Refusal, Timestamp, VaultId};
use ledger_projections::queries::activations::{self, RecordedActivation};
use sqlx::PgConnection;
use uuid::Uuid;

use super::brand_and_key_streams;
use crate::access::{Actor, Author};
use crate::database::Database;
use crate::write::Unit;
use crate::{Error, Holder, Ledger, LicenseRow, Origin, Result, Trouble};

const LAPSES_AT_ONCE: i64 = 500;
const KEYS_AT_ONCE: usize = 16;
const PASS_INTERVAL: Duration = Duration::from_secs(1);
const PASSES_BETWEEN_ADOPTIONS: u32 = 60;

/// Gives a lease to each active seat that has none, as if it had been leased when it began, or when the policy or its
/// license last changed: a change of plan can make it float.
const ADOPT: &str = "INSERT INTO live.seat_leases (activation, brand, license_key_id, until) \
    SELECT a.id, l.brand, l.license_key_id, greatest(a.activated_at, since, l.updated_at) + make_interval(secs => seconds) \
    FROM unnest($1::uuid[], $2::timestamptz[], $3::float8[]) AS floating (product, since, seconds) \
    JOIN read.licenses l ON l.product_id = product \
    JOIN read.activations a ON a.license_id = l.id AND a.deactivated_at IS NULL \
    WHERE NOT EXISTS (SELECT FROM live.seat_leases WHERE activation = a.id)";

#[derive(Clone, Copy)]
pub(crate) struct SeatLease {
    pub until: Timestamp,
    is_held: bool,
}

impl SeatLease {
    pub(crate) fn require_held(self) -> Result<Timestamp, Refusal> {
        if self.is_held { Ok(self.until) } else { Err(Refusal::NotActivated) }
    }
}

fn floating(brand: &Brand) -> impl Iterator<Item = (&Product, u32)> {
    brand.products.values().filter_map(|product| Some((product, product.policies.lease_seconds?)))
}

pub(super) fn has_floating_seats(brand: &Brand, mut products: impl Iterator<Item = ProductId>) -> bool {
    products.any(|id| brand.products.get(&id).is_some_and(|product| product.policies.lease_seconds.is_some()))
}

impl Ledger {
    /// Until when the seat is leased now; `None` if its product does not float.
    pub async fn heartbeat(&self, holder: &Holder, public_id: Uuid) -> Result<Option<Timestamp>> {
        let found = self.find_activation(public_id).await?.filter(|found| holder.sees(found.brand));
        let RecordedActivation { activation, brand, product_id, .. } =
            found.ok_or(Refusal::ActivationNotFound)?;
        self.brand_with(brand, [product_id])
            .await?
            .product_by_id(product_id)?
            .require_access(holder.scope())?;
        let license = self.license_of_brand(brand, activation.license_id).await?.license;
        license.standing().require_usable(self.now())?;
        if activation.deactivated_at.is_some() {
            return Err(Refusal::NotActivated.into());
        }
        let lease = self.renew_lease(&license, activation.id).await?;
        if lease.is_some_and(|lease| !lease.is_held) {
            self.lapse(brand, license.license_key_id).await?;
        }
        Ok(lease.map(SeatLease::require_held).transpose()?)
    }

    /// As a heartbeat, for an instance that gets a token.
    pub(crate) async fn renew_lease_of_instance(
        &self,
        license: &LicenseRow,
        instance: Digest,
    ) -> Result<Option<Timestamp>> {
        if !has_floating_seats(
            &*self.brand_with(license.brand, [license.product_id]).await?,
            [license.product_id].into_iter(),
        ) {
            return Ok(None);
        }
        let read = async |db: &mut _| activations::of_instance(db, license.id, instance).await;
        let activation = self.0.database.run("instance", read).await?.ok_or(Refusal::NotActivated)?;
        Ok(self.renew_lease(license, activation).await?.map(SeatLease::require_held).transpose()?)
    }

    /// Renews the lease, unless it has run out. `None` if the product does not float.
    pub(crate) async fn renew_lease(
        &self,
        license: &LicenseRow,
        activation: VaultId,
    ) -> Result<Option<SeatLease>> {
        let brand = self.brand_with(license.brand, [license.product_id]).await?;
        let product = brand.product_by_id(license.product_id)?;
        let Some(seconds) = product.policies.lease_seconds else { return Ok(None) };
        // Never shortened, since a token may have been signed for the lease as it was.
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
            .bind(brand.id.0)
            .bind(DateTime::from(product.leased_since))
            .bind(Duration::from_secs(seconds.into()))
            .bind(DateTime::from(license.updated_at));
        let renewed =
            self.0.database.run("heartbeat", async |db: &mut PgConnection| renew.fetch_optional(db).await);
        let (until, is_held) =
            renewed.await?.map_or((self.now(), false), |(until, is_held)| (until.into(), is_held));
        Ok(Some(SeatLease { until, is_held }))
    }

    /// Says whether any seat was freed. It costs no statement at a brand that has no floating product.
    pub(crate) async fn lapse_overdue_seats(&self, brand: BrandId, key: KeyId) -> Result<bool> {
        let brand = self.brand_with_id(brand).await?;
        if floating(&brand).next().is_none() {
            return Ok(false);
        }
        self.adopt(&brand, Some(key)).await?;
        self.lapse(brand.id, key).await
    }

    /// So that lists and history do not wait for the key's next request. Never returns.
    pub(crate) async fn keep_lapsing(self) {
        let work = || async {
            let mut trouble = Trouble::new("freeing floating seats");
            for pass in (0..PASSES_BETWEEN_ADOPTIONS).cycle() {
                trouble.note(self.lapse_everywhere(pass == 0).await);
                tokio::time::sleep(PASS_INTERVAL).await;
            }
        };
        self.on_duty("floating_seats", work).await;
    }

    async fn lapse_everywhere(&self, adopts: bool) -> Result<()> {
        if adopts {
            for (brand, _) in self.log_sizes().await? {
                self.adopt(&*self.brand_with_id(brand).await?, None).await?;
            }
        }
        let sql = "SELECT brand, license_key_id FROM live.seat_leases \
            WHERE state IN ('held', 'overdue') AND until <= now() LIMIT $1";
        let find = sqlx::query_as::<_, (Uuid, Uuid)>(sql).bind(LAPSES_AT_ONCE);
        let due =
            self.0.database.run("leases", async |db: &mut PgConnection| find.fetch_all(db).await).await?;
        let lapses = stream::iter(HashSet::<_>::from_iter(due))
            .map(|(brand, key)| self.lapse(BrandId(brand), KeyId(key)));
        lapses.buffer_unordered(KEYS_AT_ONCE).try_collect::<Vec<_>>().await.map(drop)
    }

    async fn adopt(&self, brand: &Brand, key: Option<KeyId>) -> Result<()> {
        let (mut products, mut since, mut seconds) = (Vec::new(), Vec::new(), Vec::new());
        for (product, lease_seconds) in floating(brand) {
            products.push(product.id.0);
            since.push(DateTime::from(product.leased_since));
            seconds.push(f64::from(lease_seconds));
        }
        if products.is_empty() {
            return Ok(());
        }
        let of_key = if key.is_some() { "l.license_key_id = $4" } else { "$4::uuid IS NULL" };
        let sql = format!("{ADOPT} AND {of_key} ORDER BY a.id ON CONFLICT DO NOTHING");
        let adopt = sqlx::query(&sql).bind(products).bind(since).bind(seconds).bind(key.map(Uuid::from));
        self.0.database.run("leases", async |db: &mut PgConnection| adopt.execute(db).await).await.map(drop)
    }

    async fn lapse(&self, brand: BrandId, key: KeyId) -> Result<bool> {
        let sql = "UPDATE live.seat_leases lease SET state = 'overdue' FROM read.activations a \
            WHERE a.license_key_id = $1 AND a.id = activation AND activation = ANY(ARRAY( \
                SELECT activation FROM live.seat_leases WHERE license_key_id = $1 AND until <= now() AND state <> 'ended' \
                ORDER BY activation LIMIT $2 FOR UPDATE)) \
            RETURNING activation, license_id, instance, until";
        let mark =
            sqlx::query_as::<_, (Uuid, Uuid, String, DateTime<Utc>)>(sql).bind(key.0).bind(LAPSES_AT_ONCE);
        let overdue =
            self.0.database.run("leases", async |db: &mut PgConnection| mark.fetch_all(db).await).await?;
        if overdue.is_empty() {
            return Ok(false);
        }
        let ids = Vec::from_iter(overdue.iter().map(|lease| lease.0));
        let decide = move |unit: &mut Unit<'_>| {
            let mut still_active = Vec::new();
            for (id, license, instance, until) in &overdue {
                let (state, license_id) = (unit.state::<LicenseKey>(key)?, LicenseId(*license));
                let (is_erased, product) = (state.is_erased(), state.license(license_id)?.product_id);
                let product = unit.brand()?.product_by_id(product)?;
                // A lease that ended before the policy last changed gives way to a whole new one.
                if product.policies.lease_seconds.is_none() || Timestamp::from(*until) < product.leased_since
                {
                    still_active.push(*id);
                } else if !is_erased {
                    let instance = instance
                        .parse()
                        .map_err(|_| Error::Internal(format!("activation {id} is damaged")))?;
                    let command = KeyCommand::Lapse {
                        license_id,
                        instance,
                        activation_id: VaultId(*id),
                        leased_until: (*until).into(),
                    };
                    unit.execute::<LicenseKey>(key, command)?;
                }
            }
            Ok(still_active)
        };
        let author = Author { brand, actor: Actor::Ledger, origin: Origin::internal() };
        let released = self.write(author, brand_and_key_streams(brand, key), decide).await?;

        // An ended row stays for a while, to refuse a heartbeat that read its activation a moment ago.
        let sql = "WITH released AS (DELETE FROM live.seat_leases WHERE activation = ANY($2)) \
            UPDATE live.seat_leases SET state = 'ended', until = now() WHERE activation = ANY($1) AND activation <> ALL($2)";
        let end = sqlx::query(sql).bind(ids).bind(released);
        self.0.database.run("leases", async |db: &mut PgConnection| end.execute(db).await).await?;
        Ok(true)
    }
}

pub(crate) async fn sweep_leases(database: &Database) -> Result<()> {
    database.sweep("live.seat_leases", "state = 'ended' AND until < now() - interval '1 hour'").await
}
