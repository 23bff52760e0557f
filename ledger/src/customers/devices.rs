//! The right of one instance to run offline for a while, which an interface then signs.

use ledger_domain::brand::Scope;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{Components, Digest, Instance, LicenseId, Metadata, Refusal, Timestamp};
use sqlx::PgConnection;

use super::Customer;
use crate::database::Database;
use crate::write::Unit;
use crate::{FoundKey, Holder, Ledger, LicenseRow, NewActivation, ProductLabel, Result};

pub struct DeviceRequest {
    pub instance: Instance,
    pub product_slug: Option<String>,
    /// Without one, the product checks the token's `allowed_versions` itself.
    pub version: Option<String>,
    /// Counts only where the request may take a seat.
    pub components: Components,
}

pub struct Grant {
    pub key: String,
    pub license: LicenseRow,
    pub product: ProductLabel,
    pub issued_at: Timestamp,
    pub valid_until: Timestamp,
}

impl Ledger {
    /// For a member's device, which takes a seat unless it has one. `key` comes from [`Ledger::find_current_key`].
    pub async fn grant_to_member(
        &self,
        customer: &Customer,
        key: &FoundKey,
        request: DeviceRequest,
    ) -> Result<Grant> {
        let DeviceRequest { instance, product_slug, version, components } = request;
        let membership = customer.holding(key.0.organization)?;
        let (key_id, title, digest) = (key.0.id, membership.title(), key.0.value.instance_digest(&instance));
        let permit = move |unit: &mut Unit<'_>, license_id| {
            title.confirm(unit, key_id)?;
            let at = unit.instant::<LicenseKey>(key_id);
            let license = unit.state::<LicenseKey>(key_id)?.license(license_id)?;
            license.standing().require_usable(at)?;
            Ok(version.iter().try_for_each(|version| license.terms.require_version(version))?)
        };
        let new = NewActivation { instance, product_slug, metadata: Metadata::default(), components };
        let (author, reads) = (customer.author(Some(membership)), title.streams(customer, key_id));
        // Having signed in stands for any API key that the product requires.
        let seated = self.take_seat(author, reads, key, new, Some(Scope::Brand), permit).await?;
        self.grant(key, seated.license, seated.product, digest, seated.at).await
    }

    /// For an instance that is active. `key` comes from [`Ledger::find_current_key`].
    pub async fn grant_to_instance(
        &self,
        holder: &Holder,
        key: &FoundKey,
        request: DeviceRequest,
    ) -> Result<Grant> {
        let DeviceRequest { instance, product_slug, version, .. } = request;
        let status = self.status(holder, key, product_slug.as_deref(), Some(&instance)).await?;
        let meant = status.meant()?;
        let now = self.now();
        meant.license.standing().require_usable(now)?;
        let brand = self.brand_with(meant.license.brand, [meant.product.id]).await?;
        brand.product_by_id(meant.product.id)?.policies.require_country_allowed(holder.country())?;
        version.iter().try_for_each(|version| meant.license.terms.require_version(version))?;
        if meant.activated != Some(true) {
            return Err(Refusal::NotActivated.into());
        }
        self.grant(
            key,
            meant.license.clone(),
            meant.product.clone(),
            key.0.value.instance_digest(&instance),
            now,
        )
        .await
    }

    async fn grant(
        &self,
        key: &FoundKey,
        license: LicenseRow,
        product: ProductLabel,
        instance: Digest,
        at: Timestamp,
    ) -> Result<Grant> {
        let leased_until = self.renew_lease_of_instance(&license, instance).await?;
        // To the minute, so that a device that asks again and again costs no write.
        let sql = "INSERT INTO live.device_sessions AS session (license_id, instance, seen_at) \
            SELECT $1, $2, date_trunc('minute', now()) WHERE NOT EXISTS (SELECT FROM live.device_sessions \
                WHERE license_id = $1 AND instance = $2 AND seen_at = date_trunc('minute', now())) \
            ON CONFLICT (license_id, instance) DO UPDATE SET seen_at = excluded.seen_at";
        let note = sqlx::query(sql).bind(license.id.0).bind(instance.to_string());
        self.0.database.run("session", async |db: &mut PgConnection| note.execute(db).await).await?;

        let (issued_at, valid_until) =
            (at.whole_seconds(), license.standing().offline_until(at, leased_until));
        Ok(Grant { key: key.0.value.key.clone(), license, product, issued_at, valid_until })
    }

    /// A device whose seat was freed no longer counts.
    pub(super) async fn session_count(&self, license: LicenseId) -> Result<u64> {
        let sql = "SELECT count(*) FROM live.device_sessions JOIN read.activations USING (license_id, instance) \
            WHERE license_id = $1 AND deactivated_at IS NULL AND seen_at > now() - interval '24 hours'";
        let count = sqlx::query_scalar::<_, i64>(sql).bind(license.0);
        Ok(self
            .0
            .database
            .run("sessions", async |db: &mut PgConnection| count.fetch_one(db).await)
            .await?
            .cast_unsigned())
    }
}

pub(crate) async fn sweep_sessions(database: &Database) -> Result<()> {
    database.sweep("live.device_sessions", "seen_at < now() - interval '24 hours'").await
}
