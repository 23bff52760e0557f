//! The ledger's part in what an owner asks of Stripe: who may ask, how often, and only once for each key.

use ledger_domain::OrganizationId;
use ledger_domain::Refusal;
use ledger_domain::organization::Role;
use ledger_projections::queries::purchases;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::access::Author;
use crate::{Customer, Error, Ledger, Result, SubscriptionView};

/// Purchases by guests have no customer at Stripe.
const PURCHASES_ASKED_FOR_CUSTOMER: u32 = 10;

/// An owner, acting for one organization.
pub struct Payer {
    pub customer: Customer,
    pub organization: OrganizationId,
    author: Author,
}

impl Customer {
    /// `picked` is as in [`Customer::acting_in`].
    pub fn into_payer(self, picked: Option<OrganizationId>) -> Result<Payer, Refusal> {
        let membership = self.acting_in(picked)?;
        if membership.role != Role::Owner {
            return Err(Refusal::forbidden("Only an owner may manage the organization's subscription"));
        }
        let (organization, author) = (membership.organization.id, self.author(Some(membership)));
        Ok(Payer { customer: self, organization, author })
    }

    /// For a new purchase. Anyone can make an address the owner of an older organization, and must not get what that
    /// person meant to buy for their own.
    pub fn into_buyer(self, picked: Option<OrganizationId>) -> Result<Payer, Refusal> {
        let owned = self.memberships().iter().filter(|membership| membership.role == Role::Owner).count();
        let is_in_doubt = picked.is_none() && owned > 1 && !self.acting_in(None)?.is_founder;
        let payer = self.into_payer(picked)?;
        if is_in_doubt {
            let problem =
                "must name the organization that buys, since you own several and were added to the oldest";
            return Err(Refusal::invalid("X-Organization")(problem.to_owned()));
        }
        Ok(payer)
    }
}

impl Payer {
    /// Names this action to Stripe. It is the same for a request that repeats an `Idempotency-Key`.
    pub fn action_id(&self) -> String {
        match self.author.origin.idempotency {
            Some(idempotency) => hex::encode(idempotency.record_key(&self.author).0),
            None => self.author.origin.request_id.to_string(),
        }
    }
}

impl Ledger {
    /// Runs an action at Stripe, unless the payer's `Idempotency-Key` already has an outcome.
    pub async fn act_for<T>(&self, payer: &Payer, action: impl Future<Output = Result<T>>) -> Result<T>
    where
        T: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        let author = payer.author;
        let recorded = async {
            self.0.checkout_budget.spend(&(author.brand, payer.customer.email().folded()))?;
            match action.await {
                outcome @ (Ok(_) | Err(Error::Refused(_))) if author.origin.idempotency.is_some() => {
                    self.write(author, Vec::new(), move |_| outcome.clone()).await
                }
                outcome => outcome,
            }
        };
        self.once(&author, Box::pin(recorded)).await
    }

    pub async fn live_subscription(&self, payer: &Payer) -> Result<Option<SubscriptionView>> {
        let newest = self.subscription(&payer.customer, Some(payer.organization)).await?;
        Ok(newest.filter(SubscriptionView::is_live))
    }

    /// Stripe's customer for the organization: that of its subscription, else of its newest purchase.
    pub async fn stripe_customer(&self, payer: &Payer) -> Result<Option<String>> {
        let subscription = self.subscription(&payer.customer, Some(payer.organization)).await?;
        if let Some(customer_id) = subscription.and_then(|subscription| subscription.customer_id) {
            return Ok(Some(customer_id));
        }
        let read = async |db: &mut _| {
            purchases::of_organization(db, payer.organization, PURCHASES_ASKED_FOR_CUSTOMER).await
        };
        for row in self.0.database.run("purchases", read).await? {
            if let Some(record) = self.purchase(row.id).await?.customer {
                return Ok(self.vault_values([record]).await?.into_values().next());
            }
        }
        Ok(None)
    }
}
