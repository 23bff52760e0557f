//! Decides how long a device may run offline. The API signs the resulting grant as a token.

use ledger_domain::license_key::KeyAccess;
use ledger_domain::{Components, Digest, Instance, KeyId, Metadata, Refusal, Timestamp};
use ledger_store::{Budget, Clock, Database, Result, Store};
use sqlx::PgConnection;

use super::customer::Customer;
use crate::LicenseRow;
use crate::catalog::Brands;
use crate::identity::Holder;
use crate::licensing::{FoundKey, NewActivation, ProductLabel, Requester, SeatLeases, Seats, StatusChecks};

pub struct DeviceRequest {
    pub instance: Instance,
    pub product_slug: Option<String>,
    /// Without one, the product checks the token's `allowed_versions` itself.
    pub version: Option<String>,
    /// Used only where the request may take a seat.
    pub components: Components,
}

/// A device's permission to run offline until `valid_until`.
pub struct Grant {
    pub key: String,
    pub license: LicenseRow,
    pub product: ProductLabel,
    pub issued_at: Timestamp,
    pub valid_until: Timestamp,
}

/// Grants devices their time offline.
#[derive(Clone)]
pub struct Devices {
    pub(super) database: Database,
    clock: Clock,
    pub(super) brands: Brands,
    pub(super) seats: Seats,
    status: StatusChecks,
    leases: SeatLeases,
    /// Spent only by a member of the key's organization or by an active instance, and before anything is written.
    pub(super) token_budget: Budget<KeyId>,
}

impl Devices {
    pub(crate) fn new(
        store: &Store,
        brands: &Brands,
        seats: &Seats,
        status: &StatusChecks,
        leases: &SeatLeases,
        token_budget: &Budget<KeyId>,
    ) -> Self {
        Self {
            database: store.database.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            seats: seats.clone(),
            status: status.clone(),
            leases: leases.clone(),
            token_budget: token_budget.clone(),
        }
    }

    /// Grants time to a member's device, which takes a seat unless it has one. `key` must come from
    /// [`Keys::find_current`](crate::licensing::Keys::find_current).
    pub async fn grant_to_member(
        &self,
        customer: &Customer,
        key: &FoundKey,
        request: DeviceRequest,
    ) -> Result<Grant> {
        let DeviceRequest { instance, product_slug, version, components } = request;
        let membership = customer.memberships.holding(key.0.organization)?;
        self.token_budget.spend(&key.0.id)?;
        let digest = key.0.value.instance_digest(&instance);
        let new = NewActivation { instance, product_slug, metadata: Metadata::default(), components };
        let requester = Requester::Member { access: KeyAccess::of_member(membership), version };
        let seat =
            self.seats.take_seat(customer.write_context(Some(membership)), key, new, requester, None).await?;
        let leased_until = seat.leased_until();
        self.grant(key, seat.license, seat.product, digest, seat.at, leased_until).await
    }

    /// Grants time to an instance that is already active. `key` must come from
    /// [`Keys::find_current`](crate::licensing::Keys::find_current).
    pub async fn grant_to_instance(
        &self,
        holder: &Holder,
        key: &FoundKey,
        request: DeviceRequest,
    ) -> Result<Grant> {
        let DeviceRequest { instance, product_slug, version, .. } = request;
        let status = self.status.check(holder, key, product_slug.as_deref(), Some(&instance)).await?;
        let selected = status.select_license()?;
        let now = self.clock.now();
        selected.license.standing().require_usable(now)?;
        let brand = self.brands.with_products(selected.license.brand, [selected.product.id]).await?;
        brand.product_by_id(selected.product.id)?.policies.require_country_allowed(holder.country())?;
        version.iter().try_for_each(|version| selected.license.terms.require_version(version))?;
        if selected.activated != Some(true) {
            return Err(Refusal::NotActivated.into());
        }
        self.token_budget.spend(&key.0.id)?;
        let digest = key.0.value.instance_digest(&instance);
        let leased_until = self.leases.renew_for_instance(&selected.license, digest).await?;
        self.grant(key, selected.license.clone(), selected.product.clone(), digest, now, leased_until).await
    }

    async fn grant(
        &self,
        key: &FoundKey,
        license: LicenseRow,
        product: ProductLabel,
        instance: Digest,
        at: Timestamp,
        leased_until: Option<Timestamp>,
    ) -> Result<Grant> {
        // `seen_at` is rounded to the minute, so a device that asks repeatedly causes at most one write a minute.
        let sql = "INSERT INTO live.device_sessions AS session (license_id, instance, seen_at) \
            SELECT $1, $2, date_trunc('minute', now()) WHERE NOT EXISTS (SELECT FROM live.device_sessions \
                WHERE license_id = $1 AND instance = $2 AND seen_at = date_trunc('minute', now())) \
            ON CONFLICT (license_id, instance) DO UPDATE SET seen_at = excluded.seen_at";
        let note = sqlx::query(sql).bind(license.id.0).bind(instance.to_string());
        self.database.run("session", async |db: &mut PgConnection| note.execute(db).await).await?;

        let days = self
            .brands
            .with_products(license.brand, [product.id])
            .await?
            .product_by_id(product.id)?
            .offline
            .days;
        let (issued_at, valid_until) =
            (at.whole_seconds(), license.standing().offline_until(at, days, leased_until));
        Ok(Grant { key: key.0.value.key.clone(), license, product, issued_at, valid_until })
    }
}

/// Counts the devices that got a token in the last 24 hours and still hold their seat.
pub(super) async fn session_count(database: &Database, license: &LicenseRow) -> Result<u64> {
    let sql = "SELECT count(*) FROM live.device_sessions JOIN read.activations USING (license_id, instance) \
        WHERE license_key_id = $2 AND license_id = $1 AND deactivated_at IS NULL AND seen_at > now() - interval '24 hours'";
    let count = sqlx::query_scalar::<_, i64>(sql).bind(license.id.0).bind(license.license_key_id.0);
    Ok(database
        .run("sessions", async |db: &mut PgConnection| count.fetch_one(db).await)
        .await?
        .cast_unsigned())
}

pub(crate) async fn sweep_device_sessions(database: &Database) -> Result<()> {
    database.sweep("live.device_sessions", "seen_at < now() - interval '24 hours'").await
}
