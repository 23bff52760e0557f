//! From all that Stripe has said about a purchase to its license. The facts are a set, so neither their order nor
//! their repetition can matter.

use super::payments::{Payments, status_by_disputes};
use super::{Checkout, Fact, Invoice, InvoiceState, Item, Purchase, Snapshot, SubscriptionStatus};
use crate::brand::{Brand, Product};
use crate::license_key::{Cause, Order, Subscription};
use crate::{LicenseId, OrganizationId, Status, TermsChange, Timestamp, terms};

#[derive(Clone, Debug, PartialEq)]
pub struct Entitlement {
    pub product: Product,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// A sale's quantity has become known since its license was issued.
    pub corrects_quantity: bool,
    /// `None` for a one-time sale, which lasts as long as its product says.
    pub subscription: Option<(Subscription, Timestamp)>,
    /// Each cause that Stripe can give, with the status that it calls for.
    pub holds: [(Cause, Status); 4],
}

impl Entitlement {
    /// For a purchase that has no license yet.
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
    /// `None` until a product is known, and it is paid or on trial. A purchase that has had one always has one.
    pub fn entitlement(&self, brand: &Brand) -> Option<Entitlement> {
        let (payments, line) = (Payments::of(self), self.succession());
        let had_trial = self.snapshots().any(|snapshot| snapshot.status == SubscriptionStatus::Trialing);
        if !payments.any_was_made() && !had_trial {
            return None;
        }
        let (status, is_ending) =
            line.last().map_or((None, false), |last| (Some(last.status), last.is_ending));
        let (is_ended, is_sale) = (status.is_some_and(SubscriptionStatus::is_final), self.is_sale());
        let is_unpaid = matches!(status, Some(SubscriptionStatus::Unpaid | SubscriptionStatus::Paused));
        let when = |holds, status| if holds { status } else { Status::Valid };
        let holds = [
            (Cause::NonPayment, when(is_unpaid, Status::Suspended)),
            (Cause::Dispute, status_by_disputes(self)),
            (Cause::Refund, when(is_sale && payments.any_was_refunded(), Status::Cancelled)),
            (Cause::SubscriptionEnded, when(is_ended, Status::Cancelled)),
        ];
        if is_sale {
            let (product, quantity) = self.sold(brand)?;
            let seats =
                product.terms.seat_limit.map(|each| terms::within_seats(each.saturating_mul(quantity)));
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

        // An old invoice can be paid late, so its lines name the plan only until the subscription does.
        let ours = |items| our_item(brand, items);
        let billed = self
            .invoices()
            .filter(|invoice| payments.was_made(&invoice.id))
            .filter_map(|invoice| ours(&invoice.lines));
        let subscribed =
            line.iter().rev().copied().chain(self.snapshots()).find_map(|snapshot| ours(&snapshot.items));
        let item = subscribed.or_else(|| billed.max_by_key(|line| (line.period_end, *line)))?;
        let subscription = Subscription {
            stripe_subscription_id: self.stripe_id.clone(),
            stripe_price_id: item.price_id.clone(),
            auto_renew: !is_ended && !is_ending,
            cancel_at_period_end: !is_ended && is_ending,
        };
        Some(Entitlement {
            product: brand.product_with_price(&item.price_id)?.clone(),
            seats: Some(terms::within_seats(item.quantity)),
            corrects_quantity: false,
            subscription: Some((subscription, self.paid_until(brand, &payments, &line)?)),
            holds,
        })
    }

    /// The end of what is still paid; if nothing is, the start of it all.
    fn paid_until(&self, brand: &Brand, payments: &Payments, line: &[&Snapshot]) -> Option<Timestamp> {
        let lines = |invoice: &Invoice| our_items(brand, &invoice.lines).map(|line| line.period_end).max();
        let invoiced = self.invoices().filter(|invoice| payments.stands(&invoice.id)).filter_map(lines);

        let running = line.iter().filter(|snapshot| !snapshot.status.is_final());
        let periods = Vec::from_iter(
            running.filter_map(|snapshot| Some((*snapshot, our_item(brand, &snapshot.items)?))),
        );
        let is_lost = |snapshot: &Snapshot, period: &Item| {
            self.invoices().filter(|invoice| !payments.stands(&invoice.id)).any(|invoice| {
                lines(invoice).map_or(
                    invoice.state != InvoiceState::Paid
                        && snapshot.latest_invoice.as_ref() == Some(&invoice.id),
                    |end| end == period.period_end,
                )
            })
        };
        let had_trial = periods.iter().any(|(snapshot, _)| snapshot.status == SubscriptionStatus::Trialing);
        let checked_out = self.checkouts().any(|checkout| payments.stands(&checkout.id));
        let trusted = periods.iter().enumerate().filter_map(|(index, (snapshot, period))| {
            let next = periods.get(index + 1).map(|(_, next)| next);
            // The last word on a period counts, and a period ends no later than the next begins.
            let is_last_word = next.is_none_or(|next| next.period_end != period.period_end);
            let is_running = match snapshot.status {
                SubscriptionStatus::Trialing => true,
                SubscriptionStatus::Active => snapshot.charges_automatically,
                _ => false,
            };
            let is_first_purchase =
                index == 0 && checked_out && !had_trial && snapshot.status <= SubscriptionStatus::Active;
            let end = next
                .filter(|_| is_last_word)
                .map_or(period.period_end, |next| period.period_end.min(next.period_start));
            ((is_first_purchase || is_running && is_last_word) && !is_lost(snapshot, period)).then_some(end)
        });

        let all = self
            .snapshots()
            .map(|snapshot| &snapshot.items)
            .chain(self.invoices().map(|invoice| &invoice.lines));
        let start = all.flat_map(|items| our_items(brand, items)).map(|item| item.period_start).min();
        invoiced.chain(trusted).max().or(start)
    }

    /// The price says best what was paid for; the slug serves where it is unknown.
    fn sold<'brand>(&self, brand: &'brand Brand) -> Option<(&'brand Product, u32)> {
        let sales = || self.checkouts().filter_map(|checkout| checkout.sale.as_ref());
        let items = || sales().flat_map(|sale| &sale.items);
        items().find_map(|(price, quantity)| Some((brand.product_with_price(price)?, *quantity))).or_else(
            || {
                let product = sales().find_map(|sale| brand.product(sale.product_slug.as_ref()?).ok())?;
                Some((product, items().next().map_or(1, |(_, quantity)| *quantity)))
            },
        )
    }

    /// The organization that the metadata names. Whether it is the brand's is not known here.
    pub fn named_organization(&self) -> Option<OrganizationId> {
        let subscribed = self.succession().into_iter().rev().find_map(|snapshot| snapshot.organization_id);
        subscribed
            .or_else(|| self.invoices().find_map(|invoice| invoice.organization_id))
            .or_else(|| self.checkouts().find_map(|checkout| checkout.organization_id))
    }

    pub fn is_sale(&self) -> bool {
        self.checkouts().any(|checkout| checkout.sale.is_some())
    }

    /// Whether it is a sale whose line items Stripe has not told.
    pub fn lacks_quantity(&self) -> bool {
        self.is_sale()
            && self
                .checkouts()
                .filter_map(|checkout| checkout.sale.as_ref())
                .all(|sale| sale.items.is_empty())
    }

    /// As opposed to an invoice that only pays for a change within a period.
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

fn our_items<'items>(brand: &Brand, items: &'items [Item]) -> impl Iterator<Item = &'items Item> {
    items.iter().filter(|item| brand.product_with_price(&item.price_id).is_some())
}

/// A purchase has one license, for the first of its items that is a plan of the brand.
pub fn our_item<'items>(brand: &Brand, items: &'items [Item]) -> Option<&'items Item> {
    our_items(brand, items).next()
}
