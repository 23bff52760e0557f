//! What brands and their products do with licenses. Each operation finds its streams, then hands the domain's
//! commands to the write path.

mod activation;
mod amendment;
mod api_keys;
mod bundles;
mod catalog;
mod confirmation;
mod deactivation;
mod floating;
mod key_reads;
mod lookup;
mod provisioning;
mod reissue;
mod search;
mod status;
mod views;

pub use activation::NewActivation;
pub use amendment::LicenseChange;
pub use api_keys::{ApiKeyView, IssuedApiKey, NewApiKey, ScopeName};
pub use bundles::BundleView;
pub use catalog::NewBrand;
pub use confirmation::{Confirmed, GuardedSeat};
pub(crate) use floating::sweep_leases;
pub(crate) use key_reads::KeyReads;
pub use lookup::FoundKey;
pub(crate) use lookup::KeyCache;
pub(crate) use provisioning::issue_key;
pub use provisioning::{IssuedKey, NewLicense};
pub use search::LicenseFilter;
pub use status::{KeyStatus, LicenseStatus, Validation, count_validation_failure};
pub(crate) use views::key_or_mask;
pub use views::{ActivationView, LicenseView, ProductLabel};

use ledger_domain::brand::Brand;
use ledger_domain::license_key::LicenseKey;
use ledger_domain::{BrandId, KeyId};

use crate::stream::Stream;

pub(crate) fn brand_stream(brand: BrandId) -> Vec<Stream> {
    vec![Stream::empty::<Brand>(brand)]
}

pub(crate) fn brand_and_key_streams(brand: BrandId, key: KeyId) -> Vec<Stream> {
    vec![Stream::empty::<Brand>(brand), Stream::empty::<LicenseKey>(key)]
}
