//! The account's objects, and what buyers and banks do to them. Objects are stored with all expandable fields.

use std::collections::{HashMap, VecDeque};

use chrono::Utc;
use serde_json::{Value, json};

use super::api::{Fault, Reply, Request};
use crate::harness::{Fields, merged};

const MONTH_SECONDS: i64 = 30 * 86_400;

#[derive(Default)]
pub struct Account {
    /// Oldest first.
    pub(super) objects: Vec<Value>,
    pub(super) replies: HashMap<String, (Request, Reply)>,
    ids_issued: usize,
    /// Events that are not delivered yet.
    pub events: Vec<Value>,
    pub requests: Vec<Request>,
    /// Each request takes the next fault, if there is one.
    pub faults: VecDeque<Fault>,
    pub declines_cards: bool,
    /// Lists have no more than this on a page, whatever is asked for.
    pub page_size: Option<usize>,
    /// Each invoice has this many one-off lines before the subscription's.
    pub extra_lines: usize,
}

/// In cents.
pub(super) fn unit_amount(price_id: &str) -> Option<i64> {
    match price_id {
        "price_pro_monthly" | "price_pro_2" => Some(2_900),
        "price_enterprise_monthly" => Some(9_900),
        "price_lifetime" => Some(19_900),
        _ => price_id.strip_prefix("price_cents_")?.trim_end_matches("_once").parse().ok(),
    }
}

impl Account {
    pub fn object(&self, id: &str) -> Value {
        self.find(id).unwrap_or_else(|| panic!("Stripe has no {id}")).clone()
    }

    pub fn all(&self, kind: &str) -> Vec<Value> {
        self.objects.iter().filter(|object| object["object"] == kind).cloned().collect()
    }

    pub fn delete(&mut self, id: &str) {
        self.objects.retain(|object| object["id"] != id);
    }

    /// A purchase by a payment link, so it names no organization. `mode` is `subscription` or `payment`.
    pub fn sell(&mut self, mode: &str, email: &str, price_id: &str, quantity: i64) -> Value {
        let session = self.open_session(json!({"mode": mode, "customer_email": email}), price_id, quantity);
        self.pay(session.text("id"))
    }

    /// The buyer completes a checkout. Gives the session, with the `charge` that paid for it.
    pub fn pay(&mut self, session_id: &str) -> Value {
        let session = self.object(session_id);
        let customer = match session["customer"].as_str() {
            Some(id) => self.object(id),
            None => self.create("customer", "cus", json!({"email": session["customer_email"]})),
        };
        let intent = self.new_id("pi");
        let charge = self.create("charge", "ch", json!({"payment_intent": intent, "refunded": false}));
        let paid_for = if session["mode"] == "payment" {
            json!({"payment_intent": intent})
        } else {
            self.subscribe(&session, &customer, &intent)
        };
        let completion = json!({
            "status": "complete", "payment_status": "paid", "customer": customer["id"],
            "customer_details": {"email": customer["email"]},
        });
        let session = self.change(session_id, merged(completion, paid_for));
        self.emit("checkout.session.completed", &session, Value::Null);
        merged(session, json!({"charge": charge["id"]}))
    }

    pub fn refund(&mut self, charge_id: &str) {
        let charge = self.change(charge_id, json!({"refunded": true}));
        self.create("refund", "re", json!({"charge": charge_id, "status": "succeeded"}));
        self.emit("charge.refunded", &charge, Value::Null);
    }

    pub fn dispute(&mut self, charge_id: &str) {
        let intent = &self.object(charge_id)["payment_intent"];
        let fields = json!({"charge": charge_id, "payment_intent": intent, "status": "needs_response"});
        let dispute = self.create("dispute", "du", fields);
        self.emit("charge.dispute.created", &dispute, Value::Null);
    }

    /// Changes a subscription, as its owner can in the dashboard.
    pub fn update(&mut self, id: &str, changes: Value) -> Value {
        let before = self.object(id);
        let previous = changes.as_object().unwrap().keys().map(|key| (key.clone(), before[key].clone()));
        let (previous, subscription) = (Value::Object(previous.collect()), self.change(id, changes));
        let kind = if subscription["status"] == "canceled" { "deleted" } else { "updated" };
        self.emit(&format!("customer.subscription.{kind}"), &subscription, previous);
        subscription
    }

    pub(super) fn open_session(&mut self, fields: Value, price_id: &str, quantity: i64) -> Value {
        let item = json!({"id": self.new_id("li"), "price": {"id": price_id}, "quantity": quantity});
        let open = json!({"status": "open", "payment_status": "unpaid", "line_items": {"data": [item]}});
        self.create("checkout.session", "cs_test", merged(open, fields))
    }

    /// Invoices a change as if half of the period were left.
    pub(super) fn prorate(&mut self, subscription: &Value, item: &Value) -> Value {
        let cost = |item: &Value| {
            unit_amount(item["price"].text("id")).unwrap() * item["quantity"].as_i64().unwrap()
        };
        let total = (cost(item) - cost(&subscription["items"]["data"][0])) / 2;
        let status = if self.declines_cards && total > 0 { "open" } else { "paid" };
        self.invoice(subscription, item, true, json!({"total": total, "status": status}))
    }

    fn subscribe(&mut self, session: &Value, customer: &Value, intent: &str) -> Value {
        let now = Utc::now().timestamp();
        let item = merged(
            session["line_items"]["data"][0].clone(),
            json!({"id": self.new_id("si"), "current_period_start": now, "current_period_end": now + MONTH_SECONDS}),
        );
        let fields = json!({
            "status": "active", "customer": customer["id"], "collection_method": "charge_automatically",
            "cancel_at_period_end": false, "items": {"data": [item]}, "metadata": session["subscription_metadata"],
        });
        let subscription = self.create("subscription", "sub", fields);
        let payment = json!({"type": "payment_intent", "payment_intent": intent});
        let paid = json!({"status": "paid", "payments": {"data": [{"payment": payment}]}});
        let invoice = self.invoice(&subscription, &item, false, paid);
        self.create("invoice_payment", "inpay", json!({"invoice": invoice["id"], "payment": payment}));
        let subscription = self.change(subscription.text("id"), json!({"latest_invoice": invoice["id"]}));
        self.emit("customer.subscription.created", &subscription, Value::Null);
        json!({"subscription": subscription["id"], "invoice": invoice["id"]})
    }

    fn invoice(&mut self, subscription: &Value, item: &Value, is_proration: bool, fields: Value) -> Value {
        let mut lines = Vec::new();
        for _ in 0..self.extra_lines {
            lines.push(json!({"id": self.new_id("il"), "parent": {"type": "invoice_item_details"}}));
        }
        lines.push(json!({
            "id": self.new_id("il"), "quantity": item["quantity"],
            "period": {"start": item["current_period_start"], "end": item["current_period_end"]},
            "pricing": {"price_details": {"price": item["price"]["id"]}},
            "parent": {
                "type": "subscription_item_details",
                "subscription_item_details": {"subscription_item": item["id"], "proration": is_proration},
            },
        }));
        let details = json!({"subscription": subscription["id"], "metadata": subscription["metadata"]});
        let common = json!({
            "currency": "usd", "customer": subscription["customer"], "lines": {"data": lines},
            "customer_email": self.object(subscription.text("customer"))["email"],
            "parent": {"subscription_details": details},
        });
        let invoice = self.create("invoice", "in", merged(common, fields));
        let kind = if invoice["status"] == "paid" { "invoice.paid" } else { "invoice.payment_failed" };
        self.emit(kind, &invoice, Value::Null);
        invoice
    }

    /// An object as Stripe shows it when asked to expand these fields.
    pub(super) fn shown(&self, object: &Value, expanded: &[&str]) -> Value {
        let mut shown = object.clone();
        let is_hidden = |key: &str| ["line_items", "payments", "subscription_metadata"].contains(&key);
        shown.as_object_mut().unwrap().retain(|key, _| !is_hidden(key) || expanded.contains(&key.as_str()));
        for field in expanded {
            if let Some(referred) = object[field].as_str().and_then(|id| self.find(id)) {
                shown[field] = self.shown(referred, &[]);
            }
        }
        if let Some(lines) = object["lines"]["data"].as_array() {
            shown["lines"] = json!({"data": lines[..lines.len().min(10)], "has_more": lines.len() > 10});
        }
        shown
    }

    pub(super) fn find(&self, id: &str) -> Option<&Value> {
        self.objects.iter().find(|object| object["id"] == id)
    }

    pub(super) fn create(&mut self, kind: &str, prefix: &str, fields: Value) -> Value {
        let id = self.new_id(prefix);
        self.objects.push(merged(json!({"id": id, "object": kind, "livemode": false}), fields));
        self.object(&id)
    }

    fn change(&mut self, id: &str, changes: Value) -> Value {
        let object = self.objects.iter_mut().find(|object| object["id"] == id).unwrap();
        *object = merged(object.take(), changes);
        object.clone()
    }

    fn emit(&mut self, kind: &str, object: &Value, previous: Value) {
        let data = json!({"object": self.shown(object, &[]), "previous_attributes": previous});
        let (id, now) = (self.new_id("evt"), Utc::now().timestamp());
        self.events.push(json!({"id": id, "type": kind, "created": now, "livemode": false, "data": data}));
    }

    fn new_id(&mut self, prefix: &str) -> String {
        self.ids_issued += 1;
        format!("{prefix}_{}", self.ids_issued)
    }
}
