//! Why a license was granted, and the brand's own record of its order.

use serde::{Deserialize, Serialize};

use super::{KeyEvent, License};
use crate::vault::OrderValue;
use crate::{Refusal, VaultRef, text};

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
}

pub(super) fn record_order(
    license: &License,
    source: Option<Source>,
    order: Option<VaultRef>,
) -> Option<KeyEvent> {
    let source = source.unwrap_or(license.source);
    let is_news = source != license.source || order.is_some();
    is_news.then_some(KeyEvent::OrderRecorded { license_id: license.id, source, order })
}
