//! Issues a purchase's licenses, and keeps them in line with the facts.

use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::organization::Role;
use ledger_domain::purchase::{
    Checkout, Entitlement, Fact, Fulfilment, KeyUse, LicenseStep, NextStep, Owner, Purchase, PurchaseCommand,
};
use ledger_domain::{Actor, BrandId, KeyId, LicenseId, OrganizationId, PurchaseId, Refusal};
use ledger_projections::queries::keys;
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
use uuid::Uuid;

use super::Purchases;
use super::notice::{Blocker, NoticeOutcome, StripeNotice};
use super::recipient::Recipient;
use crate::customers::CreateOrganization;
use crate::licensing::{IssueKey, put_address_in_vault};

impl Purchases {
    /// Issues or updates the purchase's licenses and alerts, after `notice` or for another reason. `purchase` is used only
    /// to look up the recipient: the decision is made on the state that the write path loads.
    pub(super) async fn fulfil(
        &self,
        brand: BrandId,
        id: PurchaseId,
        purchase: &Purchase,
        notice: Option<&StripeNotice>,
    ) -> Result<NoticeOutcome> {
        let (mut recipient, _guards) = self.recipient(brand, purchase).await?;
        if let Some(Recipient { owner: Owner::New(label), .. }) = &mut recipient {
            *label = label.with_random_suffix(rand::random());
        }
        // Metadata is free text, so the key may be another brand's, or none.
        let mut named_key = purchase.named_key.filter(|_| purchase.fulfilment.is_none());
        if let Some(key) = named_key {
            let read = async |db: &mut _| keys::text_and_customer(db, brand, key).await;
            named_key = self.database.run("key", read).await?.map(|_| key);
        }
        let fulfil = Fulfil { id, seen: purchase.clone(), recipient, named_key, notice: notice.cloned() };
        self.writer.write(WriteContext::internal(brand, Actor::Stripe), fulfil).await
    }
}

struct Fulfil {
    id: PurchaseId,
    /// The purchase as it was when `recipient` was looked up.
    seen: Purchase,
    recipient: Option<Recipient>,
    named_key: Option<KeyId>,
    notice: Option<StripeNotice>,
}

impl Command for Fulfil {
    type Outcome = NoticeOutcome;

    fn streams(&self) -> Vec<StreamId> {
        let key = self.seen.fulfilment.map(|fulfilment| fulfilment.license_key_id).or(self.named_key);
        let key = key.map(StreamId::of::<LicenseKey>);
        [StreamId::BRAND, StreamId::of::<Purchase>(self.id)].into_iter().chain(key).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<NoticeOutcome> {
        work.caused_by(self.notice.as_ref().map_or(&self.seen.stripe_id, |notice| &notice.cause));
        // This command may only read the purchase, and must not override a fact that another process adds
        // meanwhile.
        work.require_reads_unchanged();
        let brand = work.brand()?.clone();
        work.execute::<Purchase>(self.id, PurchaseCommand::Review(Box::new(brand.clone())))?;
        let purchase = work.state::<Purchase>(self.id)?.clone();
        let fact = self.notice.as_ref().map(|notice| &notice.fact);
        let mut blocker =
            fact.filter(|fact| purchase.names_unknown_product(fact, &brand)).map(unknown_product);
        // Drop the recipient if the buyer has changed since the lookup. The process that recorded the change
        // fulfils the purchase itself.
        let about_owner = |purchase: &Purchase| {
            (purchase.buyer, purchase.named_organization(), purchase.named_key, purchase.fulfilment)
        };
        let recipient = self.recipient.as_ref().filter(|_| about_owner(&self.seen) == about_owner(&purchase));
        match (purchase.next_step(&brand), recipient) {
            (None, _) => {}
            (Some(NextStep::Sync(fulfilment, entitlements)), _) => {
                let recipient = recipient.filter(|_| !purchase.is_buyer_erased);
                sync(work, self.id, fulfilment, entitlements, recipient)?;
            }
            (Some(NextStep::Issue(entitlements)), Some(recipient)) => {
                issue(work, self.id, entitlements, recipient, self.named_key)?
            }
            (Some(NextStep::Issue(_)), None) => {
                blocker = blocker.or(Some(Blocker::UnknownBuyer { purchase: purchase.stripe_id.clone() }));
            }
        }
        set_alerts(work, self.id)?;
        blocker.take_if(|_| purchase.is_buyer_erased);
        Ok(NoticeOutcome { has_new_events: work.has_appended(), blocker, unblocks: Vec::new() })
    }
}

fn set_alerts(work: &mut UnitOfWork, id: PurchaseId) -> Result<()> {
    let purchase = work.state::<Purchase>(id)?.clone();
    let key = purchase
        .fulfilment
        .map(|given| work.state::<LicenseKey>(given.license_key_id).cloned())
        .transpose()?;
    let alerts = purchase.due_alerts(work.brand()?, key.as_ref());
    work.execute::<Purchase>(id, PurchaseCommand::SetAlerts(alerts)).map(drop)
}

fn unknown_product(fact: &Fact) -> Blocker {
    let product_slug = match fact {
        Fact::Checkout(Checkout { sale: Some(sale), .. }) => sale.product_slug.clone(),
        _ => None,
    };
    Blocker::UnknownProduct {
        price_ids: fact.price_ids().into_iter().map(str::to_owned).collect(),
        product_slug,
    }
}

fn issue(
    work: &mut UnitOfWork,
    id: PurchaseId,
    entitlements: Vec<Entitlement>,
    recipient: &Recipient,
    named_key: Option<KeyId>,
) -> Result<()> {
    let (purchase, organization_id) =
        (work.state::<Purchase>(id)?.clone(), organization_for(work, recipient)?);
    let key_use = match named_key {
        Some(key) => purchase.use_of_key(work.state::<LicenseKey>(key)?, &entitlements),
        None => None,
    };
    let license_key_id = match named_key.filter(|_| key_use.is_some()) {
        Some(key) => key,
        None => IssueKey(recipient.email.clone()).decide(work)?.id,
    };
    let keeps_holder = key_use == Some(KeyUse::AddTo);
    if !keeps_holder {
        let customer =
            key_use.map(|_| put_address_in_vault(work, license_key_id, &recipient.email)).transpose()?;
        work.execute::<LicenseKey>(license_key_id, KeyCommand::CorrectOwner { organization_id, customer })?;
    }
    for (index, entitlement) in entitlements.into_iter().enumerate() {
        let license_id = give(work, license_key_id, entitlement)?;
        let command = match index {
            0 => PurchaseCommand::Fulfil(Fulfilment {
                license_key_id,
                license_id,
                organization_id,
                buyer: recipient.record,
                lacks_quantity: purchase.lacks_quantity(),
                keeps_holder,
            }),
            _ => PurchaseCommand::Extend(license_id),
        };
        work.execute::<Purchase>(id, command)?;
    }
    Ok(())
}

/// Returns the license that it went to.
fn give(work: &mut UnitOfWork, key: KeyId, entitlement: Entitlement) -> Result<LicenseId> {
    let (brand, product) = (Box::new(work.brand()?.clone()), entitlement.product.clone());
    let (license_id, entitlement) = (LicenseId(Uuid::now_v7()), Box::new(entitlement));
    work.execute::<LicenseKey>(key, KeyCommand::Give { license_id, entitlement, brand })?;
    Ok(work.state::<LicenseKey>(key)?.paid_license_of(&product).ok_or(Refusal::LicenseNotFound)?.id)
}

fn organization_for(work: &mut UnitOfWork, recipient: &Recipient) -> Result<OrganizationId> {
    Ok(match &recipient.owner {
        Owner::Existing(id) => *id,
        Owner::New(label) => {
            let members = vec![(recipient.email.clone(), Role::Owner)];
            CreateOrganization { label: label.clone(), members, is_namesake: true }.decide(work)?.id
        }
    })
}

/// Updates the licenses that were already issued, and their owner. The event that identifies the buyer best may arrive
/// after they were issued, and the result must not depend on that order.
fn sync(
    work: &mut UnitOfWork,
    id: PurchaseId,
    mut fulfilment: Fulfilment,
    entitlements: Vec<Entitlement>,
    recipient: Option<&Recipient>,
) -> Result<()> {
    let key = fulfilment.license_key_id;
    let state = work.state::<LicenseKey>(key)?.clone();
    if state.is_erased() {
        return Ok(());
    }
    let (purchase, brand) = (work.state::<Purchase>(id)?.clone(), Box::new(work.brand()?.clone()));
    fulfilment.lacks_quantity &= entitlements.iter().all(|entitlement| entitlement.assumed.is_none());
    for step in purchase.license_steps(&state, &entitlements, &brand) {
        let brand = brand.clone();
        match step {
            LicenseStep::Follow(license_id, entitlement) => {
                let entitlement = Box::new(entitlement);
                work.execute::<LicenseKey>(
                    key,
                    KeyCommand::SyncWithPurchase { license_id, entitlement, brand },
                )?;
            }
            LicenseStep::Give(entitlement) => {
                let license_id = give(work, key, entitlement)?;
                work.execute::<Purchase>(id, PurchaseCommand::Extend(license_id))?;
            }
            LicenseStep::Hold(license_id, cause) => {
                let subscription_id = purchase.stripe_id.clone();
                work.execute::<LicenseKey>(
                    key,
                    KeyCommand::HoldSubscribed { license_id, cause, subscription_id, brand },
                )?;
            }
        }
    }

    if let Some(recipient @ Recipient { email, record, is_on_key, .. }) = recipient
        && fulfilment.is_still_buyers(&state)
    {
        let (organization_id, buyer) = (organization_for(work, recipient)?, *record);
        let is_new_address = buyer != fulfilment.buyer && !is_on_key;
        let customer = is_new_address.then(|| put_address_in_vault(work, key, email)).transpose()?;
        work.execute::<LicenseKey>(key, KeyCommand::CorrectOwner { organization_id, customer })?;
        fulfilment = Fulfilment { organization_id, buyer, ..fulfilment };
    }
    work.execute::<Purchase>(id, PurchaseCommand::Fulfil(fulfilment)).map(drop)
}
