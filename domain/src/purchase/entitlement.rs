//! Derives what a purchase entitles its buyer to from Stripe's facts. The facts are a set, so neither their order nor
//! their repetition can matter.

use super::payments::{Payments, status_by_disputes};
use super::{
    Checkout, Fact, Invoice, InvoiceState, Item, Purchase, SubscriptionSnapshot, SubscriptionStatus,
};
use crate::brand::{Brand, Product};
use crate::license_key::{HoldCause, Order, Subscription};
use crate::{LicenseId, OrganizationId, Status, TermsChange, Timestamp, terms};

#[derive(Clone, Debug, PartialEq)]
pub struct Entitlement {
    pub product: Product,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// A sale's quantity has become known since its license was issued.
    pub corrects_quantity: bool,
    /// The subscription, and the time until which it is paid. `None` for a one-time sale, which lasts as long as its
    /// product says.
    pub subscription: Option<(Subscription, Timestamp)>,
    /// Each cause that Stripe can give, with the status that it calls for.
    pub holds: [(HoldCause, Status); 4],
}

impl Entitlement {
    /// The order that provisions the license, for a purchase that has none yet.
    pub fn order(&self, license_id: LicenseId) -> Order {
        Order {
            license_id,
            product: self.product.clone(),
            expires_at: self.subscription.as_ref().map(|(_, paid_until)| *paid_until),
            terms: TermsChange { seat_limit: Some(self.seats), ..TermsChange::default() },
        }
    }
}

impl Purchase {
    /// `None` until the product is known and the purchase is paid or on trial. Once it is `Some`, no later fact makes
    /// it `None`.
    pub fn entitlement(&self, brand: &Brand) -> Option<Entitlement> {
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
        if is_sale {
            let (product, quantity) = self.sold_product(brand)?;
            let seats =
                product.terms.seat_limit.map(|each| terms::clamp_seats(each.saturating_mul(quantity)));
            let corrects_quantity =
                self.fulfilment.is_some_and(|done| done.lacks_quantity) && !self.lacks_quantity();
            return Some(Entitlement {
                product: product.clone(),
                seats,
                corrects_quantity,
                subscription: None,
                holds,
            });
        }

        // An old invoice can be paid late, so take the plan from invoices only if no snapshot names one.
        let licensed = |items| licensed_item(brand, items);
        let billed = self
            .invoices()
            .filter(|invoice| payments.was_made(&invoice.id))
            .filter_map(|invoice| licensed(&invoice.lines));
        let subscribed = ordered
            .iter()
            .rev()
            .copied()
            .chain(self.snapshots())
            .find_map(|snapshot| licensed(&snapshot.items));
        let item = subscribed.or_else(|| billed.max_by_key(|line| (line.period_end, *line)))?;
        let subscription = Subscription {
            stripe_subscription_id: self.stripe_id.clone(),
            stripe_price_id: item.price_id.clone(),
            auto_renew: !is_ended && !is_ending,
            cancel_at_period_end: !is_ended && is_ending,
        };
        Some(Entitlement {
            product: brand.product_with_price(&item.price_id)?.clone(),
            seats: Some(terms::clamp_seats(item.quantity)),
            corrects_quantity: false,
            subscription: Some((subscription, self.paid_until(brand, &payments, &ordered)?)),
            holds,
        })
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

    /// The product and quantity of a one-time sale. The price id decides; the product slug is used if no price is
    /// known.
    fn sold_product<'brand>(&self, brand: &'brand Brand) -> Option<(&'brand Product, u32)> {
        let sales = || self.checkouts().filter_map(|checkout| checkout.sale.as_ref());
        let items = || sales().flat_map(|sale| &sale.items);
        items().find_map(|(price, quantity)| Some((brand.product_with_price(price)?, *quantity))).or_else(
            || {
                let product = sales().find_map(|sale| brand.product(sale.product_slug.as_ref()?).ok())?;
                Some((product, items().next().map_or(1, |(_, quantity)| *quantity)))
            },
        )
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

fn licensed_items<'items>(brand: &Brand, items: &'items [Item]) -> impl Iterator<Item = &'items Item> {
    items.iter().filter(|item| brand.product_with_price(&item.price_id).is_some())
}

/// A purchase has one license, for the first of its items that is a plan of the brand.
pub fn licensed_item<'items>(brand: &Brand, items: &'items [Item]) -> Option<&'items Item> {
    licensed_items(brand, items).next()
}
