//! Updates and cancels subscriptions. The change is made at Stripe, and the license is derived from Stripe's
//! response.

use ledger_app::billing::Payer;
use ledger_domain::purchase::{Fact, Quantity, SubscriptionSnapshot, licensed_item};
use ledger_domain::{Refusal, Timestamp};
use ledger_store::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stripe_billing::subscription::{
    CancelSubscription, UpdateSubscription, UpdateSubscriptionItems, UpdateSubscriptionPaymentBehavior,
    UpdateSubscriptionProrationBehavior,
};

use super::Billing;
use super::client::{Client, notices_in, unreadable};

/// As Stripe counts them; every other currency has two decimals.
const NO_DECIMALS: [&str; 15] =
    ["bif", "clp", "djf", "gnf", "jpy", "kmf", "krw", "mga", "pyg", "rwf", "vnd", "vuv", "xaf", "xof", "xpf"];
const THREE_DECIMALS: [&str; 5] = ["bhd", "jod", "kwd", "omr", "tnd"];

#[derive(Clone, Serialize, Deserialize)]
pub struct Update {
    pub product_slug: String,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// The total of the invoice for the change, in the currency's main unit. A credit is negative.
    pub prorated_amount: f64,
    pub currency: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cancellation {
    pub has_ended: bool,
    /// When the subscription ended, or will.
    pub ends_at: Timestamp,
}

impl Billing {
    /// The difference is charged at once, and the change holds only if that succeeds.
    pub async fn update(
        &self,
        payer: &Payer,
        price_id: Option<String>,
        quantity: Option<Quantity>,
    ) -> Result<Update> {
        if price_id.is_none() && quantity.is_none() {
            return Err(Refusal::invalid("body")("must have seats, price_id or both".to_owned()).into());
        }
        let action = async {
            let brand = self.brand_with_prices(&payer.customer.brand().slug).await?;
            let (client, id) = self.subscription_of(payer).await?;
            // The request also carries the unchanged price or quantity, so read them from Stripe: the ledger may be
            // one webhook behind.
            let before = self.fetch(payer, &client, &id).await?;
            if before.status.is_final() {
                return Err(Refusal::SubscriptionNotFound.into());
            }
            let item = licensed_item(&brand, &before.items).ok_or(Refusal::ProductNotFound)?;
            let offer = brand.offer_for_change(item, price_id.as_deref(), quantity)?;

            // Without its id Stripe would add a second item, and without a quantity a new price would get one seat.
            let item = UpdateSubscriptionItems {
                id: Some(item.id.clone().ok_or_else(|| unreadable("the item has no id"))?),
                price: Some(offer.price_id),
                quantity: Some(offer.quantity.into()),
                ..UpdateSubscriptionItems::new()
            };
            let mut request = UpdateSubscription::new(id)
                .items(vec![item])
                .proration_behavior(UpdateSubscriptionProrationBehavior::AlwaysInvoice)
                .expand(vec!["latest_invoice".to_owned()]);
            // A customer who pays by invoice gets the change at once, and pays later.
            if before.charges_automatically {
                request = request.payment_behavior(UpdateSubscriptionPaymentBehavior::PendingIfIncomplete);
            }
            let response = client.change(&request, &payer.action_id()).await?;
            let after = self.record_subscription(payer, &response, self.clock.now()).await?;
            if !response["pending_update"].is_null() {
                let message = "The payment for this change has not gone through, so the subscription is as it was. \
                    Paying the open invoice within 23 hours completes the change";
                return Err(Refusal::PaymentFailed { message: message.to_owned() }.into());
            }
            let invoice = &response["latest_invoice"];
            let is_invoiced = after.latest_invoice != before.latest_invoice;
            Ok(Update {
                product_slug: offer.slug,
                seats: offer.seats,
                prorated_amount: if is_invoiced { total(invoice)? } else { 0.0 },
                currency: invoice["currency"].as_str().map(str::to_owned),
            })
        };
        self.subscriptions.run_stripe_action(payer, action).await
    }

    pub async fn cancel(&self, payer: &Payer, immediately: bool) -> Result<Cancellation> {
        let action = async {
            let ((client, id), key) = (self.subscription_of(payer).await?, payer.action_id());
            let response = if immediately {
                client.change(&CancelSubscription::new(id.as_str()), &key).await
            } else {
                client.change(&UpdateSubscription::new(id.as_str()).cancel_at_period_end(true), &key).await
            };
            let after = match response {
                Ok(response) => self.record_subscription(payer, &response, self.clock.now()).await?,
                // Stripe refuses to cancel twice, which also happens when a retry follows a lost response.
                Err(failure) if failure.is_refusal() => {
                    let now = self.fetch(payer, &client, &id).await?;
                    if now.status.is_final() { now } else { return Err(failure.into()) }
                }
                Err(failure) => return Err(failure.into()),
            };
            let has_ended = after.status.is_final();
            let period_end = after.items.iter().map(|item| item.period_end).min().filter(|_| !has_ended);
            Ok(Cancellation { has_ended, ends_at: period_end.unwrap_or(after.as_of.whole_seconds()) })
        };
        self.subscriptions.run_stripe_action(payer, action).await
    }

    async fn subscription_of(&self, payer: &Payer) -> Result<(Client, String)> {
        let live = self.subscriptions.live(payer).await?.ok_or(Refusal::SubscriptionNotFound)?;
        Ok((self.client(&payer.customer.brand().slug).await?, live.stripe_id))
    }

    async fn fetch(&self, payer: &Payer, client: &Client, id: &str) -> Result<SubscriptionSnapshot> {
        // Timestamped before the request, so that the snapshot cannot override a change made meanwhile.
        let asked_at = self.clock.now();
        let response = client.get(&format!("/subscriptions/{id}"), &[]).await?;
        self.record_subscription(payer, &response, asked_at).await
    }

    async fn record_subscription(
        &self,
        payer: &Payer,
        subscription: &Value,
        as_of: Timestamp,
    ) -> Result<SubscriptionSnapshot> {
        let not_a_subscription = || unreadable("it is no subscription");
        let notice = notices_in(subscription, as_of)?.pop().ok_or_else(not_a_subscription)?;
        let Fact::Subscription(snapshot) = notice.fact.clone() else { return Err(not_a_subscription()) };
        self.purchases.apply_notice(payer.customer.brand().id, notice).await?;
        Ok(snapshot)
    }
}

fn total(invoice: &Value) -> Result<f64> {
    let total = invoice["total"].as_f64().zip(invoice["currency"].as_str());
    let (total, currency) = total.ok_or_else(|| unreadable("the invoice has no total"))?;
    Ok(match currency {
        _ if NO_DECIMALS.contains(&currency) => total,
        _ if THREE_DECIMALS.contains(&currency) => total / 1_000.0,
        _ => total / 100.0,
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn a_total_is_in_the_currencys_main_unit() {
        for (currency, amount) in [("usd", -14.5), ("jpy", -1_450.0), ("kwd", -1.45)] {
            assert_eq!(super::total(&json!({"total": -1_450, "currency": currency})).unwrap(), amount);
        }
    }
}
