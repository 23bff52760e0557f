//! The owner of an organization, as someone who may buy and manage subscriptions for it.

use ledger_domain::{OrganizationId, Refusal};
use ledger_store::{Result, WriteContext};

use crate::customers::Customer;

/// An owner, acting for one organization.
pub struct Payer {
    pub customer: Customer,
    pub organization: OrganizationId,
    pub(super) context: WriteContext,
}

impl Customer {
    /// The customer as one who may manage a subscription. `picked` is as in [`Customer::acting_in`].
    pub fn into_payer(self, picked: Option<OrganizationId>) -> Result<Payer, Refusal> {
        let membership = self.memberships.paying_for(picked)?;
        let (organization, context) = (membership.organization.id, self.write_context(Some(membership)));
        Ok(Payer { customer: self, organization, context })
    }

    /// The customer as one who may make a new purchase.
    pub fn into_buyer(self, picked: Option<OrganizationId>) -> Result<Payer, Refusal> {
        let organization = self.memberships.buying_for(picked)?.organization.id;
        self.into_payer(Some(organization))
    }
}

impl Payer {
    /// Identifies this action to Stripe. It is the same for a request that repeats an `Idempotency-Key`.
    pub fn action_id(&self) -> String {
        match self.context.idempotency_record_key() {
            Some(key) => key.to_string(),
            None => self.context.request.request_id.to_string(),
        }
    }
}
