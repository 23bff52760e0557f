//! Issues a purchase's license, and keeps it in line with the facts.

use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::organization::Role;
use ledger_domain::purchase::{
    Checkout, Entitlement, Fact, Fulfilment, NextStep, Owner, Purchase, PurchaseCommand,
};
use ledger_domain::vault::Kind;
use ledger_domain::{LicenseId, OrganizationId, PurchaseId};
use ledger_store::{Command, Result, StreamId, UnitOfWork, WriteContext};
use uuid::Uuid;

use super::Purchases;
use super::notice::{Blocker, NoticeOutcome, StripeNotice};
use super::recipient::Recipient;
use crate::customers::CreateOrganization;
use crate::licensing::IssueKey;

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
        self.writer
            .write(context, Fulfil { id, seen: purchase.clone(), recipient, notice: notice.clone() })
            .await
    }
}

struct Fulfil {
    id: PurchaseId,
    /// The purchase as it was when `recipient` was looked up.
    seen: Purchase,
    recipient: Option<Recipient>,
    notice: StripeNotice,
}

impl Command for Fulfil {
    type Outcome = NoticeOutcome;

    fn streams(&self) -> Vec<StreamId> {
        let key =
            self.seen.fulfilment.map(|fulfilment| StreamId::of::<LicenseKey>(fulfilment.license_key_id));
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
        let about_owner =
            |purchase: &Purchase| (purchase.buyer, purchase.named_organization(), purchase.fulfilment);
        let recipient = self.recipient.as_ref().filter(|_| about_owner(&self.seen) == about_owner(&purchase));
        match (purchase.next_step(&brand), recipient) {
            (None, _) => {}
            (Some(NextStep::Sync(fulfilment, entitlement)), _) => {
                let recipient = recipient.filter(|_| !purchase.is_buyer_erased);
                sync(work, self.id, fulfilment, entitlement, recipient)?;
            }
            (Some(NextStep::Issue(entitlement)), Some(recipient)) => {
                issue(work, self.id, entitlement, recipient)?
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
    entitlement: Entitlement,
    recipient: &Recipient,
) -> Result<()> {
    let organization_id = organization_for(work, recipient)?;
    let (license_key_id, license_id) =
        (IssueKey(recipient.email.clone()).decide(work)?.id, LicenseId(Uuid::now_v7()));
    for command in [
        KeyCommand::Assign { organization_id },
        KeyCommand::Provision(Box::new(entitlement.order(license_id))),
        KeyCommand::SyncWithPurchase { license_id, entitlement: Box::new(entitlement) },
    ] {
        work.execute::<LicenseKey>(license_key_id, command)?;
    }
    let lacks_quantity = work.state::<Purchase>(purchase)?.lacks_quantity();
    let fulfilment =
        Fulfilment { license_key_id, license_id, organization_id, buyer: recipient.record, lacks_quantity };
    work.execute::<Purchase>(purchase, PurchaseCommand::Fulfil(fulfilment)).map(drop)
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

/// Updates a license that was already issued, and its owner. The event that identifies the buyer best may arrive
/// after the license was issued, and the result must not depend on that order.
fn sync(
    work: &mut UnitOfWork,
    purchase: PurchaseId,
    mut fulfilment: Fulfilment,
    entitlement: Entitlement,
    recipient: Option<&Recipient>,
) -> Result<()> {
    let Fulfilment { license_key_id: key, license_id, .. } = fulfilment;
    let state = work.state::<LicenseKey>(key)?;
    if state.is_erased() {
        return Ok(());
    }
    let is_buyers = fulfilment.is_still_buyers(state);
    fulfilment.lacks_quantity &= !entitlement.corrects_quantity;
    work.execute::<LicenseKey>(
        key,
        KeyCommand::SyncWithPurchase { license_id, entitlement: Box::new(entitlement) },
    )?;

    if let Some(recipient @ Recipient { email, record, is_on_key, .. }) = recipient
        && is_buyers
    {
        let (organization_id, buyer) = (organization_for(work, recipient)?, *record);
        let is_new_address = buyer != fulfilment.buyer && !is_on_key;
        let customer = is_new_address
            .then(|| work.put_in_vault(key, Kind::Email, email.as_str().to_owned()))
            .transpose()?;
        work.execute::<LicenseKey>(key, KeyCommand::CorrectOwner { organization_id, customer })?;
        fulfilment = Fulfilment { organization_id, buyer, ..fulfilment };
    }
    work.execute::<Purchase>(purchase, PurchaseCommand::Fulfil(fulfilment)).map(drop)
}
