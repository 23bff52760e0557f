//! A brand's API keys.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_domain::brand::{ApiKey, Brand, BrandCommand, Scope};
use ledger_domain::vault::Kind;
use ledger_domain::{Actor, ApiKeyId, Digest, Refusal, Timestamp, VaultId, text};
use ledger_store::{Command, RequestContext, Result, Store, StreamId, UnitOfWork, Vault, Writer};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::access::{Access, Manager, Reader};
use crate::catalog::Brands;
use crate::{Page, Pagination};

/// Lets people and secret scanners recognise a key.
const PREFIX: &str = "llk_";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScopeName {
    Brand,
    Auditor,
    Product,
}

pub struct NewApiKey {
    pub scope: ScopeName,
    pub product_slug: Option<String>,
    pub name: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ApiKeyView {
    pub id: ApiKeyId,
    pub scope: Scope,
    pub product_slug: Option<String>,
    pub name: Option<String>,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

/// A new API key with its text. The log keeps only a hash, so the text cannot be looked up later.
#[derive(Serialize, Deserialize)]
pub struct IssuedApiKey {
    pub api_key: String,
    pub view: ApiKeyView,
}

impl ApiKeyView {
    fn of(brand: &Brand, api_key: &ApiKey, name: Option<String>) -> Self {
        let ApiKey { id, scope, created_at, revoked_at, .. } = *api_key;
        let product = scope.implied_product().and_then(|id| brand.products.get(&id));
        Self {
            id,
            scope,
            product_slug: product.map(|product| product.slug.clone()),
            name,
            created_at,
            revoked_at,
        }
    }
}

/// Checks, issues and revokes API keys.
#[derive(Clone)]
pub struct ApiKeys {
    writer: Writer,
    vault: Vault,
    brands: Brands,
}

impl ApiKeys {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self { writer: store.writer.clone(), vault: store.vault.clone(), brands: brands.clone() }
    }

    pub async fn authenticate(&self, api_key: &[u8]) -> Result<Access> {
        let wrong = || Refusal::unauthorized("The API key is wrong or revoked");
        let hash = Digest::sha256(&[api_key]);
        let brand = self.brands.with_api_key(hash).await?.ok_or_else(wrong)?;
        let api_key =
            brand.api_key_with_hash(&hash).filter(|key| key.revoked_at.is_none()).ok_or_else(wrong)?;
        Ok(Access { scope: brand.scope_of(api_key), actor: Actor::ApiKey(api_key.id), brand })
    }

    /// Full access with no key, for whoever runs the command line.
    pub async fn operator_of(&self, brand_slug: &str) -> Result<Manager> {
        let brand = self.brands.named(Some(brand_slug)).await?;
        Ok(Access { brand, scope: Scope::Brand, actor: Actor::Operator }
            .into_manager(RequestContext::internal())?)
    }

    pub async fn issue(&self, manager: &Manager, new: NewApiKey) -> Result<IssuedApiKey> {
        self.writer.write_idempotent(manager.write_context(), IssueApiKey(new)).await
    }

    pub async fn revoke(&self, manager: &Manager, id: ApiKeyId) -> Result<ApiKeyView> {
        let (view, name) = self.writer.write_idempotent(manager.write_context(), RevokeApiKey(id)).await?;
        Ok(ApiKeyView { name: self.vault.value(name).await?, ..view })
    }

    pub async fn get(&self, reader: &Reader, id: ApiKeyId) -> Result<ApiKeyView> {
        let api_key = find(&reader.brand, id)?;
        Ok(ApiKeyView::of(&reader.brand, api_key, self.vault.value(api_key.name).await?))
    }

    /// Includes revoked keys, since the log names them as actors.
    pub async fn list(&self, reader: &Reader, page: Pagination) -> Result<Page<ApiKeyView>> {
        let rest = reader.brand.api_keys.range(ApiKeyId(page.start())..);
        let page = page.select(rest.map(|(_, api_key)| api_key), |api_key| api_key.id.0);
        let mut names =
            self.vault.values(Vec::from_iter(page.items.iter().filter_map(|key| key.name))).await?;
        page.try_map(|key| Ok(ApiKeyView::of(&reader.brand, key, key.name.and_then(|id| names.remove(&id)))))
    }
}

pub(crate) struct IssueApiKey(pub NewApiKey);

impl Command for IssueApiKey {
    type Outcome = IssuedApiKey;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<IssuedApiKey> {
        let NewApiKey { scope, product_slug, name } = &self.0;
        let misplaced = |problem: &str| Refusal::invalid("product_slug")(problem.to_owned());
        let scope = match (scope, product_slug) {
            (ScopeName::Brand, None) => Scope::Brand,
            (ScopeName::Auditor, None) => Scope::Auditor,
            (ScopeName::Product, Some(slug)) => Scope::Product(work.brand()?.product(slug)?.id),
            (ScopeName::Product, None) => return Err(misplaced("is required for the scope product").into()),
            (_, Some(_)) => return Err(misplaced("goes with the scope product only").into()),
        };
        name.as_deref().map_or(Ok(()), text::check_name).map_err(Refusal::invalid("name"))?;

        let (brand, api_key_id) = (work.brand()?.id, ApiKeyId(Uuid::now_v7()));
        let api_key = format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()));
        let hash = Digest::sha256(&[api_key.as_bytes()]);
        let name_ref = name.clone().map(|name| work.put_in_vault(brand, Kind::Name, name)).transpose()?;
        work.execute::<Brand>(brand, BrandCommand::IssueApiKey { api_key_id, hash, scope, name: name_ref })?;
        let brand = work.brand()?;
        Ok(IssuedApiKey { api_key, view: ApiKeyView::of(brand, find(brand, api_key_id)?, name.clone()) })
    }
}

/// Its outcome is the key without its name, and the vault record that has the name.
struct RevokeApiKey(ApiKeyId);

impl Command for RevokeApiKey {
    type Outcome = (ApiKeyView, Option<VaultId>);

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<Self::Outcome> {
        work.execute::<Brand>(work.brand_id(), BrandCommand::RevokeApiKey { api_key_id: self.0 })?;
        let brand = work.brand()?;
        let api_key = find(brand, self.0)?;
        Ok((ApiKeyView::of(brand, api_key, None), api_key.name))
    }
}

fn find(brand: &Brand, id: ApiKeyId) -> Result<&ApiKey, Refusal> {
    brand.api_keys.get(&id).ok_or(Refusal::ApiKeyNotFound)
}
