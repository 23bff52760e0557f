//! Licenses as their customers see them.

use std::net::IpAddr;

use ledger_domain::license_key::{Confirmation, KeyCommand, LicenseKey};
use ledger_domain::organization::LicensePriority;
use ledger_domain::{Instance, LicenseId, OrganizationId, Refusal, Status};
use ledger_projections::queries::KeysetPage;
use ledger_projections::queries::licenses::{self, OwnedLicense};
use uuid::Uuid;

use super::title::Title;
use super::{Customer, Membership, OrganizationView};
use crate::licensing::key_or_mask;
use crate::vault::{DownloadValue, Kind, email_lookup};
use crate::write::Unit;
use crate::{ActivationView, Ledger, LicenseView, Page, PageRequest, Result};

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
    pub organization: Option<OrganizationView>,
}

pub struct LicenseDetail {
    pub license: DeliveredLicense,
    pub activations: Page<ActivationView>,
    /// Devices that got a token in the last 24 hours.
    pub sessions: u64,
}

impl Ledger {
    pub async fn holdings(
        &self,
        customer: &Customer,
        picked: Option<OrganizationId>,
        filter: HoldingsFilter,
        page: PageRequest,
    ) -> Result<Holdings> {
        let organization = customer.acting_in(picked)?.organization.id;
        let (wanted, now) = (page.window(), self.now());
        let (mut listed, mut count, mut active) = (Vec::new(), 0, None);
        let mut window = KeysetPage { after: None, limit: LICENSES_READ_AT_ONCE };
        loop {
            let read = async |db: &mut _| licenses::of_organization(db, organization, window).await;
            let found = self.0.database.run("holdings", read).await?;
            let is_last = found.len() < window.limit as usize;
            for owned in found {
                let license = &owned.license;
                window.after = Some(license.id.0);
                // They come oldest first, so among equals the newest wins.
                if let Some(prominence) =
                    LicensePriority::of(license.standing(), license.subscription.is_some(), now)
                    && active.as_ref().is_none_or(|(best, _)| prominence >= *best)
                {
                    active = Some((prominence, owned.clone()));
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
        let brand = self.brand_with(customer.brand.id, products).await?;
        let view = |owned| LicenseView::of(owned, &brand, true, now);
        let licenses = page.cut(listed, |owned| owned.license.id.0).try_map(view)?;
        Ok(Holdings { licenses, count, active_license: active.map(view).transpose()? })
    }

    pub async fn license_detail(
        &self,
        customer: &Customer,
        id: LicenseId,
        page: PageRequest,
    ) -> Result<LicenseDetail> {
        let (owned, _, membership) = self.held_license(customer, id).await?;
        let (view, activations) = self.with_activations(owned, true, page).await?;
        let license = DeliveredLicense::to(membership, view);
        Ok(LicenseDetail { license, activations, sessions: self.session_count(id).await? })
    }

    /// Gives the license as it was at the instant that the log records, for the caller to sign.
    pub async fn record_download(
        &self,
        customer: &Customer,
        id: LicenseId,
        address: IpAddr,
    ) -> Result<DeliveredLicense> {
        let (owned, title, membership) = self.held_license(customer, id).await?;
        let key_id = owned.license.license_key_id;
        let brand = self.brand_with(customer.brand.id, [owned.license.product_id]).await?;
        brand
            .product_by_id(owned.license.product_id)?
            .policies
            .require_license_file_allowed(customer.origin.country)?;
        self.0.download_budget.spend(&key_id)?;
        let key = key_or_mask(owned.key_value.as_deref(), &customer.brand)?;
        let value =
            serde_json::to_string(&DownloadValue { email: customer.email.as_str().to_owned(), address })?;
        let decide = move |unit: &mut Unit<'_>| {
            title.confirm(unit, key_id)?;
            let download = unit.seal(key_id, Kind::Download, value.clone())?;
            unit.execute::<LicenseKey>(key_id, KeyCommand::RecordDownload { license_id: id, download })?;
            LicenseView::decided(unit, (key_id, id), &key, owned.customer_email.as_deref())
        };
        let author = customer.author(membership);
        let view = self.write(author.without_receipt(), title.streams(customer, key_id), decide).await?;
        Ok(DeliveredLicense::to(membership, view))
    }

    pub async fn free_own_seat(
        &self,
        customer: &Customer,
        license: LicenseId,
        public_id: Uuid,
    ) -> Result<ActivationView> {
        let (owned, title, membership) = self.held_license(customer, license).await?;
        let key_id = owned.license.license_key_id;
        let found =
            self.find_activation(public_id).await?.filter(|found| found.activation.license_id == license);
        let permit = move |unit: &mut Unit<'_>| {
            title.confirm(unit, key_id)?.require_owner()?;
            Ok(Confirmation::NotNeeded)
        };
        let (author, reads) = (customer.author(membership), title.streams(customer, key_id));
        self.free_seat(author, reads, found.ok_or(Refusal::ActivationNotFound)?.activation, None, permit)
            .await
    }

    /// Those of a license's seats that are held on a site's host.
    pub async fn own_seats_on_host(
        &self,
        customer: &Customer,
        id: LicenseId,
        site: &Instance,
        limit: u32,
    ) -> Result<Vec<ActivationView>> {
        let key = (customer.brand.id, self.held_license(customer, id).await?.0.license.license_key_id);
        let mut seats = self.activations_on_host(key, site, limit, true).await?;
        seats.retain(|seat| seat.license_id == id && seat.deactivated_at.is_none());
        Ok(seats)
    }

    /// The customer's own and those of all their organizations, oldest first.
    pub async fn licenses_within_reach(
        &self,
        customer: &Customer,
        page: PageRequest,
    ) -> Result<Page<LicenseView>> {
        let (brand, address) = (customer.brand.id, email_lookup(customer.email.as_str()));
        let organizations = Vec::from_iter(customer.memberships.iter().map(|one| one.organization.id));
        let read = async |db: &mut _| {
            licenses::accessible_to_customer(db, brand, &address, &organizations, page.window()).await
        };
        let found = self.0.database.run("holdings", read).await?;
        let products = Vec::from_iter(found.iter().map(|owned| owned.license.product_id));
        let (brand, now) = (self.brand_with(brand, products).await?, self.now());
        page.cut(found, |owned| owned.license.id.0).try_map(|owned| LicenseView::of(owned, &brand, true, now))
    }

    async fn held_license<'c>(
        &self,
        customer: &'c Customer,
        id: LicenseId,
    ) -> Result<(OwnedLicense, Title, Option<&'c Membership>)> {
        let brand = customer.brand.id;
        let found = self.0.database.run("license", async |db| licenses::one(db, brand, id).await).await?;
        let (title, membership) = customer.title_to(found.as_ref())?;
        Ok((found.ok_or(Refusal::LicenseNotFound)?, title, membership))
    }
}

impl DeliveredLicense {
    fn to(membership: Option<&Membership>, view: LicenseView) -> Self {
        Self { view, organization: membership.map(|membership| membership.organization.clone()) }
    }
}
