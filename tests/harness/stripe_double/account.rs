//! The account's objects and events. Objects are stored with all their expandable fields.

use std::collections::{HashMap, VecDeque};

use chrono::Utc;
use serde_json::{Value, json};

use super::api::{Fault, Reply, Request};
use crate::harness::merged;

#[derive(Default)]
pub struct Account {
    /// Oldest first.
    pub(super) objects: Vec<Value>,
    pub(super) replies: HashMap<String, (Request, Reply)>,
    /// Each request that was carried out, with its answer.
    pub(super) served: Vec<(Request, Reply)>,
    ids_issued: usize,
    /// Events that are not delivered yet.
    pub events: Vec<Value>,
    pub requests: Vec<Request>,
    /// Each request takes the next fault, if there is one.
    pub faults: VecDeque<Fault>,
    /// Routes, such as `GET /v1/events`, that the key has no permission for.
    pub forbidden: Vec<&'static str>,
    pub declines_cards: bool,
    /// Buyers pay by SEPA debit, which stays pending until it is settled.
    pub pays_by_debit: bool,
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

pub(super) fn is_one_time(price_id: &str) -> bool {
    price_id == "price_lifetime" || price_id.ends_with("_once")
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

    /// Loses the events so far, so that they are neither delivered nor listed, as after 30 days.
    pub fn forget_events(&mut self) {
        self.events.clear();
        self.objects.retain(|object| object["object"] != "event");
    }

    /// An `id` among the fields is kept.
    pub fn create(&mut self, kind: &str, prefix: &str, fields: Value) -> Value {
        let object = merged(json!({"id": self.new_id(prefix), "object": kind}), fields);
        self.objects.push(if kind == "refund" { object } else { merged(object, json!({"livemode": false})) });
        self.objects.last().unwrap().clone()
    }

    /// Makes no event.
    pub fn change(&mut self, id: &str, changes: Value) -> Value {
        let object = self.objects.iter_mut().find(|object| object["id"] == id).unwrap();
        *object = merged(object.take(), changes);
        object.clone()
    }

    /// An object as Stripe shows it when asked to expand these paths.
    pub(super) fn shown(&self, object: &Value, expanded: &[&str]) -> Value {
        let mut shown = object.clone();
        let is_hidden = |key: &str| ["line_items", "payments", "subscription_metadata"].contains(&key);
        shown.as_object_mut().unwrap().retain(|key, _| !is_hidden(key) || expanded.contains(&key.as_str()));
        for path in expanded {
            let mut field = Some(&mut shown);
            for key in path.split('.') {
                field = field.and_then(|parent| parent.get_mut(key));
                if let Some(field) = &mut field
                    && let Some(referred) = field.as_str().and_then(|id| self.find(id))
                {
                    **field = self.shown(referred, &[]);
                }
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

    pub(super) fn emit(&mut self, kind: &str, object: &Value, previous: Value) {
        let data = json!({"object": self.shown(object, &[]), "previous_attributes": previous});
        let event = self.create(
            "event",
            "evt",
            json!({"type": kind, "created": Utc::now().timestamp(), "data": data}),
        );
        self.events.push(event);
    }

    pub(super) fn new_id(&mut self, prefix: &str) -> String {
        self.ids_issued += 1;
        format!("{prefix}_{}", self.ids_issued)
    }
}
