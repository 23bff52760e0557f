//! Corrects the seats of a license whose import from Easy Digital Downloads (EDD) counted more than EDD did: local
//! sites, if the product had no free staging sites then, and the ends of addresses that the first release split.

use ledger_domain::brand::{Brand, Policies};
use ledger_domain::license_key::{ActivationRequest, Confirmation, KeyCommand, LicenseKey};
use ledger_domain::vault::{ActivationValue, Kind, public_activation_id};
use ledger_domain::{Actor, Instance, KeyId};
use ledger_projections::queries::{KeysetPage, activations};
use ledger_projections::{ActivationRow, LicenseRow};
use ledger_store::{Command, RequestContext, Result, StreamId, UnitOfWork, Vault, WriteContext};

use crate::Importer;

/// Imported sites are a license's oldest, and only this many are looked at.
const SITES_READ_MAX: u32 = 1_000;

impl Importer {
    /// Makes those sites free staging sites, as far as the product allows, for the key's holder who needs a seat.
    /// Returns whether that freed one.
    pub async fn recount_edd_seats(
        &self,
        brand: &Brand,
        license: &LicenseRow,
        request: RequestContext,
    ) -> Result<bool> {
        if brand.product_by_id(license.product_id)?.policies.free_staging_sites == 0 {
            return Ok(false);
        }
        let (key, oldest) = (license.license_key_id, KeysetPage { after: None, limit: SITES_READ_MAX });
        let read = async |db: &mut _| activations::active(db, key, license.id, oldest).await;
        let active = self.database.run("activation", read).await?;
        let (mut sites, mut follows_a_part) = (Vec::new(), false);
        for found in active.into_iter().filter(|found| found.activation.activated_at == license.created_at) {
            let value: ActivationValue = serde_json::from_str(&found.value)?;
            let is_free = Instance::parse(&value.instance_identifier)
                .is_ok_and(|site| site.is_local_at_edd() || follows_a_part && site.is_staging_site());
            // EDD ends every address with a slash.
            follows_a_part = !value.instance_identifier.ends_with('/');
            if is_free && !found.activation.is_staging {
                sites.push((found.activation, value));
            }
        }
        if sites.is_empty() {
            return Ok(false);
        }
        let context = WriteContext { brand: brand.id, actor: Actor::KeyHolder(key), request };
        self.writer.write(context, MakeStaging { key, sites }).await
    }
}

/// Frees each site's seat and activates it again as a staging site, in one commit.
struct MakeStaging {
    key: KeyId,
    sites: Vec<(ActivationRow, ActivationValue)>,
}

impl Command for MakeStaging {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND, StreamId::of::<LicenseKey>(self.key)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        for (site, value) in &self.sites {
            let ActivationRow { id: activation_id, license_id, instance, .. } = *site;
            let license = work.state::<LicenseKey>(self.key)?.license(license_id)?;
            let (product, staging_sites) = (license.product_id, license.staging_sites);
            let free_staging_sites = work.brand()?.product_by_id(product)?.policies.free_staging_sites;
            let (confirmation, reason) = (Confirmation::NotNeeded, None);
            let free = KeyCommand::Deactivate { license_id, instance, activation_id, confirmation, reason };
            if staging_sites >= free_staging_sites || !work.execute::<LicenseKey>(self.key, free)? {
                continue;
            }
            let id = Vault::new_id();
            let value =
                ActivationValue { public_id: public_activation_id(id, rand::random()), ..value.clone() };
            let record =
                work.put_in_vault_as(id, self.key, Kind::Activation, serde_json::to_string(&value)?)?;
            let request =
                Box::new(ActivationRequest { instance, record, is_staging_site: true, ..Default::default() });
            // The site was admitted by its import, so no other policy applies.
            let policies = Policies { free_staging_sites, ..Policies::default() };
            work.execute::<LicenseKey>(self.key, KeyCommand::Activate { license_id, request, policies })?;
        }
        Ok(work.has_appended())
    }
}
