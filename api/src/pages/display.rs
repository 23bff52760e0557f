//! How pages format dates, numbers, statuses and prices. All times are in UTC.

use chrono::{DateTime, NaiveDate, Utc};
use ledger_app::LicenseRow;
use ledger_app::billing::PurchaseView;
use ledger_app::licensing::LicenseView;
use ledger_domain::brand::{Interval, Listing, Price};
use ledger_domain::license_key::HoldCause;
use ledger_domain::money;
use ledger_domain::purchase::ForSale;
use ledger_domain::{Phase, SeatCount, Timestamp};

pub trait FormatDate {
    fn day(&self) -> String;
    fn date_time(&self) -> String;
}

impl FormatDate for Timestamp {
    fn day(&self) -> String {
        day(self.date())
    }

    fn date_time(&self) -> String {
        format!("{}, {}", self.day(), DateTime::<Utc>::from(self.whole_seconds()).time())
    }
}

pub fn day(date: NaiveDate) -> String {
    date.format("%-d %b %Y").to_string()
}

pub trait FormatNumber: ToString {
    /// `10,000`.
    fn with_commas(&self) -> String {
        let digits = self.to_string();
        let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
        Vec::from_iter(groups).join(",")
    }

    /// `1 seat`, `2 seats`.
    fn with_noun(&self, noun: &str) -> String {
        let number = self.with_commas();
        format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
    }
}

impl FormatNumber for u32 {}
impl FormatNumber for u64 {}
impl FormatNumber for i64 {}
impl FormatNumber for usize {}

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
    /// The CSS class that colours the badge.
    fn css_class(&self) -> &'static str;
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

    fn css_class(&self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Grace => "grace",
            Self::Expired => "expired",
            Self::Suspended => "suspended",
            Self::Cancelled => "cancelled",
        }
    }
}

pub trait TermsDisplay {
    fn seats(&self) -> String;
    fn expiry(&self) -> String;
}

impl TermsDisplay for LicenseRow {
    fn seats(&self) -> String {
        let limit = self.terms.seat_limit.map_or("unlimited".to_owned(), |limit| limit.with_commas());
        format!("{} of {limit}", self.seats_used.with_commas())
    }

    fn expiry(&self) -> String {
        self.expires_at.map_or("Never".to_owned(), |expiry| expiry.day())
    }
}

pub trait LicenseDisplay {
    fn phase(&self) -> Phase;
    fn customer(&self) -> &str;
    fn key_page(&self) -> String;
}

impl LicenseDisplay for LicenseView {
    fn phase(&self) -> Phase {
        self.license.standing().phase(self.as_of)
    }

    fn customer(&self) -> &str {
        customer_label(self.customer_email.as_deref(), self.is_anonymous)
    }

    fn key_page(&self) -> String {
        format!("/console/keys/{}", self.license.license_key_id)
    }
}

pub fn customer_label(email: Option<&str>, is_anonymous: bool) -> &str {
    email.unwrap_or(if is_anonymous { "No customer yet" } else { "Erased customer" })
}

pub fn customer_page(email: &str) -> String {
    super::link("/console/customer", &[("customer_email", email)])
}

pub const INTERVALS: [(Interval, &str); 5] = [
    (Interval::Day, "daily"),
    (Interval::Week, "weekly"),
    (Interval::Month, "monthly"),
    (Interval::Year, "yearly"),
    (Interval::Once, "once"),
];

pub trait PriceDisplay {
    fn billing_interval(&self) -> &'static str;
    /// `49 USD`.
    fn money(&self) -> String;
    /// `49 USD yearly`.
    fn summary(&self) -> String;
}

impl PriceDisplay for Price {
    fn billing_interval(&self) -> &'static str {
        INTERVALS.iter().find(|interval| interval.0 == self.interval).map_or("", |interval| interval.1)
    }

    fn money(&self) -> String {
        format!("{} {}", self.amount, self.currency.to_ascii_uppercase())
    }

    fn summary(&self) -> String {
        format!(
            "{} {}{}",
            self.money(),
            self.billing_interval(),
            if self.is_lifetime { ", for life" } else { "" }
        )
    }
}

/// What a price buys, as in `for 5 seats, billed yearly`.
pub fn price_terms(for_sale: &ForSale<'_>, listing: &Listing) -> String {
    let price = &listing.price;
    let unit = match for_sale.unit(listing) {
        None => "the bundle".to_owned(),
        Some(SeatCount::Limited(1)) => "each seat".to_owned(),
        Some(seats) => seat_count(seats),
    };
    let sold = for_sale.product().filter(|_| price.is_sale());
    let term = match sold.and_then(|product| product.duration) {
        _ if price.is_lifetime => ", for life".to_owned(),
        Some(duration) => format!(", for {duration}"),
        None => String::new(),
    };
    let updates = sold
        .and_then(|product| product.updates_days)
        .map(|days| format!(", with {} of updates", days.with_noun("day")));
    format!("for {unit}, billed {}{term}{}", price.billing_interval(), updates.unwrap_or_default())
}

pub fn seat_count(seats: SeatCount) -> String {
    seats.limit().map_or("unlimited seats".to_owned(), |seats| seats.with_noun("seat"))
}

/// Why a license is suspended or cancelled.
pub fn hold_reason(cause: &HoldCause) -> &'static str {
    match cause {
        HoldCause::Brand => "your staff put it on hold",
        HoldCause::Erasure => "its customer was erased",
        HoldCause::NonPayment => "its subscription is unpaid or paused",
        HoldCause::Dispute => "its payment was disputed",
        HoldCause::Refund => "its payment was refunded in full",
        HoldCause::SubscriptionEnded => "its subscription has ended, or no longer includes it",
    }
}

/// An amount in a currency's smallest unit, such as `9.50 USD`.
pub fn amount_of(amount: i64, currency: &str) -> String {
    let decimals = money::decimals(currency).into();
    format!("{:.decimals$} {}", money::in_main_unit(amount, currency), currency.to_uppercase())
}

/// Escapes one of Stripe's ids, which have no spaces, for a link.
pub fn path_segment(id: &str) -> String {
    form_urlencoded::byte_serialize(id.as_bytes()).collect()
}

pub trait PurchaseDisplay {
    fn console_page(&self) -> String;
    fn item_summary(&self) -> String;
    fn last_total(&self) -> String;
}

impl PurchaseDisplay for PurchaseView {
    fn console_page(&self) -> String {
        format!("/console/stripe/purchases/{}", path_segment(&self.stripe_id))
    }

    fn item_summary(&self) -> String {
        let items = self.items.iter().map(|item| {
            let name =
                item.listing.as_ref().map(|listing| listing.slug.as_str()).or(item.price_id.as_deref());
            format!("{} × {}", item.quantity, name.unwrap_or("an item without a price"))
        });
        Vec::from_iter(items).join(", ")
    }

    fn last_total(&self) -> String {
        let amounts = self.bills.last().and_then(|bill| bill.amounts.as_ref());
        amounts.map(|amounts| amount_of(amounts.total, &amounts.currency)).unwrap_or_default()
    }
}
