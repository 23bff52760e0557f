//! Derives what a purchase entitles its buyer to from Stripe's facts. The facts are a set, so neither their order nor
//! their repetition can matter.

use super::payments::{Payments, status_by_disputes};
use super::{
    Checkout, Fact, Invoice, InvoiceState, Item, Purchase, SubscriptionSnapshot, SubscriptionStatus,
};
use crate::brand::{Brand, CatalogEntry, Listing, Price, Product};
use crate::license_key::{HoldCause, LicenseKey, Order, OrderTerms, Subscription};
use crate::{LicenseId, OrganizationId, Status, TermsChange, Timestamp};

/// One license that a purchase pays for.
#[derive(Clone, Debug, PartialEq)]
pub struct Entitlement {
    pub product: CatalogEntry,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// What a sale's license was issued with, if its line items have become known since.
    pub assumed: Option<Assumption>,
    /// A one-time sale does not expire, whatever its product says.
    pub is_lifetime: bool,
    /// The subscription, and the time until which it is paid. `None` for a one-time sale, which lasts as long as its
    /// product says.
    pub subscription: Option<(Subscription, Timestamp)>,
    /// Each cause that Stripe can give, with the status that it calls for.
    pub holds: [(HoldCause, Status); 4],
}

/// The terms of a sale of which only the product is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Assumption {
    pub seats: Option<u32>,
    pub is_lifetime: bool,
}

impl Assumption {
    fn about(product: &Product) -> Self {
        let listing = assumed_listing(product);
        Self { seats: listing.seats_per_unit(product, true).times(1), is_lifetime: listing.price.is_lifetime }
    }
}

impl Entitlement {
    /// Whether a license on the key gives its software for as long as is paid for.
    pub(super) fn is_covered_by(&self, key: &LicenseKey) -> bool {
        let Some((_, paid_until)) = self.subscription else { return true };
        let mut of_software =
            key.licenses.iter().filter(|license| self.product.is_same_software(license.product_id));
        of_software.any(|license| license.standing().at(paid_until).is_valid)
    }

    /// The order that provisions the license, for a purchase that has none yet.
    pub fn order(&self, license_id: LicenseId) -> Order {
        let paid_until = self.subscription.as_ref().map(|(_, paid_until)| Some(*paid_until));
        let terms = OrderTerms {
            expires_at: paid_until.or(self.is_lifetime.then_some(None)),
            updates_until: None,
            changes: TermsChange { seat_limit: Some(self.seats), ..TermsChange::default() },
        };
        Order { license_id, product: self.product.clone(), terms }
    }
}

impl Purchase {
    /// One for each product that its price buys. `None` until that is known and the purchase is paid or on trial. Once
    /// it is `Some`, no later fact makes it `None`.
    pub fn entitlements(&self, brand: &Brand) -> Option<Vec<Entitlement>> {
        let (payments, ordered) = (Payments::of(self), self.ordered_snapshots());
        let had_trial = self.snapshots().any(|snapshot| snapshot.status == SubscriptionStatus::Trialing);
        if !payments.any_was_made() && !had_trial {
            return None;
        }
        let (status, is_ending) =
            ordered.last().map_or((None, false), |last| (Some(last.status), last.is_ending));
        let (is_ended, is_sale) = (status.is_some_and(SubscriptionStatus::is_final), self.is_sale());
        let is_unpaid = matches!(status, Some(SubscriptionStatus::Unpaid | SubscriptionStatus::Paused));
        let when = |holds, status| if holds { status } else { Status::Valid };
        let holds = [
            (HoldCause::NonPayment, when(is_unpaid, Status::Suspended)),
            (HoldCause::Dispute, status_by_disputes(self)),
            (HoldCause::Refund, when(is_sale && payments.any_was_refunded(), Status::Cancelled)),
            (HoldCause::SubscriptionEnded, when(is_ended, Status::Cancelled)),
        ];
        let (listing, quantity, subscription) = if is_sale {
            let (listing, quantity) = self.sold(brand)?;
            (listing, quantity, None)
        } else {
            let item = self.subscribed_item(brand, &payments, &ordered)?;
            let subscription = Subscription {
                stripe_subscription_id: self.stripe_id.clone(),
                stripe_price_id: item.price_id.clone(),
                auto_renew: !is_ended && !is_ending,
                cancel_at_period_end: !is_ended && is_ending,
            };
            let paid_until = self.paid_until(brand, &payments, &ordered)?;
            (brand.listing(&item.price_id)?.clone(), item.quantity, Some((subscription, paid_until)))
        };
        let corrects_quantity =
            self.fulfilment.is_some_and(|done| done.lacks_quantity) && !self.lacks_quantity();
        let entitlement = |product: &Product| Entitlement {
            product: brand.entry(product),
            seats: listing.seats_per_unit(product, is_sale).times(quantity),
            assumed: corrects_quantity.then(|| Assumption::about(product)),
            is_lifetime: listing.price.is_lifetime,
            subscription: subscription.clone(),
            holds,
        };
        listing.product_ids.iter().map(|id| brand.products.get(id).map(entitlement)).collect()
    }

    /// An old invoice can be paid late, so the item is taken from invoices only if no snapshot names one.
    fn subscribed_item<'facts>(
        &'facts self,
        brand: &Brand,
        payments: &Payments,
        ordered: &[&'facts SubscriptionSnapshot],
    ) -> Option<&'facts Item> {
        let licensed = |items| licensed_item(brand, items);
        let billed = self
            .invoices()
            .filter(|invoice| payments.was_made(&invoice.id))
            .filter_map(|invoice| licensed(&invoice.lines));
        let mut snapshots = ordered.iter().rev().copied().chain(self.snapshots());
        snapshots
            .find_map(|snapshot| licensed(&snapshot.items))
            .or_else(|| billed.max_by_key(|line| (line.period_end, *line)))
    }

    /// The end of the last period that is paid or on trial. If there is none, the start of the first period.
    fn paid_until(
        &self,
        brand: &Brand,
        payments: &Payments,
        ordered: &[&SubscriptionSnapshot],
    ) -> Option<Timestamp> {
        let lines =
            |invoice: &Invoice| licensed_items(brand, &invoice.lines).map(|line| line.period_end).max();
        let invoiced =
            self.invoices().filter(|invoice| payments.was_made_and_kept(&invoice.id)).filter_map(lines);

        let running = ordered.iter().filter(|snapshot| !snapshot.status.is_final());
        let periods = Vec::from_iter(
            running.filter_map(|snapshot| Some((*snapshot, licensed_item(brand, &snapshot.items)?))),
        );
        let is_unpaid = |snapshot: &SubscriptionSnapshot, period: &Item| {
            self.invoices().filter(|invoice| !payments.was_made_and_kept(&invoice.id)).any(|invoice| {
                lines(invoice).map_or(
                    invoice.state != InvoiceState::Paid
                        && snapshot.latest_invoice.as_ref() == Some(&invoice.id),
                    |end| end == period.period_end,
                )
            })
        };
        let had_trial = periods.iter().any(|(snapshot, _)| snapshot.status == SubscriptionStatus::Trialing);
        let checked_out = self.checkouts().any(|checkout| payments.was_made_and_kept(&checkout.id));
        let trusted = periods.iter().enumerate().filter_map(|(index, (snapshot, period))| {
            let next = periods.get(index + 1).map(|(_, next)| next);
            // Only a period's last snapshot counts, and a period ends no later than the next begins.
            let is_last_of_period = next.is_none_or(|next| next.period_end != period.period_end);
            let is_running = match snapshot.status {
                SubscriptionStatus::Trialing => true,
                SubscriptionStatus::Active => snapshot.charges_automatically,
                _ => false,
            };
            let is_first_purchase =
                index == 0 && checked_out && !had_trial && snapshot.status <= SubscriptionStatus::Active;
            let end = next
                .filter(|_| is_last_of_period)
                .map_or(period.period_end, |next| period.period_end.min(next.period_start));
            ((is_first_purchase || is_running && is_last_of_period) && !is_unpaid(snapshot, period))
                .then_some(end)
        });

        let all = self
            .snapshots()
            .map(|snapshot| &snapshot.items)
            .chain(self.invoices().map(|invoice| &invoice.lines));
        let start = all.flat_map(|items| licensed_items(brand, items)).map(|item| item.period_start).min();
        invoiced.chain(trusted).max().or(start)
    }

    /// What a one-time sale bought, and how many. The price id decides; the product slug is used if no price is
    /// known.
    fn sold(&self, brand: &Brand) -> Option<(Listing, u32)> {
        let sales = || self.checkouts().filter_map(|checkout| checkout.sale.as_ref());
        let items = || sales().flat_map(|sale| &sale.items);
        items().find_map(|(price, quantity)| Some((brand.listing(price)?.clone(), *quantity))).or_else(|| {
            let product = sales().find_map(|sale| brand.product(sale.product_slug.as_ref()?).ok())?;
            Some((assumed_listing(product), items().next().map_or(1, |(_, quantity)| *quantity)))
        })
    }

    /// The organization that Stripe's metadata names. The caller must check that it belongs to the brand.
    pub fn named_organization(&self) -> Option<OrganizationId> {
        let subscribed =
            self.ordered_snapshots().into_iter().rev().find_map(|snapshot| snapshot.organization_id);
        subscribed
            .or_else(|| self.invoices().find_map(|invoice| invoice.organization_id))
            .or_else(|| self.checkouts().find_map(|checkout| checkout.organization_id))
    }

    pub fn is_sale(&self) -> bool {
        self.checkouts().any(|checkout| checkout.sale.is_some())
    }

    /// Whether this is a sale whose line items Stripe has not reported.
    pub fn lacks_quantity(&self) -> bool {
        self.is_sale()
            && self
                .checkouts()
                .filter_map(|checkout| checkout.sale.as_ref())
                .all(|sale| sale.items.is_empty())
    }

    /// Whether the invoice bills a period, rather than only a change within one.
    pub fn bills_period_with(&self, invoice_id: &str) -> bool {
        self.invoices().any(|invoice| invoice.id == invoice_id && !invoice.lines.is_empty())
    }

    /// Whether an invoice has failed, and has been neither paid nor given up since.
    pub fn awaits_payment_of(&self, invoice_id: &str) -> bool {
        let last =
            self.invoices().filter(|invoice| invoice.id == invoice_id).map(|invoice| invoice.state).max();
        last == Some(InvoiceState::Failed) && !Payments::of(self).was_made(invoice_id)
    }

    fn invoices(&self) -> impl Iterator<Item = &Invoice> {
        self.facts
            .iter()
            .filter_map(|fact| if let Fact::Invoice(invoice) = fact { Some(invoice) } else { None })
    }

    fn checkouts(&self) -> impl Iterator<Item = &Checkout> {
        self.facts
            .iter()
            .filter_map(|fact| if let Fact::Checkout(checkout) = fact { Some(checkout) } else { None })
    }
}

/// For a sale that names only its product: the product's first one-time price, or else its plain terms.
fn assumed_listing(product: &Product) -> Listing {
    Listing::of_product(
        product,
        product.prices.iter().find(|price| price.is_sale()).unwrap_or(&Price::default()),
    )
}

fn licensed_items<'items>(brand: &Brand, items: &'items [Item]) -> impl Iterator<Item = &'items Item> {
    items.iter().filter(|item| brand.listing(&item.price_id).is_some())
}

/// A purchase is licensed for the first of its items that has a price of the brand.
pub fn licensed_item<'items>(brand: &Brand, items: &'items [Item]) -> Option<&'items Item> {
    licensed_items(brand, items).next()
}
