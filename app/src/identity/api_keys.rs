//! A brand's API keys.

use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ledger_domain::brand::{ApiKey, Brand, BrandCommand, Scope};
use ledger_domain::vault::Kind;
use ledger_domain::{Actor, ApiKeyId, Digest, Refusal, Timestamp, VaultId, text};
use ledger_store::{Clock, Command, RequestContext, Result, Store, StreamId, UnitOfWork, Vault, Writer};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::access::{Access, Manager, Reader};
use super::api_key_uses::ApiKeyUses;
use crate::catalog::Brands;
use crate::{Page, Pagination};

/// Lets people and secret scanners recognise a key.
const PREFIX: &str = "llk_";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScopeName {
    Brand,
    Support,
    Auditor,
    Product,
}

pub struct NewApiKey {
    pub scope: ScopeName,
    pub product_slug: Option<String>,
    pub name: Option<String>,
    pub expires_at: Option<Timestamp>,
}

impl NewApiKey {
    /// One that may do everything, and does not expire.
    pub fn of_brand(name: Option<String>) -> Self {
        Self { scope: ScopeName::Brand, product_slug: None, name, expires_at: None }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ApiKeyView {
    pub id: ApiKeyId,
    pub scope: Scope,
    pub product_slug: Option<String>,
    pub name: Option<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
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
        let ApiKey { id, scope, created_at, expires_at, revoked_at, .. } = *api_key;
        let product = scope.implied_product().and_then(|id| brand.products.get(&id));
        Self {
            id,
            scope,
            product_slug: product.map(|product| product.slug.clone()),
            name,
            created_at,
            expires_at,
            last_used_at: None,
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
    clock: Clock,
    uses: ApiKeyUses,
}

impl ApiKeys {
    pub(crate) fn new(store: &Store, brands: &Brands) -> Self {
        Self {
            writer: store.writer.clone(),
            vault: store.vault.clone(),
            brands: brands.clone(),
            clock: store.clock.clone(),
            uses: ApiKeyUses::new(store.database.clone()),
        }
    }

    pub async fn authenticate(&self, api_key: &[u8]) -> Result<Access> {
        let hash = Digest::sha256(&[api_key]);
        let brand = self.brands.with_api_key(hash).await?.ok_or_else(ApiKey::unknown)?;
        let id = brand.api_key_with_hash(&hash).ok_or_else(ApiKey::unknown)?.id;
        self.access_of(brand, id)
    }

    /// Counts as a use of the key.
    pub(super) fn access_of(&self, brand: Arc<Brand>, id: ApiKeyId) -> Result<Access> {
        let (api_key, now) = (brand.api_keys.get(&id).ok_or_else(ApiKey::unknown)?, self.clock.now());
        api_key.require_usable(now)?;
        self.uses.note(id, now);
        Ok(Access { scope: brand.scope_of(api_key), actor: Actor::ApiKey(id), brand })
    }

    /// Saves the times of last use that this node has noted.
    pub async fn save_uses(&self) -> Result<()> {
        self.uses.save().await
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
        Ok(ApiKeyView {
            name: self.vault.value(name).await?,
            last_used_at: self.uses.last(&[id]).await?.remove(&id),
            ..view
        })
    }

    pub async fn get(&self, reader: &Reader, id: ApiKeyId) -> Result<ApiKeyView> {
        let api_key = find(&reader.brand, id)?;
        let view = ApiKeyView::of(&reader.brand, api_key, self.vault.value(api_key.name).await?);
        Ok(ApiKeyView { last_used_at: self.uses.last(&[id]).await?.remove(&id), ..view })
    }

    /// Includes revoked keys, since the log names them as actors.
    pub async fn list(&self, reader: &Reader, page: Pagination) -> Result<Page<ApiKeyView>> {
        let rest = reader.brand.api_keys.range(ApiKeyId(page.start())..);
        let page = page.select(rest.map(|(_, api_key)| api_key), |api_key| api_key.id.0);
        let mut names =
            self.vault.values(Vec::from_iter(page.items.iter().filter_map(|key| key.name))).await?;
        let mut uses = self.uses.last(&Vec::from_iter(page.items.iter().map(|key| key.id))).await?;
        page.try_map(|key| {
            let view = ApiKeyView::of(&reader.brand, key, key.name.and_then(|id| names.remove(&id)));
            Ok(ApiKeyView { last_used_at: uses.remove(&key.id), ..view })
        })
    }
}

pub(crate) struct IssueApiKey(pub NewApiKey);

impl Command for IssueApiKey {
    type Outcome = IssuedApiKey;

    fn streams(&self) -> Vec<StreamId> {
        vec![StreamId::BRAND]
    }

    fn decide(&self, work: &mut UnitOfWork) -> Result<IssuedApiKey> {
        let NewApiKey { scope, product_slug, name, expires_at } = &self.0;
        let misplaced = |problem: &str| Refusal::invalid("product_slug")(problem.to_owned());
        let scope = match (scope, product_slug) {
            (ScopeName::Brand, None) => Scope::Brand,
            (ScopeName::Support, None) => Scope::Support,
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
        work.execute::<Brand>(
            brand,
            BrandCommand::IssueApiKey { api_key_id, hash, scope, name: name_ref, expires_at: *expires_at },
        )?;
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
