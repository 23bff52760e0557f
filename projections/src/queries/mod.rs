//! Each query is one statement. Those that need a secret join the vault and pass its value on unread.

pub mod activations;
pub mod analytics;
pub mod brands;
pub mod imports;
pub mod keys;
pub mod licenses;
pub mod organizations;
pub mod purchases;

use uuid::Uuid;

/// The rows after an id, in the order of their ids.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub after: Option<Uuid>,
    pub limit: u32,
}

impl Window {
    fn lower_bound(self) -> Uuid {
        self.after.unwrap_or_default()
    }
}
