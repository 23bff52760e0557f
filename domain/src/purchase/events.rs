//! The events of a purchase's stream, and the vault records that each stores or erases.

use serde::{Deserialize, Serialize};

use super::{BuyerSource, Fact, Fulfilment};
use crate::{Erases, Event, KeyId, LicenseId, VaultId, VaultRef};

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
#[strum_discriminants(name(PurchaseEventType), derive(strum::IntoStaticStr, strum::VariantArray))]
#[serde(tag = "type")]
pub enum PurchaseEvent {
    PurchaseOpened {
        stripe_id: String,
    },
    StripeFactNoted {
        fact: Fact,
    },
    BuyerIdentified {
        witness: BuyerSource,
        buyer: VaultRef,
    },
    StripeCustomerIdentified {
        customer: VaultRef,
    },
    /// Stripe's metadata names the key of the trial that the purchase is to convert.
    TrialKeyNamed {
        license_key_id: KeyId,
    },
    /// The purchase gave a further license of a bundle, on the same key as its first.
    PurchaseExtended {
        license_id: LicenseId,
    },
    /// The purchase gave this license. The event is repeated if Stripe later names another organization or email.
    PurchaseFulfilled(Fulfilment),
    /// An address that Stripe had since replaced was deleted. The buyer's stays.
    BuyerForgotten {
        record: VaultId,
    },
    BuyerErased,
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for PurchaseEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match *self {
            Self::BuyerIdentified { buyer: record, .. }
            | Self::StripeCustomerIdentified { customer: record } => vec![record],
            // These carry nothing personal: facts are stripped of it before they are recorded.
            Self::PurchaseOpened { .. }
            | Self::StripeFactNoted { .. }
            | Self::TrialKeyNamed { .. }
            | Self::PurchaseExtended { .. }
            | Self::PurchaseFulfilled(_)
            | Self::BuyerForgotten { .. }
            | Self::BuyerErased => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        match self {
            Self::BuyerErased => Erases::Everything,
            Self::BuyerForgotten { record } => Erases::Records(std::slice::from_ref(record)),
            // An address that a better source replaces stays until its owner or the buyer is erased.
            Self::PurchaseOpened { .. }
            | Self::StripeFactNoted { .. }
            | Self::TrialKeyNamed { .. }
            | Self::PurchaseExtended { .. }
            | Self::BuyerIdentified { .. }
            | Self::StripeCustomerIdentified { .. }
            | Self::PurchaseFulfilled(_) => Erases::NOTHING,
        }
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}
