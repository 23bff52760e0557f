//! How a product was presented at any instant, so that a past answer needs no replay of the brand.

use std::ops::Bound;

use serde::{Deserialize, Serialize};

use super::{BaseProduct, Brand, Product};
use crate::{ProductId, Refusal, Timestamp};

/// What a license's status shows of its product, and can change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub name: String,
    pub default_seat_limit: Option<u32>,
    pub edition_of: Option<BaseProduct>,
}

impl Label {
    pub(super) fn of(product: &Product) -> Self {
        Self {
            name: product.name.clone(),
            default_seat_limit: product.terms.seat_limit,
            edition_of: product.edition_of.clone(),
        }
    }
}

impl Brand {
    /// An instant before the product was added gives its first label: between nodes whose clocks differ, a license
    /// can be dated before its product.
    pub fn label_at(&self, id: ProductId, at: Timestamp) -> Result<Label, Refusal> {
        let product = self.product_by_id(id)?;
        let former = self.former_labels.get(&id);
        let replaced_later =
            former.and_then(|former| former.range((Bound::Excluded(at), Bound::Unbounded)).next());
        Ok(replaced_later.map_or_else(|| Label::of(product), |(_, label)| label.clone()))
    }

    pub(super) fn retire_label(&mut self, id: ProductId, label: Label, at: Timestamp) {
        let mut former = self.former_labels.get(&id).cloned().unwrap_or_default();
        // A command's events share their instant, and nobody saw the labels between them.
        if !former.contains_key(&at) {
            former.insert_mut(at, label);
            self.former_labels.insert_mut(id, former);
        }
    }
}
