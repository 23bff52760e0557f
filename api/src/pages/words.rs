//! How pages write dates, numbers and a license's standing. All times are in UTC.

use chrono::{DateTime, NaiveDate, Utc};
use ledger::{LicenseRow, LicenseView};
use ledger_domain::brand::{Interval, Plan};
use ledger_domain::{Phase, Timestamp};

pub trait Dates {
    fn day(&self) -> String;
    fn moment(&self) -> String;
}

impl Dates for Timestamp {
    fn day(&self) -> String {
        day(self.date())
    }

    fn moment(&self) -> String {
        format!("{}, {}", self.day(), DateTime::<Utc>::from(self.whole_seconds()).time())
    }
}

pub fn day(date: NaiveDate) -> String {
    date.format("%-d %b %Y").to_string()
}

pub trait Grouped: ToString {
    /// `10,000`.
    fn grouped(&self) -> String {
        let digits = self.to_string();
        let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
        Vec::from_iter(groups).join(",")
    }

    /// `1 seat`, `2 seats`.
    fn of(&self, noun: &str) -> String {
        let number = self.grouped();
        format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
    }
}

impl Grouped for u32 {}
impl Grouped for u64 {}
impl Grouped for i64 {}
impl Grouped for usize {}

pub trait Capitalized {
    fn capitalized(&self) -> String;
}

impl Capitalized for str {
    fn capitalized(&self) -> String {
        let mut letters = self.chars();
        letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).collect()
    }
}

pub trait Badge {
    fn label(&self) -> &'static str;
    /// The class that colours it.
    fn tone(&self) -> &'static str;
}

impl Badge for Phase {
    fn label(&self) -> &'static str {
        match self {
            Self::Active => "Active",
            Self::Grace => "In grace",
            Self::Expired => "Expired",
            Self::Suspended => "Suspended",
            Self::Cancelled => "Cancelled",
        }
    }

    fn tone(&self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Grace => "grace",
            Self::Expired => "expired",
            Self::Suspended => "suspended",
            Self::Cancelled => "cancelled",
        }
    }
}

pub trait Terms {
    fn seats(&self) -> String;
    fn expiry(&self) -> String;
}

impl Terms for LicenseRow {
    fn seats(&self) -> String {
        let limit = self.terms.seat_limit.map_or("unlimited".to_owned(), |limit| limit.grouped());
        format!("{} of {limit}", self.seats_used.grouped())
    }

    fn expiry(&self) -> String {
        self.expires_at.map_or("Never".to_owned(), |expiry| expiry.day())
    }
}

pub trait Listed {
    fn phase(&self) -> Phase;
    fn customer(&self) -> &str;
    fn key_page(&self) -> String;
}

impl Listed for LicenseView {
    fn phase(&self) -> Phase {
        self.license.standing().phase(self.as_of)
    }

    fn customer(&self) -> &str {
        self.customer_email.as_deref().unwrap_or(ERASED_CUSTOMER)
    }

    fn key_page(&self) -> String {
        format!("/console/keys/{}", self.license.license_key_id)
    }
}

pub const ERASED_CUSTOMER: &str = "Erased customer";

pub const INTERVALS: [(Interval, &str); 5] = [
    (Interval::Day, "daily"),
    (Interval::Week, "weekly"),
    (Interval::Month, "monthly"),
    (Interval::Year, "yearly"),
    (Interval::Once, "once"),
];

pub trait Priced {
    fn billed(&self) -> &'static str;
    fn amount(&self) -> String;
}

impl Priced for Plan {
    fn billed(&self) -> &'static str {
        INTERVALS.iter().find(|interval| interval.0 == self.interval).map_or("", |interval| interval.1)
    }

    fn amount(&self) -> String {
        format!("{} {}", self.price, self.currency.to_ascii_uppercase())
    }
}
