//! A value in a JSON payload, with its path for error messages.

use ledger_domain::{KeyId, OrganizationId, Timestamp};
use serde_json::Value;

use super::{Unreadable, is_id};

#[derive(Clone)]
pub(super) struct Field<'json> {
    value: &'json Value,
    path: String,
}

impl<'json> Field<'json> {
    pub fn root(value: &'json Value) -> Self {
        Self { value, path: String::new() }
    }

    /// `path` has dots between keys. A missing key gives null.
    pub fn at(&self, path: &str) -> Self {
        let value = path.split('.').fold(self.value, |value, key| &value[key]);
        Self {
            value,
            path: if self.path.is_empty() { path.to_owned() } else { format!("{}.{path}", self.path) },
        }
    }

    /// Falls back to `other`, for a field that has moved between API versions.
    pub fn or(self, other: Self) -> Self {
        if self.is_set() || !other.is_set() { self } else { other }
    }

    pub fn each(&self) -> Vec<Self> {
        let elements = self.value.as_array().into_iter().flatten().enumerate();
        elements.map(|(index, value)| Self { value, path: format!("{}[{index}]", self.path) }).collect()
    }

    pub fn is_set(&self) -> bool {
        !self.value.is_null()
    }

    /// Unlike [`Field::is_set`], true for a key whose value is null.
    pub fn has(&self, key: &str) -> bool {
        self.value.get(key).is_some()
    }

    pub fn is_true(&self) -> bool {
        self.value.as_bool() == Some(true)
    }

    pub fn text(&self) -> Option<&'json str> {
        self.value.as_str()
    }

    /// Stripe gives a reference as an id, or as the expanded object.
    pub fn id(&self) -> Result<String, Unreadable> {
        let id = self.text().or_else(|| self.value["id"].as_str()).filter(|id| is_id(id));
        id.map(str::to_owned).ok_or_else(|| self.expected("an id"))
    }

    pub fn optional_id(&self) -> Result<Option<String>, Unreadable> {
        self.is_set().then(|| self.id()).transpose()
    }

    pub fn time(&self) -> Result<Timestamp, Unreadable> {
        let micros = self.value.as_i64().and_then(|seconds| seconds.checked_mul(1_000_000));
        micros.and_then(Timestamp::from_micros).ok_or_else(|| self.expected("a time in seconds"))
    }

    /// A metered price has no quantity, which counts as one.
    pub fn quantity(&self) -> Result<u32, Unreadable> {
        let quantity = if self.is_set() { self.value.as_u64() } else { Some(1) };
        let quantity = quantity.ok_or_else(|| self.expected("a whole number"))?;
        Ok(u32::try_from(quantity).unwrap_or(u32::MAX))
    }

    /// In the currency's smallest unit.
    pub fn amount(&self) -> Option<i64> {
        self.value.as_i64()
    }

    /// The sum of the `amount` of each element.
    pub fn sum_of_amounts(&self) -> i64 {
        self.each().iter().filter_map(|part| part.at("amount").amount()).fold(0, i64::saturating_add)
    }

    pub fn currency(&self) -> Option<String> {
        self.at("currency").text().filter(|code| is_id(code)).map(str::to_ascii_lowercase)
    }

    pub fn is_from_sandbox(&self) -> bool {
        self.value["livemode"] == false
    }

    /// The price of a subscription item, an invoice line or a checkout's line item.
    pub fn price(&self) -> Self {
        self.at("price").or(self.at("pricing.price_details.price")).or(self.at("plan"))
    }

    /// Metadata is free text, so a value that is not an organization's id is ignored.
    pub fn organization(&self) -> Option<OrganizationId> {
        self.at("metadata.organization_id").text()?.trim().parse().ok().map(OrganizationId)
    }

    /// The key that a purchase is to go on. An invoice has its subscription's metadata in a part of its own.
    pub fn named_key(&self) -> Option<KeyId> {
        // A subscription's other events may come first and issue a key, so its checkout's own metadata cannot count.
        if self.at("mode").text() == Some("subscription") {
            return None;
        }
        let owner =
            self.at("parent.subscription_details").or(self.at("subscription_details")).or(self.clone());
        owner.at("metadata.license_key_id").text()?.trim().parse().ok().map(KeyId)
    }

    pub fn expected(&self, expected: &str) -> Unreadable {
        let problem = if self.is_set() { format!("is not {expected}") } else { "is missing".to_owned() };
        Unreadable { field: self.path.clone(), problem }
    }
}

/// The ids in `fields`, skipping those that are null.
pub(super) fn ids<'json>(fields: impl IntoIterator<Item = Field<'json>>) -> Result<Vec<String>, Unreadable> {
    fields.into_iter().filter(Field::is_set).map(|field| field.id()).collect()
}
