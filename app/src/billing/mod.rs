//! From what Stripe says to licenses. A notice is noted as a fact, and the license is then derived from all the facts.

mod fulfilment;
mod inbox;
mod payer;
mod recipient;
mod subscriptions;

use ledger_domain::purchase::{BuyerSource, Fact, Purchase, PurchaseCommand};
use ledger_domain::vault::{BuyerValue, Kind};
use ledger_domain::{Actor, BrandId, Email, PurchaseId};
use ledger_projections::queries::purchases;
use ledger_projections::stripe_uuid;
use ledger_store::{Command, Database, Result, Store, StreamId, UnitOfWork, Vault, WriteContext, Writer};
use serde::{Deserialize, Serialize};

pub use inbox::{Arrival, DueEvent, InboxState, Settlement, StripeEventView, StripeInbox};
pub(crate) use inbox::{drain_stripe_events, erase_stripe_events, sweep_stripe_events};
pub use payer::Payer;
pub use subscriptions::{SubscriptionView, Subscriptions};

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

/// Records what Stripe says of a purchase, and keeps its license in line.
#[derive(Clone)]
pub struct Purchases {
    writer: Writer,
    database: Database,
    vault: Vault,
    inbox: StripeInbox,
}

impl Purchases {
    pub(crate) fn new(store: &Store, inbox: &StripeInbox) -> Self {
        Self {
            writer: store.writer.clone(),
            database: store.database.clone(),
            vault: store.vault.clone(),
            inbox: inbox.clone(),
        }
    }

    /// May be repeated, and from several processes at once.
    pub async fn apply_notice(&self, brand: BrandId, notice: Notice) -> Result<Applied> {
        let payment = Vec::from_iter(notice.fact.payment_ids().into_iter().map(str::to_owned));
        let stripe_id = match &notice.purchase {
            Some(stripe_id) => stripe_id.clone(),
            None => {
                let ids = Vec::from_iter(payment.iter().map(|id| stripe_uuid(brand, id)));
                match self.database.run("payment", async |db| purchases::paid_by(db, &ids).await).await? {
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
        let context = WriteContext::internal(brand, Actor::Stripe);

        let record = RecordNotice { id, stripe_id: stripe_id.clone(), notice: notice.clone() };
        let (is_news, purchase) = self.writer.write(context, record).await?;
        let applied = self.fulfil(context, id, &purchase, &notice).await?;
        let applied = Applied {
            is_news: is_news || applied.is_news,
            provides: payment.into_iter().chain([stripe_id]).collect(),
            ..applied
        };
        // Two events that are stuck must not keep waking each other.
        if applied.is_news || applied.obstacle.is_none() {
            self.inbox.wake(brand, &applied.provides).await?;
        }
        Ok(applied)
    }
}

/// Its outcome is whether anything was appended, and the purchase as that leaves it.
struct RecordNotice {
    id: PurchaseId,
    stripe_id: String,
    notice: Notice,
}

impl Command for RecordNotice {
    type Outcome = (bool, Purchase);

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::of::<Purchase>(self.id)]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<(bool, Purchase)> {
        let Self { id, ref stripe_id, ref notice } = *self;
        work.caused_by(&notice.cause);
        let mut commands =
            vec![PurchaseCommand::RecordFact { stripe_id: stripe_id.clone(), fact: notice.fact.clone() }];
        if let Some(customer_id) = &notice.customer_id {
            commands.push(PurchaseCommand::IdentifyCustomer {
                customer: work.put_in_vault(id, Kind::StripeCustomer, customer_id.clone())?,
            });
        }
        if let Some(Buyer { witness, email, name }) = &notice.buyer {
            let value = serde_json::to_string(&BuyerValue { email: email.clone(), name: name.clone() })?;
            commands.push(PurchaseCommand::IdentifyBuyer {
                witness: *witness,
                buyer: work.put_in_vault(id, Kind::Buyer, value)?,
            });
        }
        let mut is_news = false;
        for command in commands {
            is_news |= work.execute::<Purchase>(id, command)?;
        }
        Ok((is_news, work.state::<Purchase>(id)?.clone()))
    }
}
