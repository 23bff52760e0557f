//! Takes the request files and return files of machines with no network, from whoever carries them.

use ledger_domain::license_key::KeyAccess;
use ledger_domain::license_key::RequestNonces;
use ledger_domain::{Metadata, Refusal};
use ledger_projections::queries::licenses;
use ledger_store::{Error, Result, WriteContext};

use super::{Customer, Devices, Grant};
use crate::identity::Holder;
use crate::licensing::{
    ActivationView, Confirmed, FoundKey, FreedBy, NewActivation, OfflineDevice, OfflineRequest, Requester,
};

/// Who sends a machine's file.
#[derive(Clone, Copy)]
pub enum Uploader<'caller> {
    /// Whoever has the file, or the brand.
    Holder(&'caller Holder),
    Customer(&'caller Customer),
}

impl Devices {
    /// Takes a seat unless the device has one, and records that it is offline until the grant ends.
    pub async fn grant_offline(
        &self,
        uploader: Uploader<'_>,
        key: &FoundKey,
        request: OfflineRequest,
    ) -> Result<Grant> {
        let OfflineRequest { device, previous_nonce, version, components } = request;
        self.require_brand(key, &device).await?;
        let (context, requester) = match uploader {
            Uploader::Holder(holder) => (
                holder.write_context(key.0.brand, key.0.id),
                Requester::Uploader { scope: holder.scope(), version },
            ),
            Uploader::Customer(customer) => {
                let (context, access) = self.access_of(customer, key).await?;
                (context, Requester::Member { access, version })
            }
        };
        let OfflineDevice { instance, product_slug, nonce, .. } = device;
        let new = NewActivation { instance, product_slug, metadata: Metadata::default(), components };
        let nonces = RequestNonces { nonce, previous: previous_nonce };
        let seat = self.seats.take_seat(context, key, new, requester, Some(nonces)).await?;
        let answer =
            seat.answer.ok_or_else(|| Error::Internal("an offline seat has no answer".to_owned()))?;
        // A request that wrote an event has spent the budget of activations.
        if answer.is_repeat {
            self.token_budget.spend(&key.0.id)?;
        }
        Ok(Grant {
            key: key.0.value.key.clone(),
            license: seat.license,
            product: seat.product,
            issued_at: seat.at.whole_seconds(),
            valid_until: answer.valid_until,
        })
    }

    /// Frees the device's seat. A repeat gets the same answer.
    pub async fn accept_return(
        &self,
        uploader: Uploader<'_>,
        key: &FoundKey,
        device: &OfflineDevice,
        confirmed: Option<Confirmed>,
    ) -> Result<ActivationView> {
        self.require_brand(key, device).await?;
        let (context, by) = match uploader {
            Uploader::Holder(holder) => (
                holder.write_context(key.0.brand, key.0.id),
                FreedBy::KeyHolder { scope: holder.scope(), confirmed },
            ),
            Uploader::Customer(customer) => {
                let (context, access) = self.access_of(customer, key).await?;
                (context, FreedBy::Customer(access))
            }
        };
        self.seats.return_seat(context, key, device, by).await
    }

    /// The device would refuse another brand's answer, so it must not take a seat there.
    async fn require_brand(&self, FoundKey(key): &FoundKey, device: &OfflineDevice) -> Result<()> {
        let is_own = self.brands.get(key.brand).await?.slug == device.brand;
        if is_own { Ok(()) } else { Err(Refusal::LicenseNotFound.into()) }
    }

    async fn access_of(&self, customer: &Customer, key: &FoundKey) -> Result<(WriteContext, KeyAccess)> {
        let keys = [key.id()];
        let read = async |db: &mut _| licenses::on_keys(db, customer.brand.id, &keys, 1).await;
        let (access, membership) = customer.access_to(self.database.run("license", read).await?.first())?;
        Ok((customer.write_context(membership), access))
    }
}
