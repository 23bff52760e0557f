//! When a customer is reminded that a license will expire.

use crate::brand::Brand;
use crate::{Standing, Status, Timestamp};

const DAYS_AHEAD: u32 = 7;

/// The latest expiry for which a reminder is due at `instant`.
pub fn horizon(instant: Timestamp) -> Timestamp {
    instant.checked_add_days(DAYS_AHEAD).unwrap_or(Timestamp::MAX)
}

pub fn is_due(standing: Standing, renews_itself: bool, instant: Timestamp) -> bool {
    let is_near = standing.expires_at.is_some_and(|expiry| instant < expiry && expiry <= horizon(instant));
    is_near && standing.status == Status::Valid && !renews_itself
}

/// Whose licenses get a reminder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    /// Those that were bought through Stripe.
    Buyers,
    Everyone,
}

impl Audience {
    pub fn of(brand: &Brand) -> Self {
        if brand.mails_customers_since.is_some() { Self::Everyone } else { Self::Buyers }
    }
}
