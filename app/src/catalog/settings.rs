//! Changing a brand's settings.

use ledger_domain::brand::{BillingSettings, BillingSettingsChange, Brand, BrandCommand};
use ledger_store::{Command, Result, StreamId, UnitOfWork};
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::identity::Manager;

/// `None` leaves a setting as it is.
#[derive(Clone, Copy, Default)]
pub struct SettingsChange {
    pub mail_customers: Option<bool>,
    pub billing: BillingSettingsChange,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "StoredSettings")]
pub struct Settings {
    pub mail_customers: bool,
    pub billing: BillingSettings,
}

/// An earlier release stored only `mail_customers` as the outcome for an idempotency key.
#[derive(Deserialize)]
#[serde(untagged)]
enum StoredSettings {
    All { mail_customers: bool, billing: BillingSettings },
    Mail(bool),
}

impl From<StoredSettings> for Settings {
    fn from(stored: StoredSettings) -> Self {
        match stored {
            StoredSettings::All { mail_customers, billing } => Self { mail_customers, billing },
            StoredSettings::Mail(mail_customers) => {
                Self { mail_customers, billing: BillingSettings::default() }
            }
        }
    }
}

impl Settings {
    pub fn of(brand: &Brand) -> Self {
        Self { mail_customers: brand.mails_customers_since.is_some(), billing: brand.billing }
    }
}

impl Catalog {
    pub async fn change_settings(&self, manager: &Manager, change: SettingsChange) -> Result<Settings> {
        self.writer.write_idempotent(manager.write_context(), change).await
    }
}

impl Command for SettingsChange {
    type Outcome = Settings;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Settings> {
        if let Some(is_on) = self.mail_customers {
            work.execute::<Brand>(work.brand_id(), BrandCommand::SetCustomerMail { is_on })?;
        }
        work.execute::<Brand>(work.brand_id(), BrandCommand::ChangeBillingSettings(self.billing))?;
        Ok(Settings::of(work.brand()?))
    }
}
