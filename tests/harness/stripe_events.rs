//! Stripe's events, with the fields that Stripe documents, and their delivery.

use chrono::Utc;
use ring::hmac;
use serde_json::{Value, json};
use uuid::Uuid;

use super::answer::Answer;
use super::client::Client;
use super::json::Fields;
use super::routes::merged;
use super::shop::Shop;
use super::wait::wait_until;

pub const WEBHOOK_SECRET: &str = "whsec_test";
pub const WEBHOOK: &str = "/subscriptions/webhook/";

/// The Unix time at which a subscription's nth month begins. Month 0 is in 2080, so that no license expires.
pub fn month(number: i64) -> i64 {
    3_471_292_800 + number * 30 * 86_400
}

/// One purchase as Stripe sees it now. Its methods make events, dated at the start of its month.
#[derive(Clone)]
pub struct Deal {
    /// Appears in all of the purchase's Stripe ids.
    pub name: String,
    pub customer: String,
    pub email: Option<String>,
    pub price: &'static str,
    pub seats: u32,
    pub month: i64,
    /// The organization's id, which goes in the subscription's metadata.
    pub organization: Option<String>,
    /// The layout of API versions before 2025-03-31.
    pub is_old_layout: bool,
}

impl Deal {
    /// Three seats of `pro`, for `<name>@example.com`.
    pub fn new(name: &str) -> Deal {
        Deal {
            name: name.to_owned(),
            customer: format!("cus_{name}"),
            email: Some(format!("{name}@example.com")),
            price: "price_pro",
            seats: 3,
            month: 0,
            organization: None,
            is_old_layout: false,
        }
    }

    pub fn in_month(&self, month: i64) -> Deal {
        Deal { month, ..self.clone() }
    }

    /// What a card payment at checkout sends.
    pub fn purchase(&self) -> Vec<Value> {
        let paid = self.changed("active", json!({}), json!({"status": "incomplete"}));
        [vec![self.subscription("created", "incomplete"), paid, self.checkout("paid")], self.payment()]
            .concat()
    }

    pub fn payment(&self) -> Vec<Value> {
        let payment = json!({"type": "payment_intent", "payment_intent": self.monthly("pi")});
        let link = json!({"id": self.monthly("inpay"), "object": "invoice_payment", "status": "paid",
            "invoice": self.monthly("in"), "payment": payment});
        let link = (!self.is_old_layout).then(|| self.event("invoice_payment.paid", link));
        [self.invoice("paid"), self.invoice("payment_succeeded")].into_iter().chain(link).collect()
    }

    pub fn subscription(&self, change: &str, status: &str) -> Value {
        let period =
            json!({"current_period_start": month(self.month), "current_period_end": month(self.month + 1)});
        let item =
            json!({"id": format!("si_{}", self.name), "price": {"id": self.price}, "quantity": self.seats});
        let (item, rest) =
            if self.is_old_layout { (item, period) } else { (merged(item, period), json!({})) };
        let subscription = json!({
            "id": self.subscription_id(), "object": "subscription", "status": status, "customer": self.customer,
            "collection_method": "charge_automatically", "cancel_at": null, "cancel_at_period_end": false,
            "latest_invoice": self.monthly("in"), "metadata": self.metadata(), "items": {"data": [item]},
        });
        self.event(&format!("customer.subscription.{change}"), merged(subscription, rest))
    }

    /// An update event that sets `fields`, with `previous` as its `previous_attributes`.
    pub fn changed(&self, status: &str, fields: Value, previous: Value) -> Value {
        let mut event = with_fields(self.subscription("updated", status), fields);
        event["data"]["previous_attributes"] = previous;
        event
    }

    /// The update event for a change of month, price or seats, from `before` to `self`.
    pub fn changed_from(&self, before: &Deal) -> Value {
        let old = &before.subscription("updated", "active")["data"]["object"];
        let mut previous = json!({"items": old["items"]});
        if self.is_old_layout && self.month != before.month {
            previous["current_period_end"] = old["current_period_end"].clone();
        }
        self.changed("active", json!({}), previous)
    }

    /// An invoice event. Its first line is a proration with a far later end, which must not extend the license.
    pub fn invoice(&self, outcome: &str) -> Value {
        let lines =
            [self.line(0, true, (self.month, 99)), self.line(1_000, false, (self.month, self.month + 1))];
        let shared = json!({
            "id": self.monthly("in"), "object": "invoice", "customer": self.customer, "customer_email": self.email,
            "customer_name": self.buyer_name(), "period_end": month(self.month),
            "status": match outcome { "payment_failed" => "open", "voided" => "void", "marked_uncollectible" => "uncollectible", _ => "paid" },
            "lines": {"has_more": false, "data": lines},
        });
        let details = json!({"subscription": self.subscription_id(), "metadata": self.metadata()});
        let own = match self.is_old_layout {
            true => {
                json!({"subscription": self.subscription_id(), "subscription_details": {"metadata": self.metadata()},
                "charge": self.monthly("ch"), "payment_intent": self.monthly("pi")})
            }
            false => json!({"parent": {"type": "subscription_details", "subscription_details": details}}),
        };
        self.event(&format!("invoice.{outcome}"), merged(shared, own))
    }

    /// A line of an invoice, from one month to another. `amount` is in cents.
    pub fn line(&self, amount: i64, is_proration: bool, (start, end): (i64, i64)) -> Value {
        let shared = json!({"amount": amount, "quantity": self.seats, "period": {"start": month(start), "end": month(end)}});
        let details = json!({"proration": is_proration, "subscription": self.subscription_id()});
        let own = match self.is_old_layout {
            true => merged(json!({"type": "subscription", "price": {"id": self.price}}), details),
            false => json!({"pricing": {"price_details": {"price": self.price}},
                "parent": {"type": "subscription_item_details", "subscription_item_details": details}}),
        };
        merged(shared, own)
    }

    pub fn checkout(&self, payment_status: &str) -> Value {
        let session = json!({
            "id": format!("cs_{}", self.name), "object": "checkout.session", "mode": "subscription",
            "status": "complete", "payment_status": payment_status, "customer": self.customer,
            "customer_details": {"email": self.email, "name": self.buyer_name()}, "metadata": {},
            "subscription": self.subscription_id(), "invoice": self.monthly("in"), "payment_intent": null,
        });
        self.event("checkout.session.completed", session)
    }

    /// A one-time checkout.
    pub fn sale(&self, product_slug: &str, payment_status: &str) -> Value {
        let fields = json!({"mode": "payment", "subscription": null, "invoice": null,
            "payment_intent": self.monthly("pi"), "metadata": {"product_slug": product_slug}});
        with_fields(self.checkout(payment_status), fields)
    }

    pub fn refund(&self, is_full: bool) -> Value {
        let charge = json!({"id": self.monthly("ch"), "object": "charge", "refunded": is_full,
            "payment_intent": self.monthly("pi"), "billing_details": {"email": self.email}});
        self.event("charge.refunded", charge)
    }

    pub fn refund_attempt(&self, change: &str, status: &str) -> Value {
        let refund = json!({"id": self.monthly("re"), "object": "refund", "status": status, "amount": 1_000,
            "charge": self.monthly("ch"), "payment_intent": self.monthly("pi")});
        self.event(&format!("refund.{change}"), refund)
    }

    pub fn dispute(&self, change: &str, status: &str) -> Value {
        let dispute = json!({"id": self.monthly("dp"), "object": "dispute", "status": status,
            "charge": self.monthly("ch"), "payment_intent": self.monthly("pi"),
            "evidence": {"customer_email_address": self.email}});
        self.event(&format!("charge.dispute.{change}"), dispute)
    }

    pub fn event(&self, kind: &str, object: Value) -> Value {
        json!({"id": format!("evt_{}", Uuid::new_v4().simple()), "object": "event", "type": kind,
            "created": month(self.month), "livemode": false, "data": {"object": object}})
    }

    pub fn subscription_id(&self) -> String {
        format!("sub_{}", self.name)
    }

    fn buyer_name(&self) -> String {
        format!("{} Ltd", self.name)
    }

    fn monthly(&self, prefix: &str) -> String {
        format!("{prefix}_{}_{}", self.name, self.month)
    }

    fn metadata(&self) -> Value {
        self.organization.as_ref().map_or(json!({}), |id| json!({"organization_id": id}))
    }
}

/// The event, with these fields of its object replaced.
pub fn with_fields(mut event: Value, fields: Value) -> Value {
    event["data"]["object"] = merged(event["data"]["object"].take(), fields);
    event
}

/// The value of a `v1` in `Stripe-Signature`.
pub fn signature(secret: &str, seconds: i64, body: &str) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    hex::encode(hmac::sign(&key, format!("{seconds}.{body}").as_bytes()))
}

impl Client {
    pub async fn post_signed(&self, path: &str, secret: &str, body: &str) -> Answer {
        let now = Utc::now().timestamp();
        let signed =
            self.with_header("stripe-signature", &format!("t={now},v1={}", signature(secret, now, body)));
        signed.send("POST", path, Some(body.into())).await
    }

    pub async fn deliver(&self, events: &[Value]) {
        for event in events {
            self.post_signed(WEBHOOK, WEBHOOK_SECRET, &format!("{event:#}")).await.expect(200);
        }
    }
}

impl Shop {
    /// A shop that takes webhooks, and has the plans `pro` and `team`.
    pub async fn open_for_webhooks(settings: &[(&str, &str)]) -> Shop {
        let shop = Shop::open_with(&[&[("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET)], settings].concat()).await;
        for slug in ["pro", "team"] {
            shop.add_plan(slug).await;
        }
        shop
    }

    /// Adds a product whose Stripe price is `price_<slug>`.
    pub async fn add_plan(&self, slug: &str) {
        let plan = json!({"price": 10, "stripe_price_id": format!("price_{slug}")});
        self.brand.add_product(slug, json!({"tier": slug, "plan": plan})).await;
    }

    /// Delivers the events, and waits until each has been tried.
    pub async fn hear(&self, events: &[Value]) {
        self.public.deliver(events).await;
        self.until_inbox_rests().await;
    }

    pub async fn until_inbox_rests(&self) {
        let due = "live.stripe_events WHERE due_at <= now()";
        wait_until("no Stripe event is due", async || self.db().count(due).await == 0).await;
    }

    pub async fn stripe_events(&self, state: &str) -> Vec<Value> {
        self.brand.pages(&format!("/brands/stripe-events?state={state}"), "events").await.concat()
    }

    /// The license of a subscription or a sale, if it has one.
    pub async fn license_of(&self, deal: &Deal) -> Option<Value> {
        let sql = format!(
            "SELECT license_id::text FROM read.purchases WHERE stripe_id IN ('sub_{0}', 'cs_{0}') AND license_id IS NOT NULL",
            deal.name
        );
        let id = self.db().texts(&sql).await.pop()?;
        Some(self.brand.get(&format!("/brands/licenses/{id}")).await.expect(200))
    }

    /// The addresses of the members of a license's organization.
    pub async fn members_for(&self, license: &Value) -> Vec<String> {
        let path = format!("/brands/organizations/{}/members", license.text("organization_id"));
        self.brand
            .get(&path)
            .await
            .expect(200)
            .each("members", "email")
            .into_iter()
            .map(str::to_owned)
            .collect()
    }
}
