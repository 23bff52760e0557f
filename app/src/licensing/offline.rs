//! Taking a seat offline by a request file, and freeing it by a return file.

use ledger_domain::license_key::{Confirmation, KeyCommand, LicenseKey, RequestNonces};
use ledger_domain::{Components, Digest, Instance, KeyId, LicenseId, Timestamp};
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
use serde::{Deserialize, Serialize};

use super::Seats;
use super::deactivation::{FreedBy, InstanceSeat};
use super::key_access::{key_streams, role_on_key};
use super::keys::FoundKey;
use super::views::ActivationView;

/// The device that wrote a file, and the secret that it holds.
#[derive(Clone)]
pub struct OfflineDevice {
    /// Its slug.
    pub brand: String,
    pub product_slug: Option<String>,
    pub instance: Instance,
    /// The SHA-256 of the secret.
    pub nonce: Digest,
}

pub struct OfflineRequest {
    pub device: OfflineDevice,
    /// See [`RequestNonces::previous`].
    pub previous_nonce: Option<Digest>,
    pub version: Option<String>,
    pub components: Components,
}

/// What is to be signed for a request file.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct OfflineAnswer {
    pub valid_until: Timestamp,
    /// The log had recorded as much already.
    pub is_repeat: bool,
}

/// Follows an instance's activation, for a request file's nonce and the days that its answer may last.
pub(super) fn take_offline(
    work: &mut UnitOfWork,
    (key, license_id, instance): (KeyId, LicenseId, Digest),
    (nonces, days): (RequestNonces, u32),
) -> Result<OfflineAnswer> {
    let at = work.instant::<LicenseKey>(key);
    let standing = work.state::<LicenseKey>(key)?.license(license_id)?.standing();
    let valid_until = standing.offline_until(at, days, None);
    let command = KeyCommand::TakeOffline { license_id, instance, nonces, valid_until };
    Ok(OfflineAnswer { valid_until, is_repeat: !work.execute::<LicenseKey>(key, command)? })
}

impl Seats {
    pub(crate) async fn return_seat(
        &self,
        context: WriteContext,
        FoundKey(key): &FoundKey,
        device: &OfflineDevice,
        by: FreedBy,
    ) -> Result<ActivationView> {
        let seat = InstanceSeat::returned(by.scope(), key, device);
        let (instance, nonce) = (seat.instance, device.nonce);
        let (license, at) = self.writer.write_idempotent(context, ReturnSeat { seat, nonce, by }).await?;
        self.last_freed(key, &[license], instance, at).await
    }
}

/// Its outcome says where to read the freed seat: on which license, and up to which instant.
struct ReturnSeat {
    seat: InstanceSeat,
    nonce: Digest,
    by: FreedBy,
}

impl Command for ReturnSeat {
    type Outcome = (LicenseId, Timestamp);

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.seat.key_id, self.by.access())
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Self::Outcome> {
        let InstanceSeat { key_id, instance, .. } = self.seat;
        let (brand, at) = (work.brand()?.clone(), work.instant::<LicenseKey>(key_id));
        let (license, _) = self.seat.license(&brand, work.state::<LicenseKey>(key_id)?, at)?;
        let (license_id, product) = (license.id, brand.product_by_id(license.product_id)?);
        let confirmation = match self.by {
            // Any member may do what the key alone allows. Where that needs a code, only an owner may.
            FreedBy::Customer(access) if !product.wants_confirmation(None) => {
                role_on_key(work, key_id, access)?;
                Confirmation::NotNeeded
            }
            _ => self.by.authorize(work, key_id, license_id)?,
        };
        let command = KeyCommand::Return { license_id, instance, nonce: self.nonce, confirmation };
        work.execute::<LicenseKey>(key_id, command)?;
        Ok((license_id, at))
    }
}
