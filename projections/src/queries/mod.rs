//! The queries on the read models. Those that need a secret join the vault, and return its value without parsing it.

pub mod activations;
pub mod analytics;
pub mod batches;
pub mod brands;
pub mod bulk_jobs;
pub mod held_seats;
pub mod imports;
pub mod keys;
pub mod license_lists;
pub mod licenses;
pub mod organizations;
pub mod people;
pub mod purchases;

use uuid::Uuid;

/// One page of rows in id order: at most `limit` of those after the id `after`.
#[derive(Clone, Copy, Debug)]
pub struct KeysetPage {
    pub after: Option<Uuid>,
    pub limit: u32,
}

impl KeysetPage {
    fn lower_bound(self) -> Uuid {
        self.after.unwrap_or_default()
    }
}
