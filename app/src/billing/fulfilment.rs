//! Issues a purchase's licenses, and keeps them in line with the facts.

use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::organization::Role;
use ledger_domain::purchase::{
    Checkout, Entitlement, Fact, Fulfilment, LicenseStep, NextStep, Owner, Purchase, PurchaseCommand,
};
use ledger_domain::{KeyId, LicenseId, OrganizationId, PurchaseId};
use ledger_projections::queries::keys;
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
use uuid::Uuid;

use super::Purchases;
use super::notice::{Blocker, NoticeOutcome, StripeNotice};
use super::recipient::Recipient;
use crate::customers::CreateOrganization;
use crate::licensing::{IssueKey, put_address_in_vault};

impl Purchases {
    /// Issues or updates the purchase's license. `purchase` is used only to look up the recipient: the decision is
    /// made on the state that the write path loads.
    pub(super) async fn fulfil(
        &self,
        context: WriteContext,
        id: PurchaseId,
        purchase: &Purchase,
        notice: &StripeNotice,
    ) -> Result<NoticeOutcome> {
        let (mut recipient, _guards) = self.recipient(context.brand, purchase).await?;
        if let Some(Recipient { owner: Owner::New(label), .. }) = &mut recipient {
            *label = label.with_random_suffix(rand::random());
        }
        // Metadata is free text, so the key may be another brand's, or none.
        let mut trial_key = purchase.trial_key.filter(|_| purchase.fulfilment.is_none());
        if let Some(key) = trial_key {
            let read = async |db: &mut _| keys::text_and_customer(db, context.brand, key).await;
            trial_key = self.database.run("key", read).await?.map(|_| key);
        }
        self.writer
            .write(
                context,
                Fulfil { id, seen: purchase.clone(), recipient, trial_key, notice: notice.clone() },
            )
            .await
    }
}

struct Fulfil {
    id: PurchaseId,
    /// The purchase as it was when `recipient` was looked up.
    seen: Purchase,
    recipient: Option<Recipient>,
    trial_key: Option<KeyId>,
    notice: StripeNotice,
}

impl Command for Fulfil {
    type Outcome = NoticeOutcome;

    fn streams(&self) -> Vec<StreamId> {
        let key = self.seen.fulfilment.map(|fulfilment| fulfilment.license_key_id).or(self.trial_key);
        let key = key.map(StreamId::of::<LicenseKey>);
        [StreamId::BRAND, StreamId::of::<Purchase>(self.id)].into_iter().chain(key).collect()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<NoticeOutcome> {
        work.caused_by(&self.notice.cause);
        // This command may only read the purchase, and must not override a fact that another process adds
        // meanwhile.
        work.require_reads_unchanged();
        let (brand, purchase) = (work.brand()?.clone(), work.state::<Purchase>(self.id)?.clone());
        let fact = &self.notice.fact;
        let mut blocker = purchase.names_unknown_product(fact, &brand).then(|| unknown_product(fact));
        // Drop the recipient if the buyer has changed since the lookup. The process that recorded the change
        // fulfils the purchase itself.
        let about_owner = |purchase: &Purchase| {
            (purchase.buyer, purchase.named_organization(), purchase.trial_key, purchase.fulfilment)
        };
        let recipient = self.recipient.as_ref().filter(|_| about_owner(&self.seen) == about_owner(&purchase));
        match (purchase.next_step(&brand), recipient) {
            (None, _) => {}
            (Some(NextStep::Sync(fulfilment, entitlements)), _) => {
                let recipient = recipient.filter(|_| !purchase.is_buyer_erased);
                let shortfall = sync(work, self.id, fulfilment, entitlements, recipient)?;
                let purchase = purchase.stripe_id.clone();
                blocker =
                    blocker.or(shortfall.map(|product_slug| Blocker::Shortfall { purchase, product_slug }));
            }
            (Some(NextStep::Issue(entitlements)), Some(recipient)) => {
                issue(work, self.id, entitlements, recipient, self.trial_key)?
            }
            (Some(NextStep::Issue(_)), None) => {
                blocker = blocker.or(Some(Blocker::UnknownBuyer { purchase: purchase.stripe_id.clone() }));
            }
        }
        blocker.take_if(|_| purchase.is_buyer_erased);
        Ok(NoticeOutcome { has_new_events: work.has_appended(), blocker, unblocks: Vec::new() })
    }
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
    purchase: PurchaseId,
    entitlements: Vec<Entitlement>,
    recipient: &Recipient,
    trial_key: Option<KeyId>,
) -> Result<()> {
    let organization_id = organization_for(work, recipient)?;
    let license_key_id = key_for(work, recipient, organization_id, trial_key)?;
    let lacks_quantity = work.state::<Purchase>(purchase)?.lacks_quantity();
    for (index, entitlement) in entitlements.into_iter().enumerate() {
        let license_id = provision(work, license_key_id, entitlement)?;
        let command = match index {
            0 => PurchaseCommand::Fulfil(Fulfilment {
                license_key_id,
                license_id,
                organization_id,
                buyer: recipient.record,
                lacks_quantity,
            }),
            _ => PurchaseCommand::Extend(license_id),
        };
        work.execute::<Purchase>(purchase, command)?;
    }
    Ok(())
}

/// Gives the trial's key to the recipient or, if there is none or something was bought on it meanwhile, a new key.
fn key_for(
    work: &mut UnitOfWork,
    recipient: &Recipient,
    organization_id: OrganizationId,
    trial_key: Option<KeyId>,
) -> Result<KeyId> {
    let (key, customer) = match trial_key {
        Some(key) if work.state::<LicenseKey>(key)?.is_open_to_buyer() => {
            (key, Some(put_address_in_vault(work, key, &recipient.email)?))
        }
        _ => (IssueKey(recipient.email.clone()).decide(work)?.id, None),
    };
    work.execute::<LicenseKey>(key, KeyCommand::CorrectOwner { organization_id, customer })?;
    Ok(key)
}

fn provision(work: &mut UnitOfWork, key: KeyId, entitlement: Entitlement) -> Result<LicenseId> {
    work.execute::<LicenseKey>(
        key,
        KeyCommand::ProvisionPaid(Box::new(entitlement.order(LicenseId(Uuid::now_v7())))),
    )?;
    let license_id = work.state::<LicenseKey>(key)?.license_of_product(entitlement.product.id)?.id;
    work.execute::<LicenseKey>(
        key,
        KeyCommand::SyncWithPurchase { license_id, entitlement: Box::new(entitlement) },
    )?;
    Ok(license_id)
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
/// after they were issued, and the result must not depend on that order. Returns the slug of a
/// [shortfall](LicenseStep::Shortfall), if there is one.
fn sync(
    work: &mut UnitOfWork,
    purchase: PurchaseId,
    mut fulfilment: Fulfilment,
    entitlements: Vec<Entitlement>,
    recipient: Option<&Recipient>,
) -> Result<Option<String>> {
    let key = fulfilment.license_key_id;
    let state = work.state::<LicenseKey>(key)?.clone();
    if state.is_erased() {
        return Ok(None);
    }
    let (is_buyers, mut shortfall) = (fulfilment.is_still_buyers(&state), None);
    fulfilment.lacks_quantity &= entitlements.iter().all(|entitlement| entitlement.assumed.is_none());
    for step in work.state::<Purchase>(purchase)?.license_steps(&state, entitlements) {
        match step {
            LicenseStep::Follow(license_id, entitlement) => {
                let entitlement = Box::new(entitlement);
                work.execute::<LicenseKey>(key, KeyCommand::SyncWithPurchase { license_id, entitlement })?;
            }
            LicenseStep::Add(entitlement) => {
                let license_id = provision(work, key, entitlement)?;
                work.execute::<Purchase>(purchase, PurchaseCommand::Extend(license_id))?;
            }
            LicenseStep::End(license_id) => {
                work.execute::<LicenseKey>(key, KeyCommand::LeaveSubscription { license_id })?;
            }
            LicenseStep::Shortfall { product_slug } => shortfall = Some(product_slug),
        }
    }

    if let Some(recipient @ Recipient { email, record, is_on_key, .. }) = recipient
        && is_buyers
    {
        let (organization_id, buyer) = (organization_for(work, recipient)?, *record);
        let is_new_address = buyer != fulfilment.buyer && !is_on_key;
        let customer = is_new_address.then(|| put_address_in_vault(work, key, email)).transpose()?;
        work.execute::<LicenseKey>(key, KeyCommand::CorrectOwner { organization_id, customer })?;
        fulfilment = Fulfilment { organization_id, buyer, ..fulfilment };
    }
    work.execute::<Purchase>(purchase, PurchaseCommand::Fulfil(fulfilment)).map(|_| shortfall)
}
