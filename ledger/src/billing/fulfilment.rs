//! Issues a purchase's license, and keeps it in line with the facts.

use ledger_domain::brand::Brand;
use ledger_domain::license_key::{KeyCommand, LicenseKey};
use ledger_domain::organization::Role;
use ledger_domain::purchase::{Checkout, Entitlement, Fact, Fulfilment, Purchase, PurchaseCommand};
use ledger_domain::{KeyId, LicenseId, OrganizationId, PurchaseId};
use ledger_projections::queries::keys;
use uuid::Uuid;

use super::buyer::{Home, Recipient};
use super::{Applied, Notice, Obstacle};
use crate::access::Author;
use crate::customers::create_organization;
use crate::licensing::issue_key;
use crate::stream::Stream;
use crate::vault::Kind;
use crate::write::Unit;
use crate::{Ledger, Result};

impl Ledger {
    /// `purchase` only says what to look up. The decision is made on the state that the write path loads.
    pub(super) async fn fulfil(
        &self,
        author: Author,
        id: PurchaseId,
        purchase: &Purchase,
        notice: &Notice,
    ) -> Result<Applied> {
        let current_address = match purchase.fulfilment {
            Some(fulfilment) => self.customer_of_key(fulfilment.license_key_id).await?,
            None => None,
        };
        let mut recipient = self.recipient(author.brand, purchase, current_address.as_deref()).await?;
        if let Some(Recipient { organization: Home::New(label), .. }) = &mut recipient {
            *label = label.with_random_suffix(rand::random());
        }
        let is_addressed =
            recipient.as_ref().map(|recipient| recipient.email.as_str()) == current_address.as_deref();

        let mut reads = vec![Stream::empty::<Brand>(author.brand), Stream::empty::<Purchase>(id)];
        reads.extend(
            purchase.fulfilment.map(|fulfilment| Stream::empty::<LicenseKey>(fulfilment.license_key_id)),
        );
        let (notice, seen) =
            (notice.clone(), (purchase.buyer, purchase.named_organization(), purchase.fulfilment));
        let decide = move |unit: &mut Unit<'_>| {
            unit.caused_by(&notice.cause);
            // The purchase is only read here, and a fact that another process adds meanwhile must not be overruled.
            unit.require_undisturbed();
            let (brand, purchase) = (unit.brand()?.clone(), unit.state::<Purchase>(id)?.clone());
            let mut obstacle = unknown_product(&brand, &purchase, &notice.fact);
            // Whoever noted a newer buyer goes on to fulfil with that.
            let is_current = seen == (purchase.buyer, purchase.named_organization(), purchase.fulfilment);
            let recipient = recipient.as_ref().filter(|_| is_current);
            match (purchase.entitlement(&brand), purchase.fulfilment, recipient) {
                (None, ..) => {}
                (Some(entitlement), Some(fulfilment), _) => {
                    let readdressing = recipient
                        .filter(|_| !purchase.is_buyer_erased)
                        .map(|recipient| (recipient, is_addressed));
                    follow(unit, id, fulfilment, entitlement, readdressing)?;
                }
                _ if purchase.is_buyer_erased => {}
                (Some(entitlement), None, Some(recipient)) => issue(unit, id, entitlement, recipient)?,
                (Some(_), None, None) => {
                    obstacle =
                        obstacle.or(Some(Obstacle::UnknownBuyer { purchase: purchase.stripe_id.clone() }))
                }
            }
            obstacle.take_if(|_| purchase.is_buyer_erased);
            Ok(Applied { is_news: unit.has_appended(), obstacle, provides: Vec::new() })
        };
        self.write(author, reads, decide).await
    }

    async fn customer_of_key(&self, key: KeyId) -> Result<Option<String>> {
        let read = async |db: &mut _| keys::customer_email(db, key).await;
        self.0.database.run("customer", read).await
    }
}

fn unknown_product(brand: &Brand, purchase: &Purchase, fact: &Fact) -> Option<Obstacle> {
    let price_ids = fact.price_ids();
    let (is_unknown, product_slug) = match fact {
        Fact::Checkout(Checkout { sale: Some(sale), is_paid, .. }) => {
            (*is_paid && purchase.entitlement(brand).is_none(), sale.product_slug.clone())
        }
        _ => (
            !price_ids.is_empty() && price_ids.iter().all(|price| brand.product_with_price(price).is_none()),
            None,
        ),
    };
    is_unknown.then(|| Obstacle::UnknownProduct {
        price_ids: price_ids.into_iter().map(str::to_owned).collect(),
        product_slug,
    })
}

fn issue(
    unit: &mut Unit<'_>,
    purchase: PurchaseId,
    entitlement: Entitlement,
    recipient: &Recipient,
) -> Result<()> {
    let organization_id = home(unit, recipient)?;
    let (license_key_id, license_id) = (issue_key(unit, &recipient.email)?.id, LicenseId(Uuid::now_v7()));
    for command in [
        KeyCommand::Assign { organization_id },
        KeyCommand::Provision(Box::new(entitlement.order(license_id))),
        KeyCommand::SyncWithPurchase { license_id, entitlement: Box::new(entitlement) },
    ] {
        unit.execute::<LicenseKey>(license_key_id, command)?;
    }
    let lacks_quantity = unit.state::<Purchase>(purchase)?.lacks_quantity();
    let fulfilment =
        Fulfilment { license_key_id, license_id, organization_id, buyer: recipient.record, lacks_quantity };
    unit.execute::<Purchase>(purchase, PurchaseCommand::Fulfil(fulfilment)).map(drop)
}

fn home(unit: &mut Unit<'_>, recipient: &Recipient) -> Result<OrganizationId> {
    Ok(match &recipient.organization {
        Home::Existing(id) => *id,
        Home::New(label) => {
            create_organization(unit, label, &[(recipient.email.clone(), Role::Owner)], true)?.id
        }
    })
}

/// The event that names the buyer best may come after the license was issued, and the result must be the same.
fn follow(
    unit: &mut Unit<'_>,
    purchase: PurchaseId,
    mut fulfilment: Fulfilment,
    entitlement: Entitlement,
    recipient: Option<(&Recipient, bool)>,
) -> Result<()> {
    let Fulfilment { license_key_id: key, license_id, .. } = fulfilment;
    let state = unit.state::<LicenseKey>(key)?;
    if state.is_erased() {
        return Ok(());
    }
    // A key that the brand has given to someone else is no longer the buyer's.
    let is_buyers = !state.was_transferred && state.organization() == Some(fulfilment.organization_id);
    fulfilment.lacks_quantity &= !entitlement.corrects_quantity;
    unit.execute::<LicenseKey>(
        key,
        KeyCommand::SyncWithPurchase { license_id, entitlement: Box::new(entitlement) },
    )?;

    if let Some((recipient @ Recipient { email, record, .. }, is_addressed)) = recipient
        && is_buyers
    {
        let (organization_id, buyer) = (home(unit, recipient)?, *record);
        let is_new_address = buyer != fulfilment.buyer && !is_addressed;
        let customer =
            is_new_address.then(|| unit.seal(key, Kind::Email, email.as_str().to_owned())).transpose()?;
        unit.execute::<LicenseKey>(key, KeyCommand::CorrectOwner { organization_id, customer })?;
        fulfilment = Fulfilment { organization_id, buyer, ..fulfilment };
    }
    unit.execute::<Purchase>(purchase, PurchaseCommand::Fulfil(fulfilment)).map(drop)
}
