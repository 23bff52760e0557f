//! Recording a customer's download of a license file.

use std::net::IpAddr;

use ledger_domain::brand::Scope;
use ledger_domain::license_key::{KeyAccess, KeyCommand, LicenseKey};
use ledger_domain::vault::{DownloadValue, Kind};
use ledger_domain::{KeyId, LicenseId};
use ledger_store::{Command, Result, StreamId, UnitOfWork};

use super::customer::Customer;
use super::licenses::{CustomerLicense, CustomerLicenses};
use crate::licensing::{KeyValues, LicenseView, key_streams, role_on_key, write_with_key_values};

impl CustomerLicenses {
    /// Records the download of a license file. Returns the license as of that event, for the caller to sign.
    /// `product_slug` is that of the software that the file is for, which must accept the license.
    pub async fn record_download(
        &self,
        customer: &Customer,
        id: LicenseId,
        product_slug: Option<&str>,
        address: IpAddr,
    ) -> Result<CustomerLicense> {
        let (owned, access, membership) = self.accessible_license(customer, id).await?;
        let key_id = owned.license.license_key_id;
        let brand = self.brands.with_products(customer.brand.id, [owned.license.product_id]).await?;
        brand
            .product_by_id(owned.license.product_id)?
            .require_license_file_allowed(customer.request.country)?;
        brand.require_accepted(
            product_slug,
            Some(Scope::Brand),
            owned.license.product_id,
            &owned.license.former_product_ids,
        )?;
        self.download_budget.spend(&key_id)?;
        let command = |values| RecordDownload {
            key_id,
            license_id: id,
            access,
            download: DownloadValue { email: customer.email.as_str().to_owned(), address },
            values,
        };
        let context = customer.write_context(membership).without_idempotency();
        let view = write_with_key_values(&self.writer, &self.database, context, key_id, command).await?;
        Ok(CustomerLicense::new(membership, view))
    }
}

struct RecordDownload {
    key_id: KeyId,
    license_id: LicenseId,
    access: KeyAccess,
    download: DownloadValue,
    values: KeyValues,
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
        self.values.view(work, (key_id, license_id))
    }
}
