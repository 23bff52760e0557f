//! A batch of codes. Each code is a key with a stream of its own, and every redemption is noted here too, so that one
//! event withdraws all the rest and no redemption can pass it.

use serde::{Deserialize, Serialize};

use crate::brand::{CatalogEntry, Product};
use crate::event::aggregate;
use crate::license_key::{Order, OrderTerms};
use crate::{
    Erases, Event, KeyId, LicenseId, ProductId, Refusal, SeatCount, TermsChange, Timestamp, VaultRef,
    Violation, terms, text,
};

const CODES_MAX: u32 = 100_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct KeyBatch {
    pub product_id: ProductId,
    pub name: String,
    /// How many codes were asked for; 0 until the batch is created.
    pub count: u32,
    pub terms: CodeTerms,
    /// A large batch takes many commits, so for a while this is less than `count`.
    pub issued: u32,
    pub redeemed: u32,
    pub created_at: Timestamp,
    pub withdrawn_at: Option<Timestamp>,
}

/// Where a code's license differs from its product's terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CodeTerms {
    pub seats: Option<SeatCount>,
    pub is_lifetime: bool,
}

#[derive(Clone, Debug)]
pub enum BatchCommand {
    Create {
        product: Box<Product>,
        name: String,
        count: u32,
        terms: CodeTerms,
    },
    /// Counts the next codes as issued: as many as are missing, but no more than this.
    IssueKeys {
        most: u32,
    },
    Redeem {
        license_key_id: KeyId,
    },
    Withdraw,
}

#[derive(
    Clone,
    Debug,
    PartialEq,
    Serialize,
    Deserialize,
    strum::IntoStaticStr,
    strum::VariantNames,
    strum::EnumDiscriminants,
)]
#[strum_discriminants(name(BatchEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum BatchEvent {
    BatchCreated {
        product_id: ProductId,
        name: String,
        count: u32,
        terms: CodeTerms,
    },
    BatchKeysIssued {
        count: u32,
    },
    BatchKeyRedeemed {
        license_key_id: KeyId,
    },
    /// No further code of the batch can be redeemed. Those that were keep their licenses.
    BatchWithdrawn,
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for BatchEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match self {
            // The codes' texts and customers belong to the keys' streams.
            Self::BatchCreated { .. }
            | Self::BatchKeysIssued { .. }
            | Self::BatchKeyRedeemed { .. }
            | Self::BatchWithdrawn => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        Erases::NOTHING
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}

aggregate!(KeyBatch, "key_batch", BatchCommand, BatchEvent);

pub fn decide(batch: &KeyBatch, command: BatchCommand, _: Timestamp) -> Result<Vec<BatchEvent>, Refusal> {
    let is_open = batch.withdrawn_at.is_none();
    let event = match command {
        BatchCommand::Create { .. } if batch.exists() => None,
        BatchCommand::Create { product, name, count, terms } => {
            text::check_name(&name).map_err(Refusal::invalid("name"))?;
            terms::check_range(count, 1, CODES_MAX).map_err(Refusal::invalid("count"))?;
            terms.seats.map_or(Ok(()), SeatCount::check).map_err(Refusal::invalid("seat_limit"))?;
            product.require_not_archived()?;
            Some(BatchEvent::BatchCreated { product_id: product.id, name, count, terms })
        }
        _ if !batch.exists() => return Err(Refusal::BatchNotFound),
        BatchCommand::IssueKeys { most } => {
            let count = most.min(batch.count - batch.issued);
            (is_open && count > 0).then_some(BatchEvent::BatchKeysIssued { count })
        }
        BatchCommand::Redeem { .. } if !is_open => return Err(Refusal::CodeWithdrawn),
        BatchCommand::Redeem { license_key_id } => Some(BatchEvent::BatchKeyRedeemed { license_key_id }),
        BatchCommand::Withdraw => is_open.then_some(BatchEvent::BatchWithdrawn),
    };
    Ok(Vec::from_iter(event))
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
pub fn evolve(batch: &mut KeyBatch, event: BatchEvent, at: Timestamp) {
    match event {
        BatchEvent::BatchCreated { product_id, name, count, terms } => {
            *batch = KeyBatch { product_id, name, count, terms, created_at: at, ..KeyBatch::default() };
        }
        BatchEvent::BatchKeysIssued { count } => batch.issued = batch.issued.saturating_add(count),
        BatchEvent::BatchKeyRedeemed { .. } => batch.redeemed = batch.redeemed.saturating_add(1),
        BatchEvent::BatchWithdrawn => batch.withdrawn_at = Some(at),
    }
}

impl KeyBatch {
    pub fn exists(&self) -> bool {
        self.count > 0
    }

    /// The license that one of its codes gives. `product` must be the batch's.
    pub fn order(&self, license_id: LicenseId, product: CatalogEntry) -> Order {
        let changes =
            TermsChange { seat_limit: self.terms.seats.map(SeatCount::limit), ..TermsChange::default() };
        let terms =
            OrderTerms { expires_at: self.terms.is_lifetime.then_some(None), updates_until: None, changes };
        Order { license_id, product, terms }
    }

    #[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
    fn find_violation(&self, event: &BatchEvent, _: Timestamp) -> Option<Violation> {
        let (is_broken, rule) = match event {
            BatchEvent::BatchCreated { .. } => (self.exists(), "a batch was created twice"),
            _ if self.withdrawn_at.is_some() => (true, "a batch was used after it was withdrawn"),
            BatchEvent::BatchKeysIssued { count } => (
                self.issued.saturating_add(*count) > self.count,
                "a batch issued more codes than were asked for",
            ),
            BatchEvent::BatchKeyRedeemed { .. } => {
                (self.redeemed >= self.issued, "more codes were redeemed than their batch issued")
            }
            BatchEvent::BatchWithdrawn => (!self.exists(), "a batch was withdrawn before it was created"),
        };
        is_broken.then(|| Violation { license_id: None, rule: rule.to_owned() })
    }

    fn heap_bytes(&self) -> usize {
        self.name.len()
    }
}
