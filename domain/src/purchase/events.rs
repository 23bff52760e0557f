use serde::{Deserialize, Serialize};

use super::{Fact, Fulfilment, Witness};
use crate::{Change, Erases, Sealed};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr, strum::VariantNames)]
#[serde(tag = "type")]
pub enum PurchaseEvent {
    PurchaseOpened {
        stripe_id: String,
    },
    StripeFactNoted {
        fact: Fact,
    },
    BuyerIdentified {
        witness: Witness,
        buyer: Sealed,
    },
    StripeCustomerIdentified {
        customer: Sealed,
    },
    /// The purchase became this license. It comes again if Stripe later names another organization or address.
    PurchaseFulfilled(Fulfilment),
    BuyerErased,
}

impl Change for PurchaseEvent {
    fn name(&self) -> &'static str {
        self.into()
    }

    fn sealed(&self) -> Vec<Sealed> {
        match *self {
            Self::BuyerIdentified { buyer: record, .. }
            | Self::StripeCustomerIdentified { customer: record } => vec![record],
            _ => Vec::new(),
        }
    }

    fn erases(&self) -> Erases<'_> {
        if *self == Self::BuyerErased { Erases::Everything } else { Erases::Records(&[]) }
    }
}
