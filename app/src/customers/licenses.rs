//! Licenses as their customers see them.

use ledger_domain::license_key::KeyAccess;
use ledger_domain::organization::{LicensePriority, Membership, OrganizationSummary};
use ledger_domain::vault::email_lookup;
use ledger_domain::{Instance, KeyId, LicenseId, OrganizationId, Refusal, Status};
use ledger_projections::queries::licenses::OwnedLicense;
use ledger_projections::queries::{KeysetPage, licenses};
use ledger_store::{Budget, Clock, Database, Result, Store, Writer};
use uuid::Uuid;

use super::customer::Customer;
use super::devices::session_count;
use crate::catalog::Brands;
use crate::licensing::{
    ActivationView, Deactivate, FreedBy, LicenseQueries, LicenseView, Seats, find_activation,
};
use crate::{Page, Pagination};

const LICENSES_READ_AT_ONCE: u32 = 1_000;

#[derive(Default)]
pub struct OrganizationLicenseFilter {
    /// Keeps the licenses whose status is `valid` or, with `false`, the others.
    pub is_active: Option<bool>,
    /// Matched in any letter case.
    pub tier: Option<String>,
}

pub struct OrganizationLicenses {
    pub licenses: Page<LicenseView>,
    /// The number of licenses that pass the filter, on all pages.
    pub count: u64,
    /// The license with the highest [`LicensePriority`], whatever the filter.
    pub active_license: Option<LicenseView>,
}

/// A license, with the organization through which the customer has access to it.
pub struct CustomerLicense {
    pub view: LicenseView,
    /// `None` for a key that the customer holds alone.
    pub organization: Option<OrganizationSummary>,
}

pub struct LicenseDetail {
    pub license: CustomerLicense,
    pub activations: Page<ActivationView>,
    /// Devices that got a token in the last 24 hours.
    pub sessions: u64,
}

/// Shows customers their licenses, and lets them download files and free seats.
#[derive(Clone)]
pub struct CustomerLicenses {
    pub(super) database: Database,
    pub(super) writer: Writer,
    clock: Clock,
    pub(super) brands: Brands,
    queries: LicenseQueries,
    seats: Seats,
    pub(super) download_budget: Budget<KeyId>,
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

    /// The licenses of one organization. `picked` is as in [`Customer::acting_in`].
    pub async fn of_organization(
        &self,
        customer: &Customer,
        picked: Option<OrganizationId>,
        filter: OrganizationLicenseFilter,
        page: Pagination,
    ) -> Result<OrganizationLicenses> {
        let organization = customer.acting_in(picked)?.organization.id;
        let (wanted, now) = (page.rows_to_fetch(), self.clock.now());
        let (mut listed, mut count, mut active) = (Vec::new(), 0, None);
        let mut keyset = KeysetPage { after: None, limit: LICENSES_READ_AT_ONCE };
        loop {
            let read = async |db: &mut _| licenses::of_organization(db, organization, keyset).await;
            let found = self.database.run("holdings", read).await?;
            let is_last = found.len() < keyset.limit as usize;
            for owned in found {
                let license = &owned.license;
                keyset.after = Some(license.id.0);
                // Licenses come oldest first, so among equal priorities the newest wins.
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
                    if keyset.after > wanted.after && listed.len() < wanted.limit as usize {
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
        let licenses = page.select(listed, |owned| owned.license.id.0).try_map(view)?;
        Ok(OrganizationLicenses { licenses, count, active_license: active.map(view).transpose()? })
    }

    pub async fn detail(
        &self,
        customer: &Customer,
        id: LicenseId,
        page: Pagination,
    ) -> Result<LicenseDetail> {
        let (owned, _, membership) = self.accessible_license(customer, id).await?;
        let (view, activations) = self.queries.with_activations(owned, true, page).await?;
        let license = CustomerLicense::new(membership, view);
        let sessions = session_count(&self.database, &license.view.license).await?;
        Ok(LicenseDetail { license, activations, sessions })
    }

    pub async fn free_seat(
        &self,
        customer: &Customer,
        license: LicenseId,
        public_id: Uuid,
    ) -> Result<ActivationView> {
        let (_, access, membership) = self.accessible_license(customer, license).await?;
        let found = find_activation(&self.database, public_id)
            .await?
            .filter(|found| found.activation.license_id == license);
        let activation = found.ok_or(Refusal::ActivationNotFound)?.activation;
        let command = Deactivate { activation, by: FreedBy::Customer(access), reason: None };
        self.seats.free_seat(customer.write_context(membership), command).await
    }

    /// The license's active seats on a site's host.
    pub async fn seats_on_host(
        &self,
        customer: &Customer,
        id: LicenseId,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<ActivationView>> {
        let key = (customer.brand.id, self.accessible_license(customer, id).await?.0.license.license_key_id);
        let mut seats = self.queries.activations_on_host(key, site, limit, true).await?;
        seats.retain(|seat| seat.license_id == id && seat.deactivated_at.is_none());
        Ok(seats)
    }

    /// The customer's own licenses and those of all their organizations, oldest first.
    pub async fn all(&self, customer: &Customer, page: Pagination) -> Result<Page<LicenseView>> {
        let (brand, address) = (customer.brand.id, email_lookup(customer.email.as_str()));
        let organizations = Vec::from_iter(customer.memberships().iter().map(|one| one.organization.id));
        let read = async |db: &mut _| {
            licenses::accessible_to_customer(db, brand, &address, &organizations, page.rows_to_fetch()).await
        };
        let found = self.database.run("holdings", read).await?;
        let products = Vec::from_iter(found.iter().map(|owned| owned.license.product_id));
        let (brand, now) = (self.brands.with_products(brand, products).await?, self.clock.now());
        page.select(found, |owned| owned.license.id.0)
            .try_map(|owned| LicenseView::of(owned, &brand, true, now))
    }

    pub(super) async fn accessible_license<'c>(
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

impl CustomerLicense {
    pub(super) fn new(membership: Option<&Membership>, view: LicenseView) -> Self {
        Self { view, organization: membership.map(|membership| membership.organization.clone()) }
    }
}
