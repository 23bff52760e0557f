//! Creating a brand, and its settings.

use ledger_domain::brand::{Brand, BrandCommand, starter_plans};
use ledger_domain::{Actor, BrandId, KeyFormat, Refusal};
use ledger_store::{Claim, Command, Error, Result, StreamId, UnitOfWork, WriteContext};
use uuid::Uuid;

use super::Catalog;
use super::products::AddProduct;
use crate::identity::{IssueApiKey, Manager, NewApiKey, ScopeName};

pub struct NewBrand {
    pub slug: String,
    pub name: String,
    pub key_format: KeyFormat,
    pub starter_plans: bool,
}

impl Catalog {
    /// Gives the brand's first API key.
    pub async fn create_brand(&self, new: NewBrand) -> Result<String> {
        let (context, slug) =
            (WriteContext::internal(BrandId(Uuid::new_v4()), Actor::Operator), new.slug.clone());
        self.writer.write(context, CreateBrand(new)).await.map_err(|error| match error {
            Error::Taken(Claim::BrandSlug) => Refusal::BrandAlreadyExists { slug }.into(),
            other => other,
        })
    }

    /// Says whether it is on afterwards. `None` leaves it as it is.
    pub async fn set_customer_mail(&self, manager: &Manager, is_on: Option<bool>) -> Result<bool> {
        self.writer.write_idempotent(manager.write_context(), SetCustomerMail(is_on)).await
    }
}

/// Its outcome is the first API key.
struct CreateBrand(NewBrand);

impl Command for CreateBrand {
    type Outcome = String;

    fn streams(&self) -> Vec<StreamId> {
        Vec::new()
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<String> {
        let (brand_id, new) = (work.brand_id(), &self.0);
        let (slug, name) = (new.slug.clone(), new.name.clone());
        work.execute::<Brand>(
            brand_id,
            BrandCommand::Create { brand_id, slug, name, key_format: new.key_format },
        )?;
        for (slug, settings) in starter_plans().into_iter().filter(|_| new.starter_plans) {
            AddProduct { slug, settings }.decide(work)?;
        }
        let first_key = NewApiKey { scope: ScopeName::Brand, product_slug: None, name: None };
        Ok(IssueApiKey(first_key).decide(work)?.api_key)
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
