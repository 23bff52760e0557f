//! The requests that make a checkout or change a subscription, and the combinations of parameters that Stripe refuses.

use serde_json::{Value, json};

use super::account::{Account, is_one_time, unit_amount};
use super::api::{Reply, Request, missing, refusal};
use crate::harness::{Fields, merged};

impl Account {
    pub(super) fn create_session(&mut self, request: &Request) -> Reply {
        let line = |index| {
            let price = request.get(&format!("line_items[{index}][price]"))?;
            Some((price, request.required(&format!("line_items[{index}][quantity]")).parse().unwrap()))
        };
        let (mode, items) = (request.required("mode"), Vec::from_iter((0..).map_while(line)));
        request.required("success_url");
        if let Some(index) = items.iter().position(|(price, _)| unit_amount(price).is_none()) {
            return missing(&format!("line_items[{index}][price]"));
        }
        let is_sale = items.iter().all(|(price, _)| is_one_time(price));
        assert_eq!(mode, if is_sale { "payment" } else { "subscription" });
        let has = |start: &str| request.parameters.keys().any(|name| name.starts_with(start));
        assert!(!has(if is_sale { "subscription_data" } else { "customer_creation" }), "{request:?}");
        let is_refused = match request.get("customer") {
            Some(id) if self.find(id).is_none() => return missing("customer"),
            Some(_) => {
                has("customer_email")
                    || has("automatic_tax") && !has("customer_update[address]")
                    || has("tax_id_collection") && !has("customer_update[name]")
            }
            None => has("customer_update"),
        };
        if is_refused {
            return refusal();
        }
        let fields = json!({
            "mode": mode, "customer": request.get("customer"), "customer_email": request.get("customer_email"),
            "metadata": request.map("metadata"), "subscription_metadata": request.map("subscription_data[metadata]"),
        });
        let session = self.open_session(fields, &items);
        let url = format!("https://checkout.example.com/{}", session.text("id"));
        (200, merged(self.shown(&session, &[]), json!({"url": url})))
    }

    pub(super) fn change_subscription(&mut self, id: &str, request: &Request) -> Reply {
        let subscription = self.object(id);
        if let Some(is_ending) = request.get("cancel_at_period_end") {
            if !subscription["schedule"].is_null() {
                return refusal();
            }
            return (200, self.update(id, json!({"cancel_at_period_end": is_ending == "true"})));
        }
        let (asked, mut items) = (request.map("items[0]"), subscription["items"].list("data").to_vec());
        let holds_back = request.get("payment_behavior") == Some("pending_if_incomplete");
        let method = self.object(subscription.text("default_payment_method"));
        if holds_back && (method["type"] != "card" || asked.contains_key("deleted")) {
            return refusal();
        }
        let place = asked.get("id").map(|id| items.iter().position(|item| item["id"] == *id).unwrap());
        let before = place.map(|place| items[place].clone());
        let after = (!asked.contains_key("deleted")).then(|| {
            let new = merged(items[0].clone(), json!({"id": self.new_id("si")}));
            let quantity: u32 = asked["quantity"].parse().unwrap();
            merged(
                before.clone().unwrap_or(new),
                json!({"price": {"id": asked["price"]}, "quantity": quantity}),
            )
        });
        if before == after {
            return (200, self.shown(&subscription, &request.expanded()));
        }
        items.splice(place.map_or(items.len()..items.len(), |place| place..place + 1), after.clone());
        let mut changes = json!({"items": {"data": items}, "pending_update": null});
        if request.required("proration_behavior") == "always_invoice" {
            let invoice = self.prorate(&subscription, before.as_ref(), after.as_ref());
            if invoice["status"] != "paid" && holds_back {
                changes = json!({"pending_update": {"subscription_items": Value::from_iter(after)}});
            }
            changes["latest_invoice"] = invoice["id"].clone();
        }
        let subscription = self.update(id, changes);
        (200, self.shown(&subscription, &request.expanded()))
    }
}
