//! Why a license was granted, and the brand's own record of its order.

use serde::{Deserialize, Serialize};

use super::{KeyEvent, License, LicenseKey};
use crate::vault::OrderValue;
use crate::{Metadata, Refusal, VaultRef, text};

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    strum::Display,
    strum::EnumString,
    strum::VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Source {
    #[default]
    Sale,
    Gift,
    Trial,
    Code,
    Import,
}

impl OrderValue {
    /// Trims the reference. `None` if nothing is left to store.
    pub fn checked(self) -> Result<Option<Self>, Refusal> {
        let order_ref = self.order_ref.map(|order_ref| text::trim_pasted(&order_ref).to_owned());
        order_ref.as_deref().map_or(Ok(()), text::check_name).map_err(Refusal::invalid("order_ref"))?;
        Ok((order_ref.is_some() || self.metadata.is_some()).then_some(Self { order_ref, ..self }))
    }

    fn texts(&self) -> [Option<&str>; 2] {
        [self.order_ref.as_deref(), self.metadata.as_ref().map(Metadata::as_json)]
    }
}

/// `None` leaves a value as it is, and `Some(None)` clears it.
#[derive(Clone, Default)]
pub struct OrderCorrection {
    pub source: Option<Source>,
    pub order_ref: Option<Option<String>>,
    pub metadata: Option<Option<Metadata>>,
}

impl OrderCorrection {
    pub fn has_value(&self) -> bool {
        self.order_ref.is_some() || self.metadata.is_some()
    }

    /// What to store in place of `old`, the value of the license's order; `None` if that would be the same.
    pub fn new_value(
        &self,
        key: &LicenseKey,
        license: &License,
        old: &OrderValue,
    ) -> Result<Option<OrderValue>, Refusal> {
        let Self { order_ref, metadata, .. } = self.clone();
        let kept = [
            ("order_ref", order_ref.is_none() && old.order_ref.is_some()),
            ("metadata", metadata.is_none() && old.metadata.is_some()),
        ];
        let new = OrderValue {
            order_ref: order_ref.unwrap_or_else(|| old.order_ref.clone()),
            metadata: metadata.unwrap_or_else(|| old.metadata.clone()),
        };
        let new = new.checked()?.unwrap_or_default();
        if new.texts() == old.texts() {
            return Ok(None);
        }
        // The new record is the present customer's: it is in their export, and outlives a former owner's erasure.
        let is_inherited =
            key.tenures().pop().zip(license.order).is_some_and(|(present, order)| !present.contains(order));
        match kept.into_iter().find(|(_, is_kept)| *is_kept && is_inherited) {
            Some((field, _)) => {
                Err(Refusal::invalid(field)("is a former owner's; give it too, or null".to_owned()))
            }
            None => Ok(Some(new)),
        }
    }
}

pub(super) fn record_order(
    license: &License,
    source: Option<Source>,
    order: Option<VaultRef>,
    reason: Option<VaultRef>,
) -> Option<KeyEvent> {
    let source = source.unwrap_or(license.source);
    let is_news = source != license.source || order.is_some();
    is_news.then_some(KeyEvent::OrderRecorded { license_id: license.id, source, order, reason })
}
