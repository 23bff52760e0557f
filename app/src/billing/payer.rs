//! The ledger's part in what an owner asks of Stripe: who may ask, how often, and only once for each key.

use ledger_domain::purchase::Purchase;
use ledger_domain::{OrganizationId, Refusal};
use ledger_projections::queries::purchases;
use ledger_store::{Error, Result, WriteContext};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::subscriptions::{SubscriptionView, Subscriptions};
use crate::customers::Customer;

/// Purchases by guests have no customer at Stripe.
const PURCHASES_ASKED_FOR_CUSTOMER: u32 = 10;

/// An owner, acting for one organization.
pub struct Payer {
    pub customer: Customer,
    pub organization: OrganizationId,
    context: WriteContext,
}

impl Customer {
    /// For managing a subscription. `picked` is as in [`Customer::acting_in`].
    pub fn into_payer(self, picked: Option<OrganizationId>) -> Result<Payer, Refusal> {
        let membership = self.memberships.paying_for(picked)?;
        let (organization, context) = (membership.organization.id, self.write_context(Some(membership)));
        Ok(Payer { customer: self, organization, context })
    }

    /// For a new purchase.
    pub fn into_buyer(self, picked: Option<OrganizationId>) -> Result<Payer, Refusal> {
        let organization = self.memberships.buying_for(picked)?.organization.id;
        self.into_payer(Some(organization))
    }
}

impl Payer {
    /// Names this action to Stripe. It is the same for a request that repeats an `Idempotency-Key`.
    pub fn action_id(&self) -> String {
        match self.context.idempotency_record_key() {
            Some(key) => key.to_string(),
            None => self.context.request.request_id.to_string(),
        }
    }
}

impl Subscriptions {
    /// Runs an action at Stripe, unless the payer's `Idempotency-Key` already has an outcome.
    pub async fn act_for<T>(&self, payer: &Payer, action: impl Future<Output = Result<T>>) -> Result<T>
    where
        T: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        let context = payer.context;
        let recorded = async {
            self.checkout_budget.spend(&(context.brand, payer.customer.email().folded()))?;
            match action.await {
                outcome @ (Ok(_) | Err(Error::Refused(_))) if context.request.idempotency.is_some() => {
                    self.writer.store_outcome(context, outcome).await
                }
                outcome => outcome,
            }
        };
        self.writer.idempotent(&context, Box::pin(recorded)).await
    }

    pub async fn live(&self, payer: &Payer) -> Result<Option<SubscriptionView>> {
        let newest = self.current(&payer.customer, Some(payer.organization)).await?;
        Ok(newest.filter(SubscriptionView::is_live))
    }

    /// Stripe's customer for the organization: that of its subscription, else of its newest purchase.
    pub async fn stripe_customer(&self, payer: &Payer) -> Result<Option<String>> {
        let subscription = self.current(&payer.customer, Some(payer.organization)).await?;
        if let Some(customer_id) = subscription.and_then(|subscription| subscription.customer_id) {
            return Ok(Some(customer_id));
        }
        let read = async |db: &mut _| {
            purchases::of_organization(db, payer.organization, PURCHASES_ASKED_FOR_CUSTOMER).await
        };
        for row in self.database.run("purchases", read).await? {
            if let Some(record) = self.database.replay::<Purchase>(row.id.0).await?.customer {
                return self.vault.value(Some(record)).await;
            }
        }
        Ok(None)
    }
}
