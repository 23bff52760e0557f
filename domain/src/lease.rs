//! Leases of floating seats. A heartbeat renews a lease without an event; only its lapse is one.

use std::time::Duration;

use crate::brand::{Attribute, Brand, Product};
use crate::license_key::{KeyCommand, LicenseKey};
use crate::{Digest, LicenseId, ProductId, Refusal, Timestamp, VaultId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseTerms {
    /// From the last heartbeat to the lapse.
    pub duration: Duration,
    /// When these terms began. No seat's first lease starts earlier.
    pub since: Timestamp,
}

impl LeaseTerms {
    /// When the lease of a seat that is taken at this instant ends.
    pub fn first_end(self, taken_at: Timestamp) -> Timestamp {
        taken_at.saturating_add_micros(self.duration.as_micros().try_into().unwrap_or(i64::MAX))
    }
}

impl Product {
    /// `None` if its seats do not float.
    pub fn lease_terms(&self) -> Option<LeaseTerms> {
        let seconds = self.policies.lease_seconds?;
        Some(LeaseTerms { duration: Duration::from_secs(seconds.into()), since: self.leased_since })
    }
}

impl Brand {
    pub fn floating_products(&self) -> impl Iterator<Item = (ProductId, LeaseTerms)> {
        self.products_with(Attribute::FloatingSeats)
            .filter_map(|product| Some((product.id, product.lease_terms()?)))
    }

    /// Whether the seats of any of these products float.
    pub fn has_floating_seats(&self, products: impl IntoIterator<Item = ProductId>) -> bool {
        products
            .into_iter()
            .any(|id| self.products.get(&id).is_some_and(|product| product.lease_terms().is_some()))
    }
}

/// A lease as a renewal leaves it.
#[derive(Clone, Copy, Debug)]
pub struct SeatLease {
    pub until: Timestamp,
    /// `false` if it had run out before the renewal came.
    pub is_held: bool,
}

impl SeatLease {
    pub fn require_held(self) -> Result<Timestamp, Refusal> {
        if self.is_held { Ok(self.until) } else { Err(Refusal::NotActivated) }
    }
}

/// A lease whose time has run out.
#[derive(Clone, Copy, Debug)]
pub struct OverdueLease {
    pub activation_id: VaultId,
    pub license_id: LicenseId,
    pub instance: Digest,
    pub until: Timestamp,
}

/// What follows from an overdue lease.
#[derive(Clone, Debug)]
pub enum LeaseEnd {
    /// This command frees the seat.
    Lapsed(KeyCommand),
    /// The seat stays taken: it no longer floats, or it gets a whole lease under terms that began after this one ended.
    Superseded,
    /// The key is erased, and takes no more events.
    Erased,
}

impl OverdueLease {
    pub fn end(self, key: &LicenseKey, brand: &Brand) -> Result<LeaseEnd, Refusal> {
        let Self { activation_id, license_id, instance, until } = self;
        let terms = brand.product_by_id(key.license(license_id)?.product_id)?.lease_terms();
        Ok(if terms.is_none_or(|terms| until < terms.since) {
            LeaseEnd::Superseded
        } else if key.is_erased() {
            LeaseEnd::Erased
        } else {
            LeaseEnd::Lapsed(KeyCommand::Lapse { license_id, instance, activation_id, leased_until: until })
        })
    }
}
