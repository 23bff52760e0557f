//! Whose a purchase is.

use ledger_domain::organization::{Label, Role};
use ledger_domain::purchase::Purchase;
use ledger_domain::{BrandId, Email, OrganizationId, Refusal, VaultId};
use ledger_projections::queries::{organizations, purchases};

use crate::vault::{self, BuyerValue, MemberValue};
use crate::{Error, Ledger, Origin, Result};

#[derive(Clone)]
pub(super) struct Recipient {
    pub organization: Home,
    pub email: Email,
    /// The purchase's record of that address; `None` where it is an owner's.
    pub record: Option<VaultId>,
}

#[derive(Clone)]
pub(super) enum Home {
    Existing(OrganizationId),
    New(Label),
}

impl Ledger {
    /// `None` while nothing says who bought.
    /// `addressee` is the address on the purchase's key, if it has one.
    pub(super) async fn recipient(
        &self,
        brand: BrandId,
        purchase: &Purchase,
        addressee: Option<&str>,
    ) -> Result<Option<Recipient>> {
        let record = purchase.buyer.map(|(_, record)| record);
        let mut values = self.vault_values(record.into_iter().chain(purchase.customer)).await?;
        let buyer = record.and_then(|record| values.remove(&record));
        let buyer = buyer.as_deref().map(serde_json::from_str::<BuyerValue>).transpose()?;

        let mut organization = match purchase.named_organization() {
            Some(id) => self.existing_organization(brand, id).await?,
            None => None,
        };
        // A purchase stays where it is, unless a better witness has since named another buyer.
        let is_addressee = |buyer: &BuyerValue| Some(buyer.email.folded()) == addressee.map(Email::fold);
        let settled = purchase
            .fulfilment
            .filter(|done| done.buyer == record || buyer.as_ref().is_none_or(is_addressee));
        organization = organization.or(settled.map(|fulfilment| fulfilment.organization_id));
        if let (None, Some(customer)) = (organization, values.values().next()) {
            let lookup = vault::stripe_customer_lookup(customer);
            let find = async |db: &mut _| {
                purchases::organization_of_customer(db, brand, &lookup, &purchase.stripe_id).await
            };
            organization = self.0.database.run("stripe_customer", find).await?;
        }
        if let (None, Some(buyer)) = (organization, &buyer) {
            let customer = self.customer(brand, buyer.email.clone(), Origin::internal()).await?;
            let owned = customer.memberships().iter().find(|membership| membership.role == Role::Owner);
            organization = owned.map(|membership| membership.organization.id);
        }

        Ok(match (organization, buyer) {
            (Some(id), Some(buyer)) => {
                Some(Recipient { organization: Home::Existing(id), email: buyer.email, record })
            }
            (None, Some(buyer)) => {
                Some(Recipient { organization: Home::New(label_of(&buyer)?), email: buyer.email, record })
            }
            (Some(id), None) => {
                let email = self.oldest_owner(id).await?;
                email.map(|email| Recipient { organization: Home::Existing(id), email, record: None })
            }
            (None, None) => None,
        })
    }

    async fn existing_organization(
        &self,
        brand: BrandId,
        id: OrganizationId,
    ) -> Result<Option<OrganizationId>> {
        let found =
            self.0.database.run("organization", async |db| organizations::one(db, brand, id).await).await?;
        Ok(found.map(|_| id))
    }

    async fn oldest_owner(&self, id: OrganizationId) -> Result<Option<Email>> {
        let value =
            self.0.database.run("owner", async |db| organizations::oldest_owner(db, id).await).await?;
        let member = value.as_deref().map(serde_json::from_str::<MemberValue>).transpose()?;
        member.map(|member| Email::parse(&member.email).map_err(Error::Internal)).transpose()
    }
}

/// Whatever name Stripe has on file, the purchase must go through.
fn label_of(buyer: &BuyerValue) -> Result<Label, Refusal> {
    let names = buyer.name.as_deref().into_iter().chain([buyer.email.as_str()]);
    names
        .filter_map(|name| Label::new(name, None).ok())
        .next()
        .map_or_else(|| Label::new("Customer", None), Ok)
}
