//! Creating a brand, with its first API key and perhaps starter products.

use ledger_domain::brand::{Brand, BrandCommand, starter_plans};
use ledger_domain::{Actor, BrandId, KeyFormat, Refusal};
use ledger_store::{Command, Constraint, Error, Result, StreamId, UnitOfWork, WriteContext};
use uuid::Uuid;

use super::Catalog;
use super::products::AddProduct;
use crate::identity::{IssueApiKey, NewApiKey};

pub struct NewBrand {
    pub slug: String,
    pub name: String,
    pub key_format: KeyFormat,
    pub starter_plans: bool,
}

impl Catalog {
    /// Returns the brand's first API key.
    pub async fn create_brand(&self, new: NewBrand) -> Result<String> {
        let (context, slug) =
            (WriteContext::internal(BrandId(Uuid::new_v4()), Actor::Operator), new.slug.clone());
        self.writer.write(context, CreateBrand(new)).await.map_err(|error| match error {
            Error::Taken(Constraint::BrandSlug) => Refusal::BrandAlreadyExists { slug }.into(),
            other => other,
        })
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
        Ok(IssueApiKey(NewApiKey::of_brand(None)).decide(work)?.api_key)
    }
}
