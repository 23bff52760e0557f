//! From what Stripe says to licenses. A notice is noted as a fact, and the license is then derived from all the facts.

mod buyer;
mod fulfilment;
pub(crate) mod inbox;
mod payer;
mod prices;
mod subscriptions;

use ledger_domain::purchase::{BuyerSource, Fact, Purchase, PurchaseCommand};
use ledger_domain::{BrandId, Email, PurchaseId};
use ledger_projections::queries::purchases;
use ledger_projections::stripe_uuid;
use serde::{Deserialize, Serialize};

pub use inbox::{Arrival, DueEvent, InboxState, Settlement, StripeEventView};
pub use payer::Payer;
pub use subscriptions::SubscriptionView;

use crate::access::{Actor, Author};
use crate::stream::Stream;
use crate::vault::{BuyerValue, Kind};
use crate::write::Unit;
use crate::{Ledger, Origin, Result};

/// One thing that Stripe has said, in an event or in an answer of its API.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Notice {
    /// The id of the event, or of the object that was fetched. The log names it as the actor.
    pub cause: String,
    /// The id of the subscription or the one-time checkout; `None` where only the payment is named.
    pub purchase: Option<String>,
    pub fact: Fact,
    pub customer_id: Option<String>,
    pub buyer: Option<Buyer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Buyer {
    pub witness: BuyerSource,
    pub email: Email,
    pub name: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    /// Whether anything was appended.
    pub is_news: bool,
    /// `None` if the notice has had its whole effect.
    pub obstacle: Option<Obstacle>,
    /// The ids of the purchase and of payments that other notices may have been waiting for.
    pub provides: Vec<String>,
}

/// Why a notice must be applied again later.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    /// No plan of the brand has any of these prices, and no product this slug.
    UnknownProduct { price_ids: Vec<String>, product_slug: Option<String> },
    /// No purchase is known to have been paid under any of these ids.
    UnknownPayment { ids: Vec<String> },
    /// The purchase is paid, but nothing says yet who bought it.
    UnknownBuyer { purchase: String },
}

impl Ledger {
    /// May be repeated, and from several processes at once.
    pub async fn apply_notice(&self, brand: BrandId, notice: Notice) -> Result<Applied> {
        let payment = Vec::from_iter(notice.fact.payment_ids().into_iter().map(str::to_owned));
        let stripe_id = match &notice.purchase {
            Some(stripe_id) => stripe_id.clone(),
            None => {
                let ids = Vec::from_iter(payment.iter().map(|id| stripe_uuid(brand, id)));
                match self.0.database.run("payment", async |db| purchases::paid_by(db, &ids).await).await? {
                    Some(purchase) => purchase.stripe_id,
                    None => {
                        return Ok(Applied {
                            obstacle: Some(Obstacle::UnknownPayment { ids: payment }),
                            ..Applied::default()
                        });
                    }
                }
            }
        };
        let id = PurchaseId(stripe_uuid(brand, &stripe_id));
        let author = Author { brand, actor: Actor::Stripe, origin: Origin::internal() };

        let (noted, named) = (notice.clone(), stripe_id.clone());
        let decide = move |unit: &mut Unit<'_>| note(unit, id, &named, &noted);
        let (is_news, purchase) = self.write(author, vec![Stream::empty::<Purchase>(id)], decide).await?;
        let applied = self.fulfil(author, id, &purchase, &notice).await?;
        let applied = Applied {
            is_news: is_news || applied.is_news,
            provides: payment.into_iter().chain([stripe_id]).collect(),
            ..applied
        };
        // Two events that are stuck must not keep waking each other.
        if applied.is_news || applied.obstacle.is_none() {
            self.wake_stripe_events(brand, &applied.provides).await?;
        }
        Ok(applied)
    }

    /// As it is now; an empty one if there is none.
    pub async fn purchase(&self, id: PurchaseId) -> Result<Purchase> {
        self.0.database.replay::<Purchase>(id.0).await
    }
}

fn note(unit: &mut Unit<'_>, id: PurchaseId, stripe_id: &str, notice: &Notice) -> Result<(bool, Purchase)> {
    unit.caused_by(&notice.cause);
    let mut commands =
        vec![PurchaseCommand::RecordFact { stripe_id: stripe_id.to_owned(), fact: notice.fact.clone() }];
    if let Some(customer_id) = &notice.customer_id {
        commands.push(PurchaseCommand::IdentifyCustomer {
            customer: unit.seal(id, Kind::StripeCustomer, customer_id.clone())?,
        });
    }
    if let Some(Buyer { witness, email, name }) = &notice.buyer {
        let value = serde_json::to_string(&BuyerValue { email: email.clone(), name: name.clone() })?;
        commands.push(PurchaseCommand::IdentifyBuyer {
            witness: *witness,
            buyer: unit.seal(id, Kind::Buyer, value)?,
        });
    }
    let mut is_news = false;
    for command in commands {
        is_news |= unit.execute::<Purchase>(id, command)?;
    }
    Ok((is_news, unit.state::<Purchase>(id)?.clone()))
}
