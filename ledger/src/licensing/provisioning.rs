use ledger_domain::license_key::{KeyCommand, LicenseKey, Order};
use ledger_domain::{Email, KeyId, LicenseId, OrganizationId, Refusal, TermsChange, Timestamp};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{FoundKey, LicenseView, brand_and_key_streams, brand_stream};
use crate::vault::{KeyValue, Kind};
use crate::write::Unit;
use crate::{Ledger, Manager, Result};

#[derive(Serialize, Deserialize)]
pub struct IssuedKey {
    pub id: KeyId,
    pub key: String,
    /// `None` once it is erased.
    pub customer_email: Option<String>,
    pub created_at: Timestamp,
}

pub struct NewLicense {
    pub customer_email: Email,
    pub product_slug: String,
    /// Without one, the license gets a new key.
    pub key: Option<FoundKey>,
    pub organization_id: Option<OrganizationId>,
    pub expires_at: Option<Timestamp>,
    pub terms: TermsChange,
}

impl Ledger {
    /// A key with no license yet.
    pub async fn issue_key(&self, manager: &Manager, customer: Email) -> Result<IssuedKey> {
        let author = manager.author();
        let decide = move |unit: &mut Unit<'_>| issue_key(unit, &customer);
        self.once(&author, self.write(author, brand_stream(author.brand), decide)).await
    }

    pub async fn provision(&self, manager: &Manager, new: NewLicense) -> Result<LicenseView> {
        let author = manager.author();
        let reads = match &new.key {
            Some(FoundKey(key)) => brand_and_key_streams(author.brand, key.id),
            None => brand_stream(author.brand),
        };
        let provisioned = async {
            if let Some(organization) = new.organization_id {
                self.organization(author.brand, organization).await?;
            }
            self.write(author, reads, move |unit| provision(unit, &new)).await
        };
        self.once(&author, provisioned).await
    }
}

pub(crate) fn issue_key(unit: &mut Unit<'_>, customer: &Email) -> Result<IssuedKey> {
    let id = KeyId(Uuid::new_v4());
    let created_at = unit.instant::<LicenseKey>(id);
    let brand = unit.brand()?;
    let key = brand.key_format.generate(&brand.slug, created_at, rand::random());
    let value = KeyValue { key, instance_secret: rand::random(), is_imported: false };
    let customer_email = customer.as_str().to_owned();
    let command = KeyCommand::Issue {
        key: unit.seal(id, Kind::LicenseKey, serde_json::to_string(&value)?)?,
        customer: unit.seal(id, Kind::Email, customer_email.clone())?,
    };
    unit.execute::<LicenseKey>(id, command)?;
    Ok(IssuedKey { id, key: value.key, customer_email: Some(customer_email), created_at })
}

fn provision(unit: &mut Unit<'_>, new: &NewLicense) -> Result<LicenseView> {
    let product = unit.brand()?.product(&new.product_slug)?.clone();
    let IssuedKey { id: key_id, key, customer_email, .. } =
        key_for(unit, &new.customer_email, new.key.as_ref())?;
    if let Some(organization_id) = new.organization_id {
        unit.execute::<LicenseKey>(key_id, KeyCommand::Assign { organization_id })?;
    }
    let license_id = LicenseId(Uuid::now_v7());
    let order = Order { license_id, product, expires_at: new.expires_at, terms: new.terms.clone() };
    unit.execute::<LicenseKey>(key_id, KeyCommand::Provision(Box::new(order)))?;
    LicenseView::decided(unit, (key_id, license_id), &key, customer_email.as_deref())
}

/// The customer's key that was named, or a new one.
pub(super) fn key_for(unit: &mut Unit<'_>, customer: &Email, named: Option<&FoundKey>) -> Result<IssuedKey> {
    let Some(FoundKey(found)) = named else { return issue_key(unit, customer) };
    let state = unit.state::<LicenseKey>(found.id)?;
    state.require_current_text(found.key_record)?;
    if found.customer_email.as_deref().map(Email::fold) != Some(customer.folded()) {
        return Err(Refusal::invalid("license_key")("belongs to another customer".to_owned()).into());
    }
    let (key, created_at) =
        (found.value.key.clone(), state.issued.map(|issued| issued.at).unwrap_or_default());
    Ok(IssuedKey { id: found.id, key, customer_email: found.customer_email.clone(), created_at })
}
