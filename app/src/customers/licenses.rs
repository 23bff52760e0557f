//! Licenses as their customers see them.

use std::net::IpAddr;

use ledger_domain::license_key::{KeyAccess, KeyCommand, LicenseKey};
use ledger_domain::organization::{LicensePriority, Membership, OrganizationSummary};
use ledger_domain::vault::{DownloadValue, Kind, email_lookup};
use ledger_domain::{Instance, KeyId, LicenseId, OrganizationId, Refusal, Status};
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_projections::queries::{KeysetPage, licenses};
use ledger_store::{Budget, Clock, Command, Database, Result, Store, StreamId, UnitOfWork, Writer};
use uuid::Uuid;

use super::customer::Customer;
use super::devices::session_count;
use crate::catalog::Brands;
use crate::licensing::{
    ActivationView, Deactivate, FreedBy, LicenseQueries, LicenseView, Seats, find_activation, key_or_mask,
    key_streams, role_on_key,
};
use crate::{Page, Pagination};

const LICENSES_READ_AT_ONCE: u32 = 1_000;

#[derive(Default)]
pub struct HoldingsFilter {
    /// Whether the status is `valid`.
    pub is_active: Option<bool>,
    /// In any letter case.
    pub tier: Option<String>,
}

pub struct Holdings {
    pub licenses: Page<LicenseView>,
    /// Of all that pass the filter.
    pub count: u64,
    /// Whatever the filter.
    pub active_license: Option<LicenseView>,
}

pub struct DeliveredLicense {
    pub view: LicenseView,
    /// `None` for a key that the customer holds alone.
    pub organization: Option<OrganizationSummary>,
}

pub struct LicenseDetail {
    pub license: DeliveredLicense,
    pub activations: Page<ActivationView>,
    /// Devices that got a token in the last 24 hours.
    pub sessions: u64,
}

/// Shows customers their licenses, and lets them download files and free seats.
#[derive(Clone)]
pub struct CustomerLicenses {
    database: Database,
    writer: Writer,
    clock: Clock,
    brands: Brands,
    queries: LicenseQueries,
    seats: Seats,
    download_budget: Budget<KeyId>,
}

impl CustomerLicenses {
    pub(crate) fn new(
        store: &Store,
        brands: &Brands,
        queries: &LicenseQueries,
        seats: &Seats,
        download_budget: &Budget<KeyId>,
    ) -> Self {
        Self {
            database: store.database.clone(),
            writer: store.writer.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            queries: queries.clone(),
            seats: seats.clone(),
            download_budget: download_budget.clone(),
        }
    }

    pub async fn holdings(
        &self,
        customer: &Customer,
        picked: Option<OrganizationId>,
        filter: HoldingsFilter,
        page: Pagination,
    ) -> Result<Holdings> {
        let organization = customer.acting_in(picked)?.organization.id;
        let (wanted, now) = (page.window(), self.clock.now());
        let (mut listed, mut count, mut active) = (Vec::new(), 0, None);
        let mut window = KeysetPage { after: None, limit: LICENSES_READ_AT_ONCE };
        loop {
            let read = async |db: &mut _| licenses::of_organization(db, organization, window).await;
            let found = self.database.run("holdings", read).await?;
            let is_last = found.len() < window.limit as usize;
            for owned in found {
                let license = &owned.license;
                window.after = Some(license.id.0);
                // They come oldest first, so among equals the newest wins.
                if let Some(priority) =
                    LicensePriority::of(license.standing(), license.subscription.is_some(), now)
                    && active.as_ref().is_none_or(|(best, _)| priority >= *best)
                {
                    active = Some((priority, owned.clone()));
                }
                if filter.is_active.is_none_or(|wanted| wanted == (license.status == Status::Valid))
                    && filter
                        .tier
                        .as_ref()
                        .is_none_or(|tier| tier.to_lowercase() == license.terms.tier.to_lowercase())
                {
                    count += 1;
                    if window.after > wanted.after && listed.len() < wanted.limit as usize {
                        listed.push(owned);
                    }
                }
            }
            if is_last {
                break;
            }
        }
        let active = active.map(|(_, owned)| owned);
        let products = Vec::from_iter(listed.iter().chain(&active).map(|owned| owned.license.product_id));
        let brand = self.brands.with_products(customer.brand.id, products).await?;
        let view = |owned| LicenseView::of(owned, &brand, true, now);
        let licenses = page.cut(listed, |owned| owned.license.id.0).try_map(view)?;
        Ok(Holdings { licenses, count, active_license: active.map(view).transpose()? })
    }

    pub async fn detail(
        &self,
        customer: &Customer,
        id: LicenseId,
        page: Pagination,
    ) -> Result<LicenseDetail> {
        let (owned, _, membership) = self.held_license(customer, id).await?;
        let (view, activations) = self.queries.with_activations(owned, true, page).await?;
        let license = DeliveredLicense::to(membership, view);
        Ok(LicenseDetail { license, activations, sessions: session_count(&self.database, id).await? })
    }

    /// Gives the license as it was at the instant that the log records, for the caller to sign.
    pub async fn record_download(
        &self,
        customer: &Customer,
        id: LicenseId,
        address: IpAddr,
    ) -> Result<DeliveredLicense> {
        let (owned, access, membership) = self.held_license(customer, id).await?;
        let key_id = owned.license.license_key_id;
        let brand = self.brands.with_products(customer.brand.id, [owned.license.product_id]).await?;
        brand
            .product_by_id(owned.license.product_id)?
            .policies
            .require_license_file_allowed(customer.request.country)?;
        self.download_budget.spend(&key_id)?;
        let command = RecordDownload {
            key_id,
            license_id: id,
            access,
            download: DownloadValue { email: customer.email.as_str().to_owned(), address },
            key: key_or_mask(owned.key_value.as_deref(), &customer.brand)?,
            customer_email: owned.customer_email,
        };
        let view =
            self.writer.write(customer.write_context(membership).without_idempotency(), command).await?;
        Ok(DeliveredLicense::to(membership, view))
    }

    pub async fn free_seat(
        &self,
        customer: &Customer,
        license: LicenseId,
        public_id: Uuid,
    ) -> Result<ActivationView> {
        let (_, access, membership) = self.held_license(customer, license).await?;
        let found = find_activation(&self.database, public_id)
            .await?
            .filter(|found| found.activation.license_id == license);
        let activation = found.ok_or(Refusal::ActivationNotFound)?.activation;
        let command = Deactivate { activation, by: FreedBy::Customer(access), reason: None };
        self.seats.free_seat(customer.write_context(membership), command).await
    }

    /// Those of a license's seats that are held on a site's host.
    pub async fn seats_on_host(
        &self,
        customer: &Customer,
        id: LicenseId,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<ActivationView>> {
        let key = (customer.brand.id, self.held_license(customer, id).await?.0.license.license_key_id);
        let mut seats = self.queries.activations_on_host(key, site, limit, true).await?;
        seats.retain(|seat| seat.license_id == id && seat.deactivated_at.is_none());
        Ok(seats)
    }

    /// The customer's own and those of all their organizations, oldest first.
    pub async fn all(&self, customer: &Customer, page: Pagination) -> Result<Page<LicenseView>> {
        let (brand, address) = (customer.brand.id, email_lookup(customer.email.as_str()));
        let organizations = Vec::from_iter(customer.memberships().iter().map(|one| one.organization.id));
        let read = async |db: &mut _| {
            licenses::accessible_to_customer(db, brand, &address, &organizations, page.window()).await
        };
        let found = self.database.run("holdings", read).await?;
        let products = Vec::from_iter(found.iter().map(|owned| owned.license.product_id));
        let (brand, now) = (self.brands.with_products(brand, products).await?, self.clock.now());
        page.cut(found, |owned| owned.license.id.0).try_map(|owned| LicenseView::of(owned, &brand, true, now))
    }

    async fn held_license<'c>(
        &self,
        customer: &'c Customer,
        id: LicenseId,
    ) -> Result<(OwnedLicense, KeyAccess, Option<&'c Membership>)> {
        let brand = customer.brand.id;
        let found = self.database.run("license", async |db| licenses::one(db, brand, id).await).await?;
        let (access, membership) = customer.access_to(found.as_ref())?;
        Ok((found.ok_or(Refusal::LicenseNotFound)?, access, membership))
    }
}

impl DeliveredLicense {
    fn to(membership: Option<&Membership>, view: LicenseView) -> Self {
        Self { view, organization: membership.map(|membership| membership.organization.clone()) }
    }
}

struct RecordDownload {
    key_id: KeyId,
    license_id: LicenseId,
    access: KeyAccess,
    download: DownloadValue,
    /// This and the address are for the outcome.
    key: String,
    customer_email: Option<String>,
}

impl Command for RecordDownload {
    type Outcome = LicenseView;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.key_id, Some(self.access))
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<LicenseView> {
        let Self { key_id, license_id, access, .. } = *self;
        role_on_key(work, key_id, access)?;
        let download = work.put_in_vault(key_id, Kind::Download, serde_json::to_string(&self.download)?)?;
        work.execute::<LicenseKey>(key_id, KeyCommand::RecordDownload { license_id, download })?;
        LicenseView::decided(work, (key_id, license_id), &self.key, self.customer_email.as_deref())
    }
}
