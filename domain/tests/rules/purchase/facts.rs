//! Builds Stripe's facts. Times are days from the start of the first purchase.

use ledger_domain::Timestamp;
use ledger_domain::purchase::SubscriptionStatus::{Active, Incomplete};
use ledger_domain::purchase::*;

use crate::given::*;

pub const PRO: &str = "price_pro_monthly";
pub const PRO_YEARLY: &str = "price_pro_yearly";
pub const ENTERPRISE: &str = "price_enterprise_monthly";
pub const FORMS: &str = "price_forms";
/// One-time prices: a year of `forms` or of its edition `max`, `forms` for life, and `icons` with 100 days of updates.
pub const FORMS_YEAR: &str = "price_forms_year";
pub const MAX_YEAR: &str = "price_max_year";
pub const FORMS_LIFE: &str = "price_forms_life";
pub const ICONS: &str = "price_icons";
pub const MAX: &str = "price_max";

pub type Days = (u32, u32);
pub const FIRST: Days = (0, 30);
pub const SECOND: Days = (30, 60);

pub fn day(number: u32) -> Timestamp {
    time(EARLIER).checked_add_days(number).unwrap()
}

pub fn item(price: &str, quantity: u32, (from, to): Days) -> Item {
    Item { id: None, period_start: day(from), period_end: day(to), price_id: price.to_owned(), quantity }
}

/// On day `on`, with 5 seats of `pro`.
pub fn snapshot(on: u32, status: SubscriptionStatus, period: Days) -> SubscriptionSnapshot {
    SubscriptionSnapshot {
        as_of: day(on),
        source: SnapshotSource::Updated,
        status,
        items: vec![item(PRO, 5, period)],
        charges_automatically: true,
        is_ending: false,
        latest_invoice: Some(format!("in_{}", period.0)),
        organization_id: None,
        previous: Previous::default(),
        ends_at: None,
        is_collection_paused: false,
        days_until_due: None,
    }
}

pub fn told(on: u32, status: SubscriptionStatus, period: Days) -> Fact {
    Fact::Subscription(snapshot(on, status, period))
}

pub fn told_with(
    on: u32,
    status: SubscriptionStatus,
    period: Days,
    change: impl FnOnce(&mut SubscriptionSnapshot),
) -> Fact {
    let mut snapshot = snapshot(on, status, period);
    change(&mut snapshot);
    Fact::Subscription(snapshot)
}

pub fn has(on: u32, status: SubscriptionStatus, items: &[Item]) -> Fact {
    told_with(on, status, FIRST, |snapshot| {
        (snapshot.items, snapshot.latest_invoice) = (items.to_vec(), None)
    })
}

/// An active first month, changed on day 10.
pub fn changed(change: impl FnOnce(&mut SubscriptionSnapshot)) -> Fact {
    told_with(10, Active, FIRST, change)
}

/// The invoice `in_<number>`, paid by `pi_<number>`.
pub fn bill(number: u32, state: InvoiceState, lines: &[Item], details: InvoiceDetails) -> Fact {
    let (id, payment) = (format!("in_{number}"), vec![format!("pi_{number}")]);
    Fact::Invoice(Invoice {
        id,
        state,
        lines: lines.to_vec(),
        payment,
        organization_id: None,
        details: Some(Box::new(details)),
    })
}

pub fn invoice(state: InvoiceState, period: Days) -> Fact {
    bill(period.0, state, &[item(PRO, 5, period)], InvoiceDetails::default())
}

pub fn paid(period: Days) -> Fact {
    invoice(InvoiceState::Paid, period)
}

pub fn paid_for(number: u32, lines: &[Item]) -> Fact {
    bill(number, InvoiceState::Paid, lines, InvoiceDetails::default())
}

pub fn proration(number: u32, state: InvoiceState, credits: &[Item], debits: &[Item]) -> Fact {
    bill(
        number,
        state,
        &[],
        InvoiceDetails { credits: credits.to_vec(), debits: debits.to_vec(), ..InvoiceDetails::default() },
    )
}

pub fn checkout(is_paid: bool, payment: &str, sale: Option<Sale>) -> Fact {
    let (id, payment) = ("cs_1".to_owned(), vec![payment.to_owned()]);
    Fact::Checkout(Checkout {
        id,
        is_paid,
        payment,
        organization_id: None,
        sale,
        has_failed: false,
        amounts: None,
        created_at: None,
    })
}

/// A checkout that `pi_0` paid.
pub fn sale(items: &[(&str, u32)], slug: Option<&str>) -> Fact {
    let items = items.iter().map(|(price, quantity)| (price.to_string(), *quantity)).collect();
    checkout(true, "pi_0", Some(Sale { items, product_slug: slug.map(str::to_owned) }))
}

pub fn refund(payment: &str) -> Fact {
    Fact::Refund { payment: vec![payment.to_owned()], amount: None, as_of: None }
}

/// Of a charge of `amount`, reported on day `on`.
pub fn refund_on(on: u32, payment: &str, amount: i64) -> Fact {
    let amount = Some(Money { amount, currency: "usd".to_owned() });
    Fact::Refund { payment: vec![payment.to_owned()], amount, as_of: Some(day(on)) }
}

/// Of `pi_0`.
pub fn refund_attempt(id: &str, amount: i64, failed_on: Option<u32>) -> Fact {
    let (id, payment) = (id.to_owned(), vec!["pi_0".to_owned()]);
    Fact::RefundAttempt(RefundAttempt { id, payment, amount, failed_at: failed_on.map(day) })
}

pub fn dispute(state: DisputeState, on: Option<u32>) -> Fact {
    Fact::Dispute { id: "dp_1".to_owned(), payment: vec!["pi_0".to_owned()], state, as_of: on.map(day) }
}

pub fn link(ids: [&str; 2]) -> Fact {
    Fact::Payment { ids: ids.map(str::to_owned).to_vec() }
}

/// A first month of 5 seats of `pro`, and then these.
pub fn bought(later: impl IntoIterator<Item = Fact>) -> Vec<Fact> {
    let created = told_with(0, Incomplete, FIRST, |snapshot| snapshot.source = SnapshotSource::Created);
    let first = [created, told(0, Active, FIRST), paid(FIRST), checkout(true, "in_0", None)];
    first.into_iter().chain(later).collect()
}
