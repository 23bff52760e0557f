//! Looks up what [`Purchase::owner`] needs to know.

use ledger_domain::organization::{Member, Organization};
use ledger_domain::purchase::{Fulfilment, Owner, OwnerEvidence, Purchase};
use ledger_domain::vault::{BuyerValue, Lookup, email_lookup, stripe_customer_lookup};
use ledger_domain::{BrandId, Email, OrganizationId, VaultId};
use ledger_projections::PurchaseRow;
use ledger_projections::queries::{keys, organizations, purchases};
use ledger_store::{Result, Vault};

use super::Purchases;
use super::locks::{Guard, Subject};
use crate::customers::{member_id, memberships_of, oldest_owner};

/// Whom a purchase's key goes to.
#[derive(Clone)]
pub(super) struct Recipient {
    pub owner: Owner,
    pub email: Email,
    /// The purchase's vault record of that address. `None` if the buyer is unknown, in which case the address is
    /// that of the organization's oldest owner.
    pub record: Option<VaultId>,
    /// Whether the purchase's key exists and already has exactly this address.
    pub is_on_key: bool,
}

impl Purchases {
    /// `None` while no fact identifies the buyer, or if the key has been given and nothing new is known of them.
    ///
    /// Hold the guards until the purchase is fulfilled, or two purchases by one buyer could each found an organization.
    pub(super) async fn recipient(
        &self,
        brand: BrandId,
        purchase: &Purchase,
    ) -> Result<(Option<Recipient>, Vec<Guard>)> {
        let mut guards = Vec::new();
        if purchase.has_no_news_of_owner() {
            return Ok((None, guards));
        }
        let (mut evidence, customer) = self.own_evidence(brand, purchase).await?;
        if let Some(customer) = customer {
            guards.push(self.locks.lock(Subject::StripeCustomer(brand, customer)).await?);
        }
        if let Some(buyer) = &evidence.buyer {
            guards.push(self.locks.lock(Subject::Buyer(brand, email_lookup(buyer.email.as_str()))).await?);
        }
        // The purchase's own evidence outranks the buyer's history, which costs more the longer it is.
        if !matches!(purchase.owner(&evidence)?, Some(Owner::Existing(_))) {
            self.add_buyers_history(brand, purchase, customer, &mut evidence).await?;
        }
        let Some(owner) = purchase.owner(&evidence)? else { return Ok((None, guards)) };
        let (email, record) = match (evidence.buyer, &owner) {
            (Some(buyer), _) => (Some(buyer.email), purchase.buyer.map(|(_, record)| record)),
            (None, Owner::Existing(id)) => {
                (oldest_owner(&self.vault, &self.organization(brand, *id).await?).await?, None)
            }
            (None, Owner::New(_)) => (None, None),
        };
        let is_on_key = email.as_ref().map(Email::as_str) == evidence.key_address.as_deref();
        Ok((email.map(|email| Recipient { owner, email, record, is_on_key }), guards))
    }

    /// What the purchase itself refers to, and the lookup of its Stripe customer.
    async fn own_evidence(
        &self,
        brand: BrandId,
        purchase: &Purchase,
    ) -> Result<(OwnerEvidence, Option<Lookup>)> {
        let mut evidence = OwnerEvidence::default();
        if let Some(Fulfilment { license_key_id: key, .. }) = purchase.fulfilment {
            evidence.key_address =
                self.database.run("customer", async |db| keys::customer_email(db, key).await).await?;
        }
        let buyer = purchase.buyer.map(|(_, record)| record);
        let values = self.vault.values(buyer.into_iter().chain(purchase.customer)).await?;
        if let Some(buyer) = buyer.and_then(|record| values.get(&record)) {
            evidence.buyer = Some(serde_json::from_str(buyer)?);
        }
        if let Some(id) = purchase.named_organization() {
            let found =
                self.database.run("organization", async |db| organizations::one(db, brand, id).await).await?;
            evidence.named_organization = found.map(|_| id);
        }
        let customer = purchase.customer.and_then(|record| values.get(&record));
        Ok((evidence, customer.map(|customer| stripe_customer_lookup(customer))))
    }

    /// Adds the buyer's organizations, and the one that their Stripe customer has paid for.
    async fn add_buyers_history(
        &self,
        brand: BrandId,
        purchase: &Purchase,
        customer: Option<Lookup>,
        evidence: &mut OwnerEvidence,
    ) -> Result<()> {
        if let Some(buyer) = &evidence.buyer {
            evidence.buyers_memberships = memberships_of(&self.database, brand, &buyer.email).await?;
        }
        let Some(lookup) = customer else { return Ok(()) };
        let find =
            async |db: &mut _| purchases::first_of_customer(db, brand, &lookup, &purchase.stripe_id).await;
        if let Some(PurchaseRow { id: earlier, organization_id: Some(organization), .. }) =
            self.database.run("stripe_customer", find).await?
        {
            // A trial is licensed before any event names its buyer.
            let buyer = match &evidence.buyer {
                Some(buyer) => Some(buyer.email.clone()),
                None => buyer_address(&self.vault, &self.database.replay(earlier.0).await?).await?,
            };
            evidence.organization_of_stripe_customer = Some(organization);
            evidence.buyer_as_member = self.member(brand, organization, buyer).await?;
        }
        Ok(())
    }

    /// The member, or former member, who has this address.
    async fn member(
        &self,
        brand: BrandId,
        organization: OrganizationId,
        email: Option<Email>,
    ) -> Result<Option<Member>> {
        let Some(email) = email else { return Ok(None) };
        let Some(id) = member_id(&self.vault, organization, &email).await? else { return Ok(None) };
        Ok(self.organization(brand, organization).await?.members.get(&id).copied())
    }

    async fn organization(&self, brand: BrandId, id: OrganizationId) -> Result<Organization> {
        self.writer.states().current(brand, id).await
    }
}

/// `None` if Stripe has named no buyer, or they are erased.
pub(crate) async fn buyer_address(vault: &Vault, purchase: &Purchase) -> Result<Option<Email>> {
    let value = vault.value(purchase.buyer.map(|(_, record)| record)).await?;
    Ok(value.as_deref().map(serde_json::from_str::<BuyerValue>).transpose()?.map(|buyer| buyer.email))
}
