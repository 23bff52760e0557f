//! What buyers, banks and the vendor do at Stripe.

use chrono::Utc;
use serde_json::{Value, json};

use super::account::{Account, is_one_time, unit_amount};
use crate::harness::{Fields, merged};

const MONTH_SECONDS: i64 = 30 * 86_400;

fn cost(item: &Value) -> i64 {
    unit_amount(item["price"].text("id")).unwrap_or(500) * item["quantity"].as_i64().unwrap()
}

impl Account {
    /// A purchase by a payment link, so it names no organization. `mode` is `subscription` or `payment`.
    pub fn sell(&mut self, mode: &str, email: &str, price_id: &str, quantity: i64) -> Value {
        self.sell_cart(json!({"mode": mode, "customer_email": email}), &[(price_id, quantity)])
    }

    /// As [`Account::sell`], with any fields of a session.
    pub fn sell_cart(&mut self, fields: Value, items: &[(&str, i64)]) -> Value {
        let session = self.open_session(fields, items);
        self.pay(session.text("id"))
    }

    /// The buyer completes a checkout. Gives the session, with the `charge` that paid for it.
    pub fn pay(&mut self, session_id: &str) -> Value {
        let session = self.object(session_id);
        let customer = match session["customer"].as_str() {
            Some(id) => self.object(id),
            None => self.create("customer", "cus", json!({"email": session["customer_email"]})),
        };
        let items = session["line_items"].list("data");
        let charge = self.charge(items.iter().map(cost).sum());
        let paid_for = if session["mode"] == "subscription" {
            self.subscribe(&session, &customer, &charge)
        } else if session["invoice_creation"]["enabled"] == true {
            json!({"payment_intent": charge["payment_intent"], "invoice": self.invoice_once(&customer, items, &charge)["id"]})
        } else {
            json!({"payment_intent": charge["payment_intent"]})
        };
        let completion = json!({
            "status": "complete", "payment_status": if self.pays_by_debit { "unpaid" } else { "paid" },
            "customer": customer["id"], "customer_details": {"email": customer["email"]},
        });
        let session = self.change(session_id, merged(completion, paid_for));
        self.emit("checkout.session.completed", &session, Value::Null);
        merged(session, json!({"charge": charge["id"]}))
    }

    /// The bank debit of a subscription's checkout arrives or fails. The subscription stays active either way.
    pub fn settle_debit(&mut self, session: &Value, has_arrived: bool) {
        let (status, of_invoice, of_session) =
            if has_arrived { ("paid", "paid", "succeeded") } else { ("void", "voided", "failed") };
        let invoice = self.change(session.text("invoice"), json!({"status": status}));
        self.emit(&format!("invoice.{of_invoice}"), &invoice, Value::Null);
        let paid = json!({"payment_status": if has_arrived { "paid" } else { "unpaid" }});
        let session = self.change(session.text("id"), paid);
        self.emit(&format!("checkout.session.async_payment_{of_session}"), &session, Value::Null);
    }

    /// The vendor sends an invoice for no subscription, and it is paid. Gives it, with its `charge`.
    pub fn sell_by_invoice(&mut self, email: &str, items: &[(&str, i64)]) -> Value {
        let (customer, items) =
            (self.create("customer", "cus", json!({"email": email})), self.line_items(items));
        let charge = self.charge(items.iter().map(cost).sum());
        merged(self.invoice_once(&customer, &items, &charge), json!({"charge": charge["id"]}))
    }

    /// A payment for no invoice and no checkout.
    pub fn charge(&mut self, amount: i64) -> Value {
        let intent = self.new_id("pi");
        self.create(
            "charge",
            "ch",
            json!({"payment_intent": intent, "refunded": false, "amount": amount, "currency": "usd"}),
        )
    }

    pub fn refund(&mut self, charge_id: &str) -> Value {
        let charge = self.change(charge_id, json!({"refunded": true}));
        let fields = json!({"charge": charge_id, "payment_intent": charge["payment_intent"], "amount": charge["amount"], "status": "succeeded"});
        let refund = self.create("refund", "re", fields);
        self.emit("refund.created", &refund, Value::Null);
        self.emit("charge.refunded", &charge, Value::Null);
        refund
    }

    pub fn fail_refund(&mut self, refund: &Value) {
        self.change(refund.text("charge"), json!({"refunded": false}));
        let refund = self.change(refund.text("id"), json!({"status": "failed"}));
        self.emit("refund.failed", &refund, Value::Null);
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

    /// A new period begins, and its payment fails.
    pub fn fail_renewal(&mut self, id: &str) {
        let subscription = self.object(id);
        let next = |item: &Value| {
            let end = item["current_period_end"].as_i64().unwrap();
            merged(
                item.clone(),
                json!({"current_period_start": end, "current_period_end": end + MONTH_SECONDS}),
            )
        };
        let items = Vec::from_iter(subscription["items"].list("data").iter().map(next));
        let lines = items.iter().map(|item| self.period_line(item, cost(item), false)).collect();
        let invoice = self.invoice_of(&subscription, lines, "open");
        self.fail_invoice(invoice.text("id"));
        self.update(
            id,
            json!({"status": "past_due", "items": {"data": items}, "latest_invoice": invoice["id"]}),
        );
    }

    pub fn fail_invoice(&mut self, id: &str) {
        let retry = json!({"attempted": true, "next_payment_attempt": Utc::now().timestamp() + 86_400});
        let invoice = self.change(id, retry);
        self.emit("invoice.payment_failed", &invoice, Value::Null);
    }

    pub(super) fn open_session(&mut self, fields: Value, items: &[(&str, i64)]) -> Value {
        let items = self.line_items(items);
        let open = json!({
            "status": "open", "payment_status": "unpaid", "currency": "usd",
            "amount_total": items.iter().map(cost).sum::<i64>(), "line_items": {"data": items},
        });
        self.create("checkout.session", "cs_test", merged(open, fields))
    }

    /// Invoices the change of one item, as if half of the period were left.
    pub(super) fn prorate(
        &mut self,
        subscription: &Value,
        before: Option<&Value>,
        after: Option<&Value>,
    ) -> Value {
        let parts = before
            .map(|item| (item, -cost(item) / 2))
            .into_iter()
            .chain(after.map(|item| (item, cost(item) / 2)));
        let lines = Vec::from_iter(parts.map(|(item, amount)| self.period_line(item, amount, true)));
        let is_charged = lines.iter().map(|line| line["amount"].as_i64().unwrap()).sum::<i64>() > 0;
        let is_open = is_charged && (self.declines_cards || self.pays_by_debit);
        let invoice = self.invoice_of(subscription, lines, if is_open { "open" } else { "paid" });
        if is_charged && self.declines_cards {
            self.fail_invoice(invoice.text("id"));
        }
        invoice
    }

    fn line_items(&mut self, items: &[(&str, i64)]) -> Vec<Value> {
        items.iter().map(|(price, quantity)| json!({"id": self.new_id("li"), "price": {"id": price}, "quantity": quantity})).collect()
    }

    fn subscribe(&mut self, session: &Value, customer: &Value, charge: &Value) -> Value {
        let now = Utc::now().timestamp();
        let (once, recurring): (Vec<_>, Vec<_>) =
            session["line_items"].list("data").iter().partition(|item| is_one_time(item["price"].text("id")));
        let items = Vec::from_iter(recurring.into_iter().map(|item| {
            let period = json!({"id": self.new_id("si"), "current_period_start": now, "current_period_end": now + MONTH_SECONDS});
            merged(item.clone(), period)
        }));
        let method = self.create(
            "payment_method",
            "pm",
            json!({"type": if self.pays_by_debit { "sepa_debit" } else { "card" }}),
        );
        let fields = json!({
            "status": "active", "customer": customer["id"], "collection_method": "charge_automatically",
            "cancel_at_period_end": false, "items": {"data": items}, "default_payment_method": method["id"],
            "metadata": session["subscription_metadata"],
        });
        let subscription = self.create("subscription", "sub", fields);
        let mut lines = Vec::from_iter(once.into_iter().map(|item| self.one_time_line(item)));
        lines.extend(items.iter().map(|item| self.period_line(item, cost(item), false)));
        let invoice = self.invoice_of(&subscription, lines, if self.pays_by_debit { "open" } else { "paid" });
        self.link(&invoice, charge);
        let subscription = self.change(subscription.text("id"), json!({"latest_invoice": invoice["id"]}));
        self.emit("customer.subscription.created", &subscription, Value::Null);
        json!({"subscription": subscription["id"], "invoice": invoice["id"]})
    }

    fn invoice_once(&mut self, customer: &Value, items: &[Value], charge: &Value) -> Value {
        let lines = items.iter().map(|item| self.one_time_line(item)).collect();
        let invoice = self.invoice(customer.text("id"), Value::Null, lines, "paid");
        self.link(&invoice, charge);
        invoice
    }

    fn invoice_of(&mut self, subscription: &Value, lines: Vec<Value>, status: &str) -> Value {
        let details = json!({"subscription": subscription["id"], "metadata": subscription["metadata"]});
        let parent = json!({"type": "subscription_details", "subscription_details": details});
        self.invoice(subscription.text("customer"), parent, lines, status)
    }

    fn invoice(&mut self, customer_id: &str, parent: Value, lines: Vec<Value>, status: &str) -> Value {
        let total: i64 = lines.iter().map(|line| line["amount"].as_i64().unwrap()).sum();
        let count = self.extra_lines;
        let extra =
            |_| json!({"id": self.new_id("il"), "amount": 0, "parent": {"type": "invoice_item_details"}});
        let lines = Vec::from_iter((0..count).map(extra).chain(lines));
        let (now, is_paid) = (Utc::now().timestamp(), status == "paid");
        let fields = json!({
            "status": status, "currency": "usd", "total": total, "amount_paid": if is_paid { total.max(0) } else { 0 },
            "customer": customer_id, "customer_email": self.object(customer_id)["email"], "parent": parent,
            "lines": {"data": lines}, "created": now, "status_transitions": {"paid_at": is_paid.then_some(now)},
        });
        let invoice = self.create("invoice", "in", fields);
        if is_paid {
            self.emit("invoice.paid", &invoice, Value::Null);
        }
        invoice
    }

    fn link(&mut self, invoice: &Value, charge: &Value) {
        let payment = json!({"type": "payment_intent", "payment_intent": charge["payment_intent"]});
        let link = self.create(
            "invoice_payment",
            "inpay",
            json!({"invoice": invoice["id"], "payment": payment, "status": "paid"}),
        );
        self.change(invoice.text("id"), json!({"payments": {"data": [link]}}));
    }

    fn one_time_line(&mut self, item: &Value) -> Value {
        let parent = json!({"type": "invoice_item_details", "invoice_item_details": {"proration": false}});
        self.line(item, cost(item), parent)
    }

    fn period_line(&mut self, item: &Value, amount: i64, is_proration: bool) -> Value {
        let details = json!({"subscription_item": item["id"], "proration": is_proration});
        let line = self.line(
            item,
            amount,
            json!({"type": "subscription_item_details", "subscription_item_details": details}),
        );
        merged(
            line,
            json!({"period": {"start": item["current_period_start"], "end": item["current_period_end"]}}),
        )
    }

    fn line(&mut self, item: &Value, amount: i64, parent: Value) -> Value {
        json!({
            "id": self.new_id("il"), "object": "line_item", "amount": amount, "quantity": item["quantity"], "parent": parent,
            "pricing": {"price_details": {"price": item["price"]["id"]}},
        })
    }
}
