//! Updates and cancels subscriptions. The change is made at Stripe, and the license is derived from Stripe's
//! response.

use ledger_app::billing::{Payer, SubscriptionView};
use ledger_domain::purchase::{Change, ChangeRequest, Fact, SubscriptionSnapshot, SubscriptionStatus};
use ledger_domain::{Refusal, Timestamp, money};
use ledger_store::{Error, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use stripe_billing::subscription::{
    CancelSubscription, UpdateSubscription, UpdateSubscriptionItems, UpdateSubscriptionPaymentBehavior,
    UpdateSubscriptionProrationBehavior,
};
use stripe_billing::subscription_schedule::ReleaseSubscriptionSchedule;

use super::Billing;
use super::client::{Client, StripeError, notices_in, unreadable};
use super::enrich::fetch_line_items;

/// Where a subscription's payment method may be, in the order in which Stripe looks.
const PAYMENT_METHOD_FIELDS: [&str; 4] = [
    "default_payment_method",
    "default_source",
    "customer.invoice_settings.default_payment_method",
    "customer.default_source",
];
/// The types of payment method for which Stripe can hold a change back until it is paid. Bank debits are not among them.
const PENDING_UPDATE_METHODS: [&str; 24] = [
    "afterpay_clearpay",
    "alipay",
    "amazon_pay",
    "card",
    "cashapp",
    "crypto",
    "eps",
    "gopay",
    "kakao_pay",
    "klarna",
    "kr_card",
    "link",
    "naver_pay",
    "ng_card",
    "paypal",
    "payto",
    "pix",
    "promptpay",
    "revolut_pay",
    "satispay",
    "swish",
    "twint",
    "upi",
    "wechat_pay",
];

#[derive(Clone, Serialize, Deserialize)]
pub struct Update {
    pub product_slug: String,
    /// `None` for unlimited.
    pub seats: Option<u32>,
    /// The total of the invoice for the change, in the currency's main unit. A credit is negative.
    pub prorated_amount: f64,
    pub currency: Option<String>,
    /// A schedule at Stripe will set the items anew when its next phase begins.
    #[serde(default)]
    pub has_schedule: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Cancellation {
    pub has_ended: bool,
    /// When the subscription ended, or will.
    pub ends_at: Timestamp,
}

impl Billing {
    /// The difference is charged at once. With a card, the change holds only if that succeeds. Otherwise it is made at
    /// once, and the license goes back to what was paid if the payment fails.
    pub async fn change(&self, payer: &Payer, request: ChangeRequest) -> Result<Update> {
        let action = async {
            let brand = self.brand_with_prices(&payer.customer.brand().slug).await?;
            let (live, client) = (self.live_subscription(payer).await?, self.client(&brand.slug).await?);
            // The request also carries the unchanged price or quantity, so read them from Stripe: the ledger may be
            // one webhook behind.
            let (before, fetched) = self.fetch(payer, &client, &live.stripe_id).await?;
            let live = self.live_subscription(payer).await?;
            if before.status.is_final() {
                return Err(Refusal::SubscriptionNotFound.into());
            }
            live.license.as_ref().ok_or(Refusal::FirstPaymentPending)?;
            let change = brand.change(&before.items, &request, live.owes_for_period)?;

            let mut update = update_request(live.stripe_id, &change)?;
            if before.charges_automatically
                && change.is_prorated
                && change.after.is_some()
                && can_hold_back(&fetched)
            {
                update = update.payment_behavior(UpdateSubscriptionPaymentBehavior::PendingIfIncomplete);
            }
            let has_schedule = !fetched["schedule"].is_null();
            let response = client
                .change(&update, &payer.action_id())
                .await
                .map_err(|failure| blame(failure, has_schedule))?;
            let (invoice, now) = (&response["latest_invoice"], self.clock.now());
            let is_invoiced = invoice["id"].as_str() != before.latest_invoice.as_deref();
            if is_invoiced {
                self.record(payer, &client, invoice, now).await?;
            }
            let after = self.record_subscription(payer, &client, &response, now).await?;
            let has_failed =
                is_invoiced && invoice["status"] == "open" && after.status == SubscriptionStatus::PastDue;
            if let Some(message) =
                payment_failure(is_invoiced && !response["pending_update"].is_null(), has_failed)
            {
                return Err(Refusal::PaymentFailed { message: message.to_owned() }.into());
            }
            let removed = change
                .before
                .and_then(|item| brand.listing(&item.price_id))
                .map(|listing| (listing.slug.clone(), Some(0)));
            let (product_slug, seats) =
                change.after.map(|offer| (offer.slug, offer.seats)).or(removed).unwrap_or_default();
            Ok(Update {
                product_slug,
                seats,
                prorated_amount: if is_invoiced { total(invoice)? } else { 0.0 },
                currency: invoice["currency"].as_str().map(str::to_owned),
                has_schedule,
            })
        };
        self.subscriptions.run_stripe_action(payer, action).await
    }

    pub async fn cancel(&self, payer: &Payer, immediately: bool) -> Result<Cancellation> {
        let action = async {
            let id = self.live_subscription(payer).await?.stripe_id;
            let (client, key) = (self.client(&payer.customer.brand().slug).await?, payer.action_id());
            let send = async |key: &str| match immediately {
                true => client.change(&CancelSubscription::new(id.as_str()), key).await,
                false => {
                    client.change(&UpdateSubscription::new(id.as_str()).cancel_at_period_end(true), key).await
                }
            };
            let response = match send(&key).await {
                Err(failure) if failure.is_refusal() => {
                    // Stripe refuses to cancel twice, which also happens when a retry follows a lost response.
                    let (now, fetched) = self.fetch(payer, &client, &id).await?;
                    if now.status.is_final() {
                        return Ok(Cancellation::of(&now));
                    }
                    // A schedule owns its subscription's end until it is released. Its later phases are moot now.
                    if let Some(schedule) = fetched["schedule"].as_str() {
                        let release = ReleaseSubscriptionSchedule::new(schedule);
                        client
                            .change(&release, &format!("{key}-release"))
                            .await
                            .map_err(|failure| blame(failure, true))?;
                    }
                    // Under the first key Stripe would repeat its refusal, even if an earlier request has mended the cause.
                    send(&format!("{key}-again")).await?
                }
                response => response?,
            };
            Ok(Cancellation::of(
                &self.record_subscription(payer, &client, &response, self.clock.now()).await?,
            ))
        };
        self.subscriptions.run_stripe_action(payer, action).await
    }

    async fn live_subscription(&self, payer: &Payer) -> Result<SubscriptionView> {
        Ok(self.subscriptions.live(payer).await?.ok_or(Refusal::SubscriptionNotFound)?)
    }

    /// Also gives Stripe's answer, with the payment method if the key may read that.
    async fn fetch(&self, payer: &Payer, client: &Client, id: &str) -> Result<(SubscriptionSnapshot, Value)> {
        // Timestamped before the request, so that the snapshot cannot override a change made meanwhile.
        let (asked_at, path) = (self.clock.now(), format!("/subscriptions/{id}"));
        let names = Vec::from_iter((0..PAYMENT_METHOD_FIELDS.len()).map(|index| format!("expand[{index}]")));
        let query = Vec::from_iter(names.iter().map(String::as_str).zip(PAYMENT_METHOD_FIELDS));
        let response = match client.get(&path, &query).await {
            Err(failure) if failure.status() == Some(403) => client.get(&path, &[]).await,
            response => response,
        }?;
        Ok((self.record_subscription(payer, client, &response, asked_at).await?, response))
    }

    async fn record_subscription(
        &self,
        payer: &Payer,
        client: &Client,
        subscription: &Value,
        as_of: Timestamp,
    ) -> Result<SubscriptionSnapshot> {
        match self.record(payer, client, subscription, as_of).await? {
            Some(Fact::Subscription(snapshot)) => Ok(snapshot),
            _ => Err(unreadable("it is no subscription")),
        }
    }

    /// `None` if the object changes no license.
    async fn record(
        &self,
        payer: &Payer,
        client: &Client,
        object: &Value,
        as_of: Timestamp,
    ) -> Result<Option<Fact>> {
        let Some(mut notice) = notices_in(object, as_of)?.pop() else { return Ok(None) };
        fetch_line_items(client, object, &mut notice.fact).await?;
        self.purchases.apply_notice(payer.customer.brand().id, notice.clone()).await?;
        Ok(Some(notice.fact))
    }
}

impl Cancellation {
    fn of(subscription: &SubscriptionSnapshot) -> Self {
        let has_ended = subscription.status.is_final();
        let period_end = subscription.items.iter().map(|item| item.period_end).min().filter(|_| !has_ended);
        Self { has_ended, ends_at: period_end.unwrap_or(subscription.as_of.whole_seconds()) }
    }
}

fn update_request(subscription_id: String, change: &Change) -> Result<UpdateSubscription> {
    // Without its id Stripe would add a second item, and without a quantity a new price would get one seat.
    let id =
        change.before.as_ref().map(|item| item.id.clone().ok_or_else(|| unreadable("the item has no id")));
    let item = UpdateSubscriptionItems {
        id: id.transpose()?,
        price: change.after.as_ref().map(|offer| offer.price_id.clone()),
        quantity: change.after.as_ref().map(|offer| offer.quantity.into()),
        deleted: change.after.is_none().then_some(true),
        ..UpdateSubscriptionItems::new()
    };
    let proration = match change.is_prorated {
        true => UpdateSubscriptionProrationBehavior::AlwaysInvoice,
        false => UpdateSubscriptionProrationBehavior::None,
    };
    Ok(UpdateSubscription::new(subscription_id)
        .items(vec![item])
        .proration_behavior(proration)
        .expand(vec!["latest_invoice".to_owned()]))
}

/// A payment method that cannot be seen is taken for a card.
fn can_hold_back(subscription: &Value) -> bool {
    let mut methods =
        PAYMENT_METHOD_FIELDS.iter().map(|path| path.split('.').fold(subscription, |value, key| &value[key]));
    // An old card or bank account has no `type`.
    let kind = methods
        .find(|method| !method.is_null())
        .and_then(|method| method["type"].as_str().or(method["object"].as_str()));
    kind.is_none_or(|kind| PENDING_UPDATE_METHODS.contains(&kind))
}

fn payment_failure(is_held_back: bool, has_failed: bool) -> Option<&'static str> {
    if is_held_back {
        return Some(
            "The payment for this change has not gone through, so the subscription is as it was. \
            Paying the open invoice within 23 hours completes the change",
        );
    }
    has_failed.then_some(
        "The payment for this change has not gone through. The license gets it once the open invoice is paid",
    )
}

fn blame(failure: StripeError, has_schedule: bool) -> Error {
    if has_schedule && matches!(failure.status(), Some(400 | 403)) {
        Refusal::SubscriptionScheduled.into()
    } else {
        failure.into()
    }
}

fn total(invoice: &Value) -> Result<f64> {
    let total = invoice["total"].as_i64().zip(invoice["currency"].as_str());
    let (total, currency) = total.ok_or_else(|| unreadable("the invoice has no total"))?;
    Ok(money::in_main_unit(total, currency))
}
