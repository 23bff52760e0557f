//! Changing a license's status, expiry, updates, plan, terms or order.

use ledger_domain::license_key::{
    Amendment, ExpirySource, HoldCause, KeyCommand, LicenseKey, OrderCorrection,
};
use ledger_domain::vault::{Kind, OrderValue};
use ledger_domain::{KeyId, LicenseId, Period, Status, TermsChange, Timestamp, VaultId, VaultRef};
use ledger_store::{Command, Error, Result, StreamId, UnitOfWork};
use serde::{Deserialize, Serialize};

use super::Licenses;
use super::key_access::key_streams;
use super::key_values::{KeyValues, write_with_key_values};
use super::queries::license_of_brand;
use super::reason::put_reason_in_vault;
use super::views::LicenseView;
use crate::identity::Agent;

/// New values for parts of a license; `None` leaves one as it is.
#[derive(Clone, Default)]
pub struct LicenseChange {
    pub status: Option<Status>,
    pub expires_at: Option<Option<Timestamp>>,
    pub updates_until: Option<Option<Timestamp>>,
    pub is_trial: Option<bool>,
    pub product_slug: Option<String>,
    pub terms: TermsChange,
    pub order: OrderCorrection,
}

#[derive(Serialize, Deserialize)]
pub struct ChangedLicense {
    #[serde(flatten)]
    pub view: LicenseView,
    /// `None` unless the plan changed, or a trial was converted.
    pub plan_change: Option<PlanChange>,
}

#[derive(Serialize, Deserialize)]
pub struct PlanChange {
    pub previous_product_slug: String,
    pub previous_expires_at: Option<Timestamp>,
    pub expiry: ExpirySource,
}

impl Licenses {
    pub async fn amend(
        &self,
        agent: &Agent,
        license_id: LicenseId,
        change: LicenseChange,
        reason: Option<String>,
    ) -> Result<ChangedLicense> {
        self.change(agent, license_id, Edit::Amend(change), reason).await
    }

    pub async fn renew(
        &self,
        agent: &Agent,
        license_id: LicenseId,
        period: Period,
        reason: Option<String>,
    ) -> Result<LicenseView> {
        self.change(agent, license_id, Edit::Renew(period), reason).await.map(|changed| changed.view)
    }

    /// Lifts a hold that Stripe put on the license.
    pub async fn override_hold(
        &self,
        agent: &Agent,
        license_id: LicenseId,
        cause: HoldCause,
        reason: String,
    ) -> Result<LicenseView> {
        self.change(agent, license_id, Edit::Override(cause), Some(reason)).await.map(|changed| changed.view)
    }

    async fn change(
        &self,
        agent: &Agent,
        license_id: LicenseId,
        edit: Edit,
        reason: Option<String>,
    ) -> Result<ChangedLicense> {
        let context = agent.write_context();
        let change = async {
            let owned = license_of_brand(&self.database, context.brand, license_id).await?;
            let key_id = owned.license.license_key_id;
            let command = |values| ChangeLicense {
                key_id,
                license_id,
                edit: edit.clone(),
                reason: reason.clone(),
                values,
                old_order: (owned.license.order_record, owned.order_value.clone()),
            };
            write_with_key_values(&self.writer, &self.database, context, key_id, command).await
        };
        let mut changed = self.writer.idempotent(&context, change).await?;
        self.add_orders(std::slice::from_mut(&mut changed.view)).await?;
        Ok(changed)
    }
}

#[derive(Clone)]
enum Edit {
    Amend(LicenseChange),
    Renew(Period),
    Override(HoldCause),
}

struct ChangeLicense {
    key_id: KeyId,
    license_id: LicenseId,
    edit: Edit,
    reason: Option<String>,
    values: KeyValues,
    /// The order's record and its value, as they were read before the command.
    old_order: (Option<VaultId>, Option<String>),
}

impl Command for ChangeLicense {
    type Outcome = ChangedLicense;

    fn streams(&self) -> Vec<StreamId> {
        key_streams(self.key_id, None)
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<ChangedLicense> {
        let Self { key_id, license_id, .. } = *self;
        let reason = put_reason_in_vault(work, key_id, self.reason.as_deref())?;
        let (command, plan_change) = match &self.edit {
            Edit::Amend(change) => {
                let (amendment, plan_change) = self.amendment(work, change.clone())?;
                (KeyCommand::Amend { license_id, amendment: Box::new(amendment), reason }, plan_change)
            }
            Edit::Renew(period) => (KeyCommand::Renew { license_id, period: *period, reason }, None),
            Edit::Override(cause) => (
                KeyCommand::OverrideHold {
                    license_id,
                    cause: *cause,
                    reason,
                    brand: Box::new(work.brand()?.clone()),
                },
                None,
            ),
        };
        work.execute::<LicenseKey>(key_id, command)?;
        if let Edit::Amend(change) = &self.edit {
            self.correct_order(work, &change.order, reason)?;
        }
        Ok(ChangedLicense { view: self.values.view(work, (key_id, license_id))?, plan_change })
    }
}

impl ChangeLicense {
    fn correct_order(
        &self,
        work: &mut UnitOfWork,
        correction: &OrderCorrection,
        reason: Option<VaultRef>,
    ) -> Result<()> {
        let (key_id, license_id, mut order) = (self.key_id, self.license_id, None);
        if correction.has_value() {
            let (key, (record, old)) = (work.state::<LicenseKey>(key_id)?, &self.old_order);
            let license = key.license(license_id)?;
            if license.order != *record {
                return Err(Error::Changed);
            }
            let old: OrderValue = old.as_deref().map(serde_json::from_str).transpose()?.unwrap_or_default();
            if let Some(new) = correction.new_value(key, license, &old)? {
                order = Some(work.put_in_vault(key_id, Kind::Order, serde_json::to_string(&new)?)?);
            }
        }
        let command = KeyCommand::RecordOrder { license_id, source: correction.source, order, reason };
        work.execute::<LicenseKey>(key_id, command).map(drop)
    }

    fn amendment(
        &self,
        work: &mut UnitOfWork,
        change: LicenseChange,
    ) -> Result<(Amendment, Option<PlanChange>)> {
        let LicenseChange { status, expires_at, updates_until, is_trial, product_slug, terms, .. } = change;
        let license = work.state::<LicenseKey>(self.key_id)?.license(self.license_id)?.clone();
        let brand = work.brand()?;
        let present = brand.product_by_id(license.product_id)?;
        let product =
            product_slug.map(|slug| brand.product(&slug).map(|product| brand.entry(product))).transpose()?;
        let amendment = Amendment {
            status,
            expires_at,
            updates_until,
            is_trial,
            product,
            present_product: Some(present.clone()),
            terms,
        };
        let plan_change = amendment.expiry_source(&license).map(|expiry| PlanChange {
            previous_product_slug: present.slug.clone(),
            previous_expires_at: license.expires_at,
            expiry,
        });
        Ok((amendment, plan_change))
    }
}
