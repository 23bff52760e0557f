//! Changing a brand's settings.

use ledger_domain::brand::{Brand, BrandCommand};
use ledger_store::{Command, Result, StreamId, UnitOfWork};

use super::Catalog;
use crate::identity::Manager;

impl Catalog {
    /// Turns mail to customers on or off, or with `None` leaves it. Returns whether it is on afterwards.
    pub async fn set_customer_mail(&self, manager: &Manager, is_on: Option<bool>) -> Result<bool> {
        self.writer.write_idempotent(manager.write_context(), SetCustomerMail(is_on)).await
    }
}

struct SetCustomerMail(Option<bool>);

impl Command for SetCustomerMail {
    type Outcome = bool;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<bool> {
        if let Some(is_on) = self.0 {
            work.execute::<Brand>(work.brand_id(), BrandCommand::SetCustomerMail { is_on })?;
        }
        Ok(work.brand()?.mails_customers_since.is_some())
    }
}
