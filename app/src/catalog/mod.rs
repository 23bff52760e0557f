//! Brands, and what they sell.

mod brands;
mod bundles;
mod new_brand;
mod products;
mod settings;

pub use brands::Brands;
pub use bundles::BundleView;
pub use new_brand::NewBrand;
pub use settings::{Settings, SettingsChange};

use ledger_store::{Database, Store, Writer};

/// Creates brands, and changes their products, bundles and settings.
#[derive(Clone)]
pub struct Catalog {
    writer: Writer,
    database: Database,
}

impl Catalog {
    pub(crate) fn new(store: &Store) -> Self {
        Self { writer: store.writer.clone(), database: store.database.clone() }
    }
}
