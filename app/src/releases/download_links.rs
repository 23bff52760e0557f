//! Signed download links. A link only says who asked for what: whether they may have it is decided when it is used.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_domain::brand::Brand;
use ledger_domain::vault::KeyValue;
use ledger_domain::{BrandId, Digest, FileId, Instance, KeyId, LicenseId, Refusal};
use ledger_projections::queries::{activations, licenses};
use ledger_store::{Budget, Clock, Database, LazyKey, Result, Store};
use ring::hmac;
use uuid::Uuid;

use super::download::DownloadTicket;
use super::files::Files;
use crate::LicenseRow;
use crate::catalog::Brands;
use crate::licensing::{FoundKey, SeatLeases};

const LINK_SECONDS: i64 = 86_400;
/// Stands for whichever site holds a seat.
const ANY_SITE: Digest = Digest([0; 32]);

struct Link {
    brand: BrandId,
    license: LicenseId,
    file: FileId,
    instance: Digest,
    expires_at_second: i64,
}

impl Link {
    fn to_bytes(&self) -> Vec<u8> {
        let ids = [self.brand.0, self.license.0, self.file.0].map(Uuid::into_bytes).concat();
        [&ids[..], &self.instance.0, &self.expires_at_second.to_be_bytes()].concat()
    }

    /// Also returns the remaining bytes, which are the signature.
    fn from_bytes(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (brand, rest) = bytes.split_first_chunk()?;
        let (license, rest) = rest.split_first_chunk()?;
        let (file, rest) = rest.split_first_chunk()?;
        let (instance, rest) = rest.split_first_chunk()?;
        let (second, rest) = rest.split_first_chunk()?;
        let link = Self {
            brand: BrandId(Uuid::from_bytes(*brand)),
            license: LicenseId(Uuid::from_bytes(*license)),
            file: FileId(Uuid::from_bytes(*file)),
            instance: Digest(*instance),
            expires_at_second: i64::from_be_bytes(*second),
        };
        Some((link, rest))
    }

    /// The key's text is signed but not sent, so a link does not reveal the key, and stops working when the key is
    /// replaced.
    fn signed_text(&self, key: &str) -> Vec<u8> {
        [&self.to_bytes(), key.as_bytes()].concat()
    }
}

/// Signs download links, and checks them when they are used.
#[derive(Clone)]
pub struct DownloadLinks {
    database: Database,
    clock: Clock,
    brands: Brands,
    leases: SeatLeases,
    download_budget: Budget<KeyId>,
    files: Files,
    key: LazyKey<hmac::Key>,
}

impl DownloadLinks {
    pub(crate) fn new(
        store: &Store,
        brands: &Brands,
        leases: &SeatLeases,
        download_budget: &Budget<KeyId>,
        files: &Files,
    ) -> Self {
        Self {
            database: store.database.clone(),
            clock: store.clock.clone(),
            brands: brands.clone(),
            leases: leases.clone(),
            download_budget: download_budget.clone(),
            files: files.clone(),
            key: LazyKey::new(&store.keys, |keys| {
                Ok(hmac::Key::new(hmac::HMAC_SHA256, &keys.secret("downloads.key")?))
            }),
        }
    }

    pub(crate) fn load_key(&self) -> Result<()> {
        self.key.get().map(drop)
    }

    /// Signs a link's token. Without an `instance`, the link works while any site holds a seat.
    pub fn token(
        &self,
        FoundKey(key): &FoundKey,
        license: &LicenseRow,
        instance: Option<&Instance>,
        file: FileId,
    ) -> Result<String> {
        let link = Link {
            brand: key.brand,
            license: license.id,
            file,
            instance: instance.map_or(ANY_SITE, |instance| key.value.instance_digest(instance)),
            expires_at_second: self.clock.now().micros() / 1_000_000 + LINK_SECONDS,
        };
        let tag = hmac::sign(self.key.get()?, &link.signed_text(&key.value.key));
        // In hex, since electron-updater picks a file by looking for words such as `x64` in its URL.
        Ok(hex::encode([&link.to_bytes(), tag.as_ref()].concat()))
    }

    pub async fn redeem(&self, token: &str) -> Result<DownloadTicket> {
        let wrong =
            || Refusal::unauthorized("This download link is wrong or has run out; check for updates again");
        // Sites cache links, so those that an earlier release gave in Base64 outlive an upgrade.
        let bytes =
            hex::decode(token).or_else(|_| BASE64_URL_SAFE_NO_PAD.decode(token)).map_err(|_| wrong())?;
        let is_fresh =
            |(link, _): &(Link, _)| link.expires_at_second >= self.clock.now().micros() / 1_000_000;
        let (link, tag) = Link::from_bytes(&bytes).filter(is_fresh).ok_or_else(wrong)?;
        let read = async |db: &mut _| licenses::one(db, link.brand, link.license).await;
        let owned = self.database.run("license", read).await?.ok_or_else(wrong)?;
        let KeyValue { key, .. } = serde_json::from_str(&owned.key_value.ok_or_else(wrong)?)?;
        hmac::verify(self.key.get()?, &link.signed_text(&key), tag).map_err(|_| wrong())?;

        let license = owned.license;
        license.standing().require_usable(self.clock.now())?;
        self.leases.lapse_overdue(license.brand, license.license_key_id).await?;
        let instance = Some(link.instance).filter(|instance| *instance != ANY_SITE);
        let read = async |db: &mut _| activations::is_any_active(db, &license, instance).await;
        if !self.database.run("instance", read).await? {
            return Err(Refusal::NotActivated.into());
        }
        self.ticket(&license, link.file).await
    }

    /// For a caller who has shown that it may use the license now.
    pub async fn ticket(&self, license: &LicenseRow, file: FileId) -> Result<DownloadTicket> {
        let knows_both = |brand: &Brand| {
            brand.release_file(file).is_some() && brand.products.contains_key(&license.product_id)
        };
        let brand = self.brands.get_satisfying(license.brand, knows_both).await?;
        let product = brand.product_by_id(license.product_id)?;
        let offer = brand.covered_file(file, product, license.coverage())?;
        self.download_budget.spend(&license.license_key_id)?;
        let name = brand.file_name(offer);
        Ok(DownloadTicket { file: offer.file.clone(), name, brand: brand.id, files: self.files.clone() })
    }
}
