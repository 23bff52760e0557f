//! The events of a purchase's stream, and the vault records that each stores or erases.

use serde::{Deserialize, Serialize};

use super::{Alert, BuyerSource, Fact, Fulfilment, Withheld};
use crate::encoding::is_default;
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
        /// In version 1, a purchase was licensed for its first item only.
        #[serde(default, skip_serializing_if = "is_default")]
        takes_all_items: bool,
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
    /// Stripe's metadata names the key that the purchase is to go on, a trial's or any other.
    TrialKeyNamed {
        license_key_id: KeyId,
    },
    /// The purchase gave or added to a further license, on the same key as its first.
    PurchaseExtended {
        license_id: LicenseId,
    },
    /// The purchase gave this license. The event is repeated if Stripe later names another organization or email.
    PurchaseFulfilled(Fulfilment),
    /// An address that Stripe had since replaced, or a reason that could name the key's holder, was deleted. The
    /// buyer's address stays.
    BuyerForgotten {
        record: VaultId,
    },
    BuyerErased,
    /// It is from before every item was licensed. From now on all are, except any that this withholds.
    PurchaseReviewed(Withheld),
    WithheldItemsGranted,
    PurchaseAlertRaised {
        alert: Alert,
    },
    /// Its cause is gone.
    PurchaseAlertCleared {
        alert: Alert,
    },
    PurchaseAlertsDismissed {
        alerts: Vec<Alert>,
        /// `None` once the buyer is erased, since it could name them again.
        reason: Option<VaultRef>,
    },
}

#[deny(clippy::wildcard_enum_match_arm, clippy::match_wildcard_for_single_variants)]
impl Event for PurchaseEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn version(&self) -> &'static str {
        let is_second = matches!(
            self,
            Self::PurchaseOpened { takes_all_items: true, .. }
                | Self::PurchaseFulfilled(Fulfilment { keeps_holder: true, .. })
        ) || matches!(self, Self::StripeFactNoted { fact } if fact.needs_version_2());
        if is_second { "2" } else { "1" }
    }

    fn vault_refs(&self) -> Vec<VaultRef> {
        match *self {
            Self::BuyerIdentified { buyer: record, .. }
            | Self::StripeCustomerIdentified { customer: record } => vec![record],
            Self::PurchaseAlertsDismissed { reason, .. } => Vec::from_iter(reason),
            // These carry nothing personal: facts are stripped of it before they are recorded.
            Self::PurchaseOpened { .. }
            | Self::StripeFactNoted { .. }
            | Self::TrialKeyNamed { .. }
            | Self::PurchaseExtended { .. }
            | Self::PurchaseFulfilled(_)
            | Self::PurchaseReviewed(_)
            | Self::WithheldItemsGranted
            | Self::PurchaseAlertRaised { .. }
            | Self::PurchaseAlertCleared { .. }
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
            | Self::PurchaseReviewed(_)
            | Self::WithheldItemsGranted
            | Self::PurchaseAlertRaised { .. }
            | Self::PurchaseAlertCleared { .. }
            | Self::PurchaseAlertsDismissed { .. }
            | Self::BuyerIdentified { .. }
            | Self::StripeCustomerIdentified { .. }
            | Self::PurchaseFulfilled(_) => Erases::NOTHING,
        }
    }

    fn is_imported_activation(&self) -> bool {
        false // Only a license key's stream has activations.
    }
}
